"""Reading an xlsx workbook. Formulas give the values saved with them and are never evaluated."""

import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from functools import partial
from itertools import chain, islice
from typing import IO, Any

from jaxmhe.logs.columns import Request, Table, fold
from jaxmhe.logs.dialect import Dialect
from jaxmhe.logs.limits import HEAD_ROWS, MAX_ROWS, check_rows, check_size
from jaxmhe.logs.tables.layout import Layout, find_layout
from jaxmhe.logs.tables.records import Record
from jaxmhe.logs.tables.rows import collect
from jaxmhe.logs.tables.sheets import CellTexts
from jaxmhe.logs.wording import listed, quoted, refusing

_readable = partial(
    refusing,
    "The file is not a whole .xlsx workbook",
    "It may be cut off, or another kind of zip file. Save it again as .xlsx or CSV.",
)


def read_workbook(stream: IO[bytes], request: Request, dialect: Dialect) -> Table:
    """The chosen columns of the sheet that --sheet names, or of the only sheet that has them."""
    import openpyxl  # slow to import, and most logs are text

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions that it drops
        with _readable(), zipfile.ZipFile(stream) as archive:
            size = sum(member.file_size for member in archive.infolist())
        check_size(size, "The workbook", "Save the sheet as CSV.")
        with _readable():
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
        vars(book)["_date_formats"] = set()  # so that times come as the numbers that are stored
        with closing(book):
            sheet = _choose(book.worksheets, request, dialect)
            layout = _layout(sheet, request, dialect)
            width = len(layout.names)
            body = islice(_records(sheet, request), layout.first_row - 1, None)
            # A sheet's cells have addresses, so neither a short row nor a remark beside the table shifts them.
            padded = ((row, (cells + [""] * width)[:width]) for row, cells in body)
            table = collect(padded, layout, request, dialect, pads=True)
    if dialect.sheet is None and len(book.worksheets) > 1:
        table.notes.append(f"Read sheet {quoted(sheet.title)}. Choose another with --sheet.")
    return table


def _choose(sheets: list[Any], request: Request, dialect: Dialect) -> Any:
    titles = [sheet.title for sheet in sheets]
    if dialect.sheet is not None:
        wanted = str(dialect.sheet)
        numbers = [str(number) for number in range(1, len(sheets) + 1)]
        for key, keys in ((wanted, titles), (wanted, numbers), (fold(wanted), [fold(title) for title in titles])):
            if key in keys:
                return sheets[keys.index(key)]
        raise ValueError(f"--sheet {quoted(wanted)} is not in the workbook. Its sheets are {listed(titles)}.")
    if len(sheets) == 1:
        return sheets[0]
    tables, fitting = [], []
    for sheet in sheets:
        with suppress(ValueError):
            names = _layout(sheet, request, dialect).names
            tables.append(sheet)
            request.locate(names)
            fitting.append(sheet)
    candidates = fitting or tables
    if len(candidates) == 1:
        return candidates[0]
    problem = "Several sheets have" if fitting else "No sheet has"
    raise ValueError(f"{problem} the chosen columns. Pick one with --sheet: {listed(titles)}.")


def _layout(sheet: Any, request: Request, dialect: Dialect) -> Layout:
    head = list(islice(_records(sheet, request), HEAD_ROWS + min(dialect.header_row or 0, MAX_ROWS)))
    width = max((len(cells) for _, cells in head), default=0)
    return find_layout([(row, cells + [""] * (width - len(cells))) for row, cells in head], request, dialect)


def _records(sheet: Any, request: Request) -> Iterator[Record]:
    sheet.reset_dimensions()  # some programs record a wrong size, which would cut the table short
    rows = _rows(sheet)
    head = list(islice(rows, HEAD_ROWS))
    with _readable():
        texts = CellTexts(head, sheet.parent.epoch, len(request.time) > 1)
    for row, cells in enumerate(chain(head, rows), 1):
        check_rows(row - 1)
        first, *rest = texts.of(cells) or [""]
        yield row, [request.shielded(first), *rest]


def _rows(sheet: Any) -> Iterator[Sequence[Any]]:
    with _readable():
        yield from sheet.iter_rows()
