"""The folder that keeps traced programs and compiled code between commands."""

import os
import re
from contextlib import suppress
from pathlib import Path

MAX_BYTES = 100 * 2**20
_USER_FOLDER = "JAX_COMPILATION_CACHE_DIR"
_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '(?P<function>[\w<>.-]+)'")


def settings() -> dict[str, object]:
    """JAX's options for the cache, or none if there is no folder to write to."""
    # A place that the user has named, which may be a URL, is theirs and JAX's.
    folder = os.environ[_USER_FOLDER] if _USER_FOLDER in os.environ else _create_folder()
    if folder is None:
        return {}
    return {"jax_persistent_cache_min_compile_time_secs": 0.05, "jax_compilation_cache_dir": folder}


def keep_traces() -> None:
    """Tell `engine.trace_files` where the folder is. It is not imported, because it imports JAX."""
    if _USER_FOLDER not in os.environ:
        with suppress(RuntimeError):  # there may be no home
            os.environ["JAXMHE_COMMAND_CACHE"] = str(_folder())


def trim() -> None:
    """Delete the entries that were used longest ago, down to the size limit."""
    if _USER_FOLDER in os.environ:
        return
    with suppress(OSError, RuntimeError):  # another command may be doing the same
        statuses = {path: path.stat() for path in _folder().glob("*-cache")}
        last_use = {path: max(status.st_atime, status.st_mtime) for path, status in statuses.items()}
        total_bytes = 0
        for path in sorted(statuses, key=lambda path: last_use[path], reverse=True):
            total_bytes += statuses[path].st_size
            if total_bytes > MAX_BYTES:
                path.unlink(missing_ok=True)


def repair(warning: str) -> bool:
    """If JAX warns of an entry that it cannot read, delete that function's entries, so that JAX writes them anew.

    It returns whether any were deleted.
    """
    match = _UNREADABLE.match(warning)
    if match is None:
        return False
    try:
        entries = list(_folder().glob(f"{match['function']}-*-cache"))
        for path in entries:
            path.unlink(missing_ok=True)
    except (OSError, RuntimeError):
        return False
    return bool(entries)


def _create_folder() -> str | None:
    try:
        folder = _folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # there may be no home
        return None
    return str(folder) if os.access(folder, os.W_OK) else None


def _folder() -> Path:
    if os.environ.get(_USER_FOLDER):
        return Path(os.environ[_USER_FOLDER])
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxmhe"
