"""What every command runs in: float64, a cache of compiled code, and plain messages for a user's mistakes."""

import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import typer


def say(text: str) -> None:
    """A message on standard error. It may quote a user's file, so it gets no markup and no control characters."""
    print("".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text), file=sys.stderr, flush=True)


def working(label: str) -> Any:
    """A context that shows a spinner, on a terminal."""
    from rich.console import Console

    return Console(stderr=True).status(label) if sys.stderr.isatty() else nullcontext()


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table

    columns = [
        Column(header[0], no_wrap=True),
        *(Column(name, justify="right") for name in header[1:]),
    ]
    table = Table(*columns, box=box.SIMPLE_HEAD, show_edge=False)
    for row in rows:
        table.add_row(*row)
    print(title)
    Console(markup=False, highlight=False, emoji=False).print(table)


@contextmanager
def running() -> Iterator[None]:
    import jax

    jax.config.update("jax_enable_x64", True)
    _cache_compiled_code()
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError):  # a terminal without Greek letters must not stop a report
            stream.reconfigure(errors="backslashreplace")  # pyright: ignore[reportAttributeAccessIssue]
    with warnings.catch_warnings():
        warnings.simplefilter("default", RuntimeWarning)
        warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
        try:
            yield
        except BrokenPipeError:  # the reader, such as `head`, has had enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except (ValueError, OSError) as error:
            say(f"Error: {error}")
            raise typer.Exit(1) from None


def _cache_compiled_code() -> None:
    import jax

    with suppress(OSError, RuntimeError):  # without a home to write to, compile each time
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = Path(os.environ.get("JAX_COMPILATION_CACHE_DIR") or home / "jaxmhe")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
