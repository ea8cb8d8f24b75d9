"""The folder in which JAX keeps compiled code between commands."""

import os
import re
from contextlib import suppress
from pathlib import Path

MAX_BYTES = 100 * 2**20
_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([\w<>.-]+)'")


def settings() -> dict[str, object]:
    """JAX's options for the cache. A place that the user has named, which may be a URL, is theirs and JAX's."""
    options: dict[str, object] = {"jax_persistent_cache_min_compile_time_secs": 0.05}
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return options | {"jax_compilation_cache_dir": os.environ["JAX_COMPILATION_CACHE_DIR"]}
    with suppress(OSError, RuntimeError):  # without a home to write to, compile each time
        _folder().mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(_folder(), os.W_OK):
            return options | {"jax_compilation_cache_dir": str(_folder())}
    return {}


def trim() -> None:
    """Delete the entries that were used longest ago, down to the size limit."""
    with suppress(OSError, RuntimeError):  # another command may be doing the same
        entries = {} if "JAX_COMPILATION_CACHE_DIR" in os.environ else {p: p.stat() for p in _folder().glob("*-cache")}
        kept = 0
        for path, status in sorted(entries.items(), key=lambda entry: -max(entry[1].st_atime, entry[1].st_mtime)):
            if (kept := kept + status.st_size) > MAX_BYTES:
                path.unlink(missing_ok=True)


def repaired(warning: str) -> bool:
    """If JAX warns of an entry that it cannot read, delete those of that function. It then writes the entry anew."""
    if not (named := _UNREADABLE.match(warning)):
        return False
    with suppress(OSError, RuntimeError):
        entries = list(_folder().glob(f"{named[1]}-*-cache"))
        for path in entries:
            path.unlink(missing_ok=True)
        return bool(entries)
    return False


def _folder() -> Path:
    named = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    return Path(named) if named else Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxmhe"
