"""Taking up a stream where an earlier process left it.

The stream may begin where it once did, which digests of the lines show. It may overlap with what was seen, which its
stamps show. Or it may hold only new lines.
"""

from collections.abc import Generator, Iterator, Sequence
from itertools import chain
from typing import Any, NamedTuple

from jaxmhe.logs.follow import Line, OpenStream
from jaxmhe.logs.lines import Row
from jaxmhe.logs.passages import Passage, digest_of, replay_of
from jaxmhe.logs.wording import counted

_LATER_PASSAGES = 4  # that are kept beside the first
_TELLING = 4  # changes from line to line; with fewer, new lines without stamps may well repeat a passage


class Bookmark(NamedTuple):
    """A place in a stream. It holds only what JSON can."""

    passages: Sequence[Passage] = (Passage(),)  #: from the very first line, and from the latest restarts and rotations
    last_line: int = 0  #: its digest
    reader: dict[str, Any] | None = None

    @classmethod
    def from_json(cls, entries: dict[str, Any]) -> "Bookmark":
        return cls([Passage(*passage) for passage in entries["passages"]], entries["last_line"], entries["reader"])

    @property
    def lines(self) -> int:
        return self.passages[0].lines

    def after(self, text: str, reader: dict[str, Any]) -> "Bookmark":
        digest = digest_of(text)
        passages = [passage.after(text, digest != self.last_line) for passage in self.passages]
        return Bookmark(passages, digest, reader)

    def with_new_passage(self) -> "Bookmark":
        """Mark that a later stream may begin with the next line."""
        first, *later = self.passages
        if not self.passages[-1].lines:
            return self
        return self._replace(passages=[first, *[*later, Passage()][-_LATER_PASSAGES:]])


class Batch(NamedTuple):
    """What one line brings."""

    rows: list[Row]
    bookmark: Bookmark | None = None  #: after it; None if it is no new line
    repeats_last: bool = False  #: whether it is the last line that was taken, once more


def batches(stream: OpenStream, bookmark: Bookmark, awaits_last: bool) -> Iterator[Batch]:
    """Give each new line's rows. `awaits_last` says that the last line may not have been answered."""
    reader = stream.reader
    lines = (line for line in stream.lines if line.text.strip())
    if bookmark.reader is not None:
        reader.restore(bookmark.reader)
        replay = replay_of(_telling_passages(bookmark, reader.has_stamps), lines)
        lines = replay.rest
        if replay.old_lines:
            yield _note(stream, _skipped(replay.old_lines), repeats_last=replay.is_whole)
        else:
            lines = yield from _past_the_old(stream, lines, bookmark.last_line, awaits_last)
            bookmark = bookmark.with_new_passage()
    for line in lines:
        rows = stream.rows(line)
        bookmark = bookmark.after(line.text, reader.memory())
        if line.text == stream.heading:  # the log has been rotated
            bookmark = bookmark.with_new_passage()
        yield Batch(rows, bookmark)


def _telling_passages(bookmark: Bookmark, has_stamps: bool) -> list[Passage]:
    first, *later = bookmark.passages
    return [first, *(passage for passage in later if passage.changes >= (1 if has_stamps else _TELLING))]


def _past_the_old(
    stream: OpenStream, lines: Iterator[Line], last_line: int, awaits_last: bool
) -> Generator[Batch, None, Iterator[Line]]:
    """Yield notes on the lines whose stamps are old, and return the others."""
    reader = stream.reader
    skipped = 0
    for line in lines:
        is_last = digest_of(line.text) == last_line
        if not skipped and not is_last and reader.starts_over(line.text):
            yield _note(stream, "The time starts again from its first value, so the rows are taken to follow on.")
        is_old = reader.is_old(line.text)
        if is_old is None:  # it has no stamp
            is_old = reader.has_stamps if skipped else is_last and awaits_last
        if not is_old:
            lines = chain([line], lines)
            break
        yield _note(stream, None if skipped else _skipping(reader.last_time), repeats_last=is_last)
        skipped += 1
    if skipped > 1:
        yield _note(stream, _skipped(skipped))
    return lines


def _skipping(last_time: str | None) -> str:
    if last_time is None:
        return "Skipping the row that the state has already seen."
    return f"Skipping the rows up to {last_time}, which the state has reached. If that time is wrong, delete its file."


def _skipped(count: int) -> str:
    return f"Skipped {counted(count, 'row')} that the state has already seen."


def _note(stream: OpenStream, note: str | None, repeats_last: bool = False) -> Batch:
    return Batch([stream.reader.skipped_row(note)], repeats_last=repeats_last)
