"""Pieces of messages about a user's file."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager


def quoted(text: str) -> str:
    """Text from the file, shortened and with its control characters escaped."""
    text = text.strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")


def counted(count: int, noun: str) -> str:
    """'1 row' or '1,200 rows'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Sequence[str], numbered: bool = True, most: int = 30) -> str:
    """Names, with the numbers that choose them."""
    shown = ", ".join(f"{number} " * numbered + quoted(name) for number, name in enumerate(names[:most], 1))
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def needs_extra(what: str, package: str, extra: str) -> ValueError:
    """The error for a format whose library is not installed."""
    return ValueError(f'Reading {what} needs {package}. Install it with: pip install "jaxmhe[{extra}]"')


def bad_cell(row: int, column: str, cell: str, problem: str) -> ValueError:
    """The error for one cell; `problem` continues the sentence that starts with its text."""
    return ValueError(f"Row {row}, column {quoted(column)}: {quoted(cell)} {problem}")


@contextmanager
def refusing(
    problem: str, remedy: str, errors: type[Exception] | tuple[type[Exception], ...] = Exception
) -> Iterator[None]:
    """Report a library's error as a fault of the file. They raise many kinds for a damaged one."""
    try:
        yield
    except errors as error:
        raise ValueError(f"{problem} ({quoted(str(error))}). {remedy}") from None
