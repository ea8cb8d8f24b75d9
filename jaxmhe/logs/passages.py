"""Telling by digests whether a stream begins with lines that have been read before."""

import zlib
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple

from jaxmhe.logs.follow import Line

_CONCLUSIVE = 16  # lines that match; fewer may do so by chance, if they have no stamps
_MAX_HELD = 100_000  # lines, while it is open whether they are old


class Passage(NamedTuple):
    """The lines from a place where a stream may begin, up to the latest. It holds only what JSON can."""

    lines: int = 0
    milestones: Sequence[int] = ()  #: the digests of the first 1, 2, 4, … lines
    digest: int = 0  #: of all lines
    earlier_digest: int = 0  #: of all but the last, which may have been read while it was half written
    changes: int = 0  #: how many lines differ from the one before them

    def after(self, text: str, is_change: bool) -> "Passage":
        lines = self.lines + 1
        digest = digest_of(text, self.digest)
        milestones = (*self.milestones, digest) if lines.bit_count() == 1 else self.milestones
        return Passage(lines, milestones, digest, self.digest, self.changes + is_change)

    def allows(self, count: int, digest: int) -> bool:
        """Tell whether its first `count` lines may have this digest."""
        if count == self.lines:
            return count > _CONCLUSIVE or digest == self.digest
        if count == self.lines - 1:
            return digest == self.earlier_digest
        return count.bit_count() > 1 or digest == self.milestones[count.bit_length() - 1]


class Replay(NamedTuple):
    old_lines: int  #: with which the stream began
    is_whole: bool  #: whether they reach to the latest
    rest: Iterator[Line]


def replay_of(passages: Sequence[Passage], lines: Iterator[Line]) -> Replay:
    """Read for as long as the stream agrees with one of the passages."""
    held: deque[Line] = deque(maxlen=_MAX_HELD)
    digest = 0
    count = 0
    for count, line in enumerate(lines, 1):
        held.append(line)
        digest = digest_of(line.text, digest)
        passages = [passage for passage in passages if passage.allows(count, digest)]
        if not passages:
            return Replay(0, False, chain(held, lines))
        if any(passage.lines == count for passage in passages):
            return Replay(count, True, lines)
    return Replay(count, False, lines) if count >= _CONCLUSIVE else Replay(0, False, iter(held))


def digest_of(text: str, before: int = 0) -> int:
    return zlib.crc32(f"{text.strip()}\n".encode(errors="replace"), before)
