"""Writing a file so that a reader sees the old content or the new, never a part."""

import os
import re
import secrets
import shutil
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

PathLike = str | os.PathLike[str]
_WAITS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.4, 0.8)  # seconds; a virus scanner or a backup lets go within about one
_MAX_LINKS = 40  # as in Linux
_DRAFT_FLAGS = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_BINARY", 0)


class FileBusyError(PermissionError, ValueError):
    """A file could not be replaced. On Windows that happens while another program has it open."""


class WriteError(OSError, ValueError):
    """A file could not be written. The message names it."""


def require_folder(path: PathLike) -> None:
    """Refuse a file to write whose folder does not exist."""
    if not os.path.isdir(os.path.dirname(os.path.realpath(path))):
        raise ValueError(f"Cannot write {path}: the folder {Path(path).parent} does not exist. Create it first.")


@contextmanager
def replacing(path: PathLike, rescue: bool = False) -> Iterator[BinaryIO]:
    """Open a binary stream whose content becomes `path` once the block ends without an error.

    Args:
        path: The file to write. A pipe or a device cannot be replaced, so it is written to directly.
        rescue: If the file is busy, keep the content beside it and warn, in place of raising `FileBusyError`.
    """
    path = Path(path)
    if path.is_dir():
        raise ValueError(f"{path} is a folder; give the name of a file to write.")
    descriptor = _open_descriptor(path)
    if descriptor is not None:  # opening it again would empty a file that the shell appends to
        sys.stdout.flush()
        with open(descriptor, "wb", closefd=False) as stream:
            yield stream
        return
    if path.exists() and not path.is_file():
        with _naming(path), path.open("wb") as stream:
            yield stream
        return

    target = path.resolve()
    draft = target.with_name(f".jaxmhe-{secrets.token_hex(6)}.tmp")
    try:
        with drafting(draft, path) as stream:
            yield stream
        move_into_place(draft, target, rescue)
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def drafting(draft: Path, path: Path) -> Iterator[BinaryIO]:
    """Open a file that is to replace `path`. When the block ends, its content is on the disk."""
    require_folder(path)
    with _naming(path):
        with open(os.open(draft, _DRAFT_FLAGS, 0o666), "wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if path.exists():
            shutil.copymode(path, draft)


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except (BrokenPipeError, WriteError):
        raise
    except OSError as error:
        failure = WriteError(f"Cannot write {path}: {error.strerror or error}. Choose another place for it.")
        raise failure from error


def _open_descriptor(path: Path) -> int | None:
    """Find the number of the open file that a name such as /dev/stdout stands for, through any links."""
    descriptor_name = re.compile(rf"/(?:dev|proc/{os.getpid()}(?:/task/\d+)?)/fd/(\d+)")
    for _ in range(_MAX_LINKS):
        match = descriptor_name.fullmatch(os.path.join(os.path.realpath(path.parent), path.name))
        if match:
            return int(match[1])
        if not path.is_symlink():
            return None
        path = path.parent / path.readlink()
    return None


def move_into_place(draft: Path, target: Path, rescue: bool = False) -> None:
    """Replace the target by the draft, trying again for a while if it is busy."""
    for wait in (0, *_WAITS):
        time.sleep(wait)
        with suppress(PermissionError):
            draft.replace(target)
            return
    problem = f"Cannot replace {target}: another program has it open, or it is protected."
    if rescue:
        spare = _free_name_beside(target)
        with suppress(OSError):
            draft.rename(spare)
            warnings.warn(f"{problem} The new content is in {spare}.", RuntimeWarning, stacklevel=2)
            return
    raise FileBusyError(problem)


def _free_name_beside(target: Path) -> Path:
    """For out.csv, the first of out-1.csv, out-2.csv and so on that does not exist."""
    number = 1
    while True:
        candidate = target.with_stem(f"{target.stem}-{number}")
        if not candidate.exists():
            return candidate
        number += 1
