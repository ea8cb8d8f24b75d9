"""Pieces of messages about a user's file."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType

_LONGEST_QUOTE = 60  # characters


def quoted(text: str) -> str:
    """Quote text from the file, shortened and with its control characters escaped."""
    text = text.strip()
    if len(text) > _LONGEST_QUOTE:
        text = text[: _LONGEST_QUOTE - 3] + "..."
    return repr(text)


def counted(count: int, noun: str) -> str:
    """Spell a count with its noun: '1 row' or '1,200 rows'."""
    plural = "" if count == 1 else "s"
    return f"{count:,} {noun}{plural}"


def listed(names: Sequence[str], numbered: bool = True, limit: int = 30) -> str:
    """List up to `limit` names, with the numbers that choose them if `numbered`."""
    items = [quoted(name) for name in names[:limit]]
    if numbered:
        items = [f"{number} {item}" for number, item in enumerate(items, 1)]
    text = ", ".join(items)
    if len(names) > limit:
        text += f" and {len(names) - limit:,} more"
    return text


def import_extra(package: str, file_format: str, extra: str) -> ModuleType:
    """Import the optional library that reads a format, or say how to install it."""
    try:
        return import_module(package)
    except ImportError:
        command = f'pip install "jaxmhe[{extra}]"'
        raise ValueError(f"Reading {file_format} needs {package}. Install it with: {command}") from None


def cell_error(row: int, column: str, cell: str, problem: str) -> ValueError:
    """The error for one cell. `problem` continues the sentence that starts with the cell's text."""
    return ValueError(f"Row {row}, column {quoted(column)}: {quoted(cell)} {problem}")


@contextmanager
def as_file_error(
    problem: str, remedy: str, errors: type[Exception] | tuple[type[Exception], ...] = Exception
) -> Iterator[None]:
    """Report a library's error as a fault of the file. Libraries raise many kinds of error for a damaged one."""
    try:
        yield
    except errors as error:
        raise ValueError(f"{problem} ({quoted(str(error))}). {remedy}") from None
