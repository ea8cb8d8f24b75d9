"""Taking up a stream where an earlier process left it.

The stream may begin with its very first line again, which digests of the lines show. It may overlap with what was seen,
which its stamps show. Or it may hold only new lines.
"""

import zlib
from collections import deque
from collections.abc import Iterator
from itertools import chain
from typing import Any, NamedTuple

from jaxmhe.logs.follow import Line, OpenStream
from jaxmhe.logs.lines import Row
from jaxmhe.logs.wording import counted

_CONCLUSIVE = 16  # lines that match; fewer may do so by chance, if they have no stamps
_MAX_HELD = 100_000  # lines, while it is open whether they are old


class Bookmark(NamedTuple):
    """A place in a stream. It holds only what JSON can."""

    lines: int = 0
    milestones: tuple[int, ...] = ()  #: the digests of the first 1, 2, 4, … lines
    digest: int = 0  #: of all lines
    earlier_digest: int = 0  #: of all but the last, which may have been read while it was half written
    last_line: int = 0  #: its own digest
    reader: dict[str, Any] | None = None

    def after(self, text: str) -> "Bookmark":
        lines = self.lines + 1
        digest = _digest(text, self.digest)
        milestones = (*self.milestones, digest) if lines.bit_count() == 1 else self.milestones
        return Bookmark(lines, tuple(milestones), digest, self.digest, _digest(text), self.reader)

    def digests(self) -> dict[int, int]:
        """What the first lines must come to, by their number."""
        known = {2**power: digest for power, digest in enumerate(self.milestones) if 2**power < self.lines}
        return known | (
            {self.lines - 1: self.earlier_digest} if self.lines > _CONCLUSIVE else {self.lines: self.digest}
        )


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
        lines = yield from _past_the_old(stream, lines, bookmark, awaits_last)
    for line in lines:
        rows = stream.rows(line)
        bookmark = bookmark.after(line.text)._replace(reader=reader.memory())
        yield Batch(rows, bookmark)


def _past_the_old(stream: OpenStream, lines: Iterator[Line], bookmark: Bookmark, awaits_last: bool) -> Any:
    """Yield notes on the old lines, and return the others."""
    skipped, lines = _replayed(lines, bookmark)
    if skipped == bookmark.lines:
        yield _note(stream, f"Skipped {counted(skipped, 'row')} that the state has already seen.", repeats_last=True)
        return lines

    for place, line in enumerate(lines):
        is_last = _digest(line.text) == bookmark.last_line
        if not place and not is_last and stream.reader.starts_over(line.text):
            yield _note(stream, "The time starts again from its first value, so the rows are taken to follow on.")
        is_old = stream.reader.is_old(line.text)
        if is_old is None:  # it has no stamp
            is_old = (is_last and awaits_last and not place) or (place > 0 and stream.reader.has_stamps)
        if not is_old:
            lines = chain([line], lines)
            break
        skipped += 1
        first_note = "Skipping the rows that the state has already seen." if place == 0 else None
        yield _note(stream, first_note, repeats_last=is_last)
    if skipped > 1:
        yield _note(stream, f"Skipped {counted(skipped, 'row')} that the state has already seen.")
    return lines


def _replayed(lines: Iterator[Line], bookmark: Bookmark) -> tuple[int, Iterator[Line]]:
    """Count the lines with which the stream begins as it did before, and give the rest."""
    expected = bookmark.digests()
    held: deque[Line] = deque(maxlen=_MAX_HELD)
    count = digest = 0
    for count, line in enumerate(lines, 1):
        held.append(line)
        digest = _digest(line.text, digest)
        if expected.get(count, digest) != digest:
            return 0, chain(held, lines)
        if count == bookmark.lines:
            return count, lines
    return (count, lines) if count >= _CONCLUSIVE else (0, iter(held))


def _note(stream: OpenStream, note: str | None, repeats_last: bool = False) -> Batch:
    return Batch([stream.reader.skipped_row(note)], repeats_last=repeats_last)


def _digest(text: str, before: int = 0) -> int:
    return zlib.crc32(f"{text.strip()}\n".encode(errors="replace"), before)
