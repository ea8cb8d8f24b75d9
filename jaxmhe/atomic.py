"""Writing a file so that a reader sees the old content or the new, never a part."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

PathLike = str | os.PathLike[str]


def require_folder(path: PathLike) -> None:
    if not os.path.isdir(os.path.dirname(os.path.realpath(path))):
        raise ValueError(f"Cannot write {path}: the folder {Path(path).parent} does not exist. Create it first.")


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A binary stream whose content becomes `path` once the block ends without an error."""
    given = Path(path)
    if given.is_dir():
        raise ValueError(f"{given} is a folder; give the name of a file to write.")
    if given.exists() and not given.is_file():  # a pipe or a device must not be swapped for a file
        with given.open("wb") as stream:
            yield stream
        return
    require_folder(given)
    target = given.resolve()
    draft = target.with_name(f".jaxmhe-{secrets.token_hex(6)}.tmp")
    try:
        with draft.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
