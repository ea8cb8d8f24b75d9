"""What a command shows on the terminal: messages, a spinner and tables."""

import sys
import threading
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext

from jaxmhe.display.printing import printable


def say(text: str) -> None:
    """Print a message on standard error. It may quote a user's file, so it gets no markup and no control characters."""
    print(escaped(printable(text, sys.stderr)), file=sys.stderr, flush=True)


def spinner(label: str) -> AbstractContextManager[object]:
    """A context that shows a spinner, on a terminal."""
    from rich.console import Console

    if sys.stderr.isatty() and threading.current_thread() is threading.main_thread():
        return Console(stderr=True).status(label)
    return nullcontext()


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Print a table on standard output, with names in its first column and numbers in the others."""
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table

    name_column = Column(header[0], no_wrap=True)
    number_columns = [Column(printable(heading), justify="right") for heading in header[1:]]
    table = Table(name_column, *number_columns, box=box.SIMPLE_HEAD, show_edge=False)
    for row in rows:
        table.add_row(*(escaped(printable(cell)) for cell in row))
    print(escaped(printable(title)))
    Console(markup=False, highlight=False, emoji=False).print(table)


def escaped(text: str) -> str:
    """Spell out the control characters, but for the line ends."""
    return "".join(each if each.isprintable() or each == "\n" else repr(each)[1:-1] for each in text)
