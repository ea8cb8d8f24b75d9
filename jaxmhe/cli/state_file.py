"""--state: a live filter's state on disk, kept so that no kill loses a sample or counts one twice.

Each line is settled in three steps. The new state and the line's answer go to a second file, FILE.next. The answer is
written. Then FILE.next becomes FILE. So a restart that finds FILE.next knows that only this one answer is in doubt.
"""

from __future__ import annotations

import os
import stat
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import jaxmhe
from jaxmhe.cli.console import say
from jaxmhe.logs.output import write_output
from jaxmhe.logs.resuming import Bookmark
from jaxmhe.storage import atomic


class Progress(NamedTuple):
    state: jaxmhe.State
    bookmark: Bookmark = Bookmark()
    extras: dict[str, Any] | None = None  #: what else the filter remembers, as JSON


class _OutputFile(NamedTuple):
    inode: int
    size: int


class StateFile:
    """Without a path, it only writes the answers."""

    def __init__(self, path: Path | None, estimator: jaxmhe.Estimator, retuned: bool) -> None:
        self._path = path and path.resolve()
        self._estimator = estimator
        self._was_busy = False
        self._settled_lines = 0
        self._answer_in_doubt: str | None = None
        self._lost_answer: str | None = None
        self.continues_output = False  #: whether standard output is a file that already has this filter's rows
        self.awaits_last = False  #: whether the last line was unanswered, so that its sender may well send it again
        self.progress: Progress | None = None
        if path is not None:
            self._resume(path, retuned)

    def settle(self, progress: Progress, answer: str) -> None:
        from jaxmhe.storage.states import write_state

        if self._answer_in_doubt is not None:
            self._answer_in_doubt = None
            self._promote(self.progress)
        if self._path is None:
            _write(answer)
            return
        stream = {
            "bookmark": progress.bookmark._asdict(),
            "extras": progress.extras,
            "answer": answer,
            "output": _output_file(),
            "follows": self._settled_lines,
        }
        with atomic.drafting(self._next, self._path) as file:
            write_state(file, self._estimator, progress.state, stream)
        _write(answer)
        self._promote(progress)

    def answer_if_lost(self) -> None:
        """Write the last answer, if the output file shows that it never arrived."""
        if self._lost_answer is not None:
            _write(self._lost_answer)
            self._lost_answer = None
            self._promote(self.progress)

    def answer_again(self) -> None:
        """The last line has come again. Answer it, if that may not have been done."""
        self._lost_answer = self._answer_in_doubt
        self._answer_in_doubt = None
        self.answer_if_lost()

    @property
    def _next(self) -> Path:
        assert self._path is not None
        return self._path.with_name(f"{self._path.name}.next")

    def _resume(self, path: Path, retuned: bool) -> None:
        from jaxmhe.storage.states import Remedies, read_state

        remedies = Remedies(
            "Give the model and the flags as they were, or delete that file to start afresh.",
            "If only ν or σ has changed, add --retuned.",
        )
        stream = None
        if path.exists():
            state, stream = read_state(path, self._estimator, retuned, remedies)
            self.progress = _progress(state, stream, path)
            self._settled_lines = self.progress.bookmark.lines
        is_pending = False
        with suppress(ValueError):  # it is not there, or was cut short
            state, later = read_state(self._next, self._estimator, retuned, remedies)
            if later is not None and later.get("follows") == self._settled_lines:
                self.progress = _progress(state, later, path)
                stream = later
                is_pending = True
        if stream is None:
            return

        appended = _bytes_appended(stream["output"])
        self.continues_output = appended is not None
        if not is_pending:
            return
        answer = stream["answer"].encode(errors="replace")
        if appended is None:
            self._answer_in_doubt = stream["answer"]
        elif appended < len(answer):
            self._lost_answer = answer[appended:].decode(errors="replace")
        else:
            self._promote(self.progress)
        self.awaits_last = bool(self._answer_in_doubt or self._lost_answer)

    def _promote(self, progress: Progress | None) -> None:
        """A program that holds the file open must not stop a live filter."""
        assert self._path is not None
        assert progress is not None
        try:
            atomic.move_into_place(self._next, self._path)
            self._settled_lines = progress.bookmark.lines
            self._was_busy = False
        except atomic.FileBusyError as error:
            if not self._was_busy:
                say(f"Warning: {error} The filter carries on, and tries again at each row.")
            self._was_busy = True


def _progress(state: jaxmhe.State, stream: dict[str, Any] | None, path: Path) -> Progress:
    if stream is None:
        say(f"{path} does not say which rows it has seen, so all that follow are taken as new.")
        return Progress(state)
    return Progress(state, Bookmark.from_json(stream["bookmark"]), stream["extras"])


def _bytes_appended(stored: list[int] | None) -> int | None:
    """By how much standard output has grown since the state was saved, or None if it is not the same file."""
    present = _output_file()
    if stored is None or present is None:
        return None
    saved = _OutputFile(*stored)
    is_same_file = saved.inode == present.inode and 0 < saved.size <= present.size
    return present.size - saved.size if is_same_file else None


def _output_file() -> _OutputFile | None:
    """Standard output, if that is a file."""
    with suppress(OSError, ValueError):
        status = os.fstat(sys.stdout.fileno())
        if stat.S_ISREG(status.st_mode):
            return _OutputFile(status.st_ino, status.st_size)
    return None


def _write(text: str) -> None:
    write_output([text.encode(errors="replace")])
