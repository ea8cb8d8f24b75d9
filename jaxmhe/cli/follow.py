"""`jaxmhe filter --follow`: one row out for each row in."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path

from jaxmhe import logs
from jaxmhe.cli import outputs, reading
from jaxmhe.cli.console import say
from jaxmhe.cli.live_filter import LiveFilter
from jaxmhe.cli.options import LogOptions
from jaxmhe.cli.state_file import Progress, StateFile
from jaxmhe.logs.follow import OpenStream
from jaxmhe.logs.output import write_output
from jaxmhe.logs.resuming import Bookmark, batches
from jaxmhe.logs.timing.joining import joined_name


def check_stream_flags(options: LogOptions) -> None:
    """Refuse the flags that reorder or merge rows. Of a repeated stamp, a stream keeps the first."""
    dialect = reading.dialect(options)
    dialect.idle_without(options.time, strict=True)
    if dialect.resample:
        raise ValueError(
            "--follow cannot resample, which --resample or the model asks for. Name an even stream's --time."
        )
    refused = ["sort", "sheet"]
    if options.duplicates != "first":
        refused.append("duplicates")
    dialect.idle(refused, "with --follow", strict=True)


def follow_stream(
    live: LiveFilter, file: StateFile, options: LogOptions, sample_time: float | None, scale_columns: list[str] | None
) -> None:
    """Write the header, and then answer each row as it arrives."""
    request = reading.columns(options, scale_columns)
    if not file.continues_output:
        time = [outputs.time_heading(joined_name(options.time), live.headings)] if options.time else []
        write_output([_line([*time, *live.headings]).encode(errors="replace")])
    file.answer_if_lost()

    bookmark = Bookmark() if file.progress is None else file.progress.bookmark
    with nullcontext(sys.stdin.buffer) if options.file == "-" else Path(options.file).open("rb") as source:
        stream = OpenStream(source, request, reading.dialect(options), sample_time)
        for batch in batches(stream, bookmark, file.awaits_last):
            if batch.repeats_last:
                file.answer_again()
            answers = []
            for row in batch.rows:
                if row.note:
                    say(row.note)
                if not row.skipped:
                    cells = live.take(row)
                    answers.append(_line([row.time, *cells] if options.time else cells))
            if live.state is not None and batch.bookmark is not None:
                file.settle(Progress(live.state, batch.bookmark, live.extras()), "".join(answers))
    live.finish()


def _line(cells: Sequence[object]) -> str:
    return f"{logs.format_row(cells)}\n"
