"""Reading an xlsx workbook. Formulas give the values saved with them and are never evaluated."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from typing import IO, TYPE_CHECKING, cast

from jaxmhe.logs.columns import ColumnRequest, FlagChoice, match_names
from jaxmhe.logs.dialect import Dialect
from jaxmhe.logs.limits import HEAD_ROWS, check_rows, check_size, head_length
from jaxmhe.logs.table import Table
from jaxmhe.logs.tables.cells import NumberedRow, with_width
from jaxmhe.logs.tables.layout import FileLayout, find_layout
from jaxmhe.logs.tables.rows import read_rows
from jaxmhe.logs.tables.sheets import CellSpeller, SheetCell
from jaxmhe.logs.wording import as_file_error, listed, quoted

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet as Sheet

_STRICT_NAMESPACE = re.compile(rb"http://purl\.oclc\.org/ooxml/(\w+)/")
_USUAL_NAMESPACE = rb"http://schemas.openxmlformats.org/\1/2006/"
_as_damaged_file = partial(
    as_file_error,
    "The file is not a whole .xlsx workbook",
    "It may be cut off, or another kind of zip file. Save it again as .xlsx or CSV.",
)


def read_workbook(stream: IO[bytes], request: ColumnRequest, dialect: Dialect) -> Table:
    """Read the chosen columns of the sheet that --sheet names, or of the only sheet that has them."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions that it drops
        with closing(_open_workbook(stream)) as workbook:
            sheets = cast("list[Sheet]", workbook.worksheets)
            if dialect.sheet is None:
                sheet = _sheet_with_columns(sheets, request, dialect)
            else:
                titles = [sheet.title for sheet in sheets]
                (position,) = match_names([FlagChoice("--sheet", str(dialect.sheet))], titles, "sheet")
                sheet = sheets[position]
            table = _read_sheet(sheet, request, dialect)
    if dialect.sheet is None and len(sheets) > 1:
        table.notes.append(f"Read sheet {quoted(sheet.title)}. Choose another with --sheet.")
    return table


def _open_workbook(stream: IO[bytes]) -> "Workbook":
    import openpyxl  # slow to import, and most logs are text

    with _as_damaged_file():
        archive = zipfile.ZipFile(stream)
    check_size(sum(member.file_size for member in archive.infolist()), "The workbook", "Save the sheet as CSV.")
    with _as_damaged_file(), archive:
        is_strict = "_rels/.rels" in archive.namelist() and _STRICT_NAMESPACE.search(archive.read("_rels/.rels"))
        usual = _in_usual_namespaces(archive) if is_strict else stream
        workbook = openpyxl.load_workbook(usual, read_only=True, data_only=True, keep_links=False)
    vars(workbook)["_date_formats"] = set()  # so that times come as the numbers that are stored
    return workbook


def _in_usual_namespaces(archive: zipfile.ZipFile) -> IO[bytes]:
    """Copy a workbook in strict Open XML, which openpyxl does not know, into the usual kind."""
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as copy:
        for name in archive.namelist():
            copy.writestr(name, _STRICT_NAMESPACE.sub(_USUAL_NAMESPACE, archive.read(name)))
    return stream


def _sheet_with_columns(sheets: "list[Sheet]", request: ColumnRequest, dialect: Dialect) -> "Sheet":
    """Find the only sheet with the requested columns, or failing that the only one with a table."""
    if len(sheets) == 1:
        return sheets[0]
    with_table = []
    with_columns = []
    for sheet in sheets:
        with suppress(ValueError):
            layout = _sheet_layout(sheet, request, dialect)
            with_table.append(sheet)
            request.locate(layout.names)
            with_columns.append(sheet)
    candidates = with_columns or with_table
    if len(candidates) == 1:
        return candidates[0]
    subject = "Several sheets have" if with_columns else "No sheet has"
    titles = [sheet.title for sheet in sheets]
    raise ValueError(f"{subject} the chosen columns. Pick one with --sheet: {listed(titles)}.")


def _read_sheet(sheet: "Sheet", request: ColumnRequest, dialect: Dialect) -> Table:
    layout = _sheet_layout(sheet, request, dialect)
    body = islice(_text_rows(sheet, request), layout.first_row - 1, None)
    # A sheet's cells have addresses, so neither a short row nor a remark beside the table shifts them.
    rows = ((row, with_width(cells, len(layout.names))) for row, cells in body)
    return read_rows(rows, layout, request, dialect, pads_short_rows=True)


def _sheet_layout(sheet: "Sheet", request: ColumnRequest, dialect: Dialect) -> FileLayout:
    head = list(islice(_text_rows(sheet, request), head_length(dialect.header_row)))
    width = max((len(cells) for _, cells in head), default=0)
    layout = find_layout([(row, with_width(cells, width)) for row, cells in head], request, dialect)
    return replace(layout, serial_1970=(datetime.datetime(1970, 1, 1) - sheet.parent.epoch).days)


def _text_rows(sheet: "Sheet", request: ColumnRequest) -> Iterator[NumberedRow]:
    """Yield the sheet's rows from the top, as a CSV export would spell them."""
    sheet.reset_dimensions()  # some programs record a wrong size, which would cut the table short
    rows = _stored_rows(sheet)
    head = list(islice(rows, HEAD_ROWS))
    with _as_damaged_file():
        speller = CellSpeller(head, sheet.parent.epoch, joins_time=len(request.time) > 1)
    for row, cells in enumerate(chain(head, rows), 1):
        check_rows(row - 1)
        texts = speller.spell(cells) or [""]
        texts[0] = request.escape_tag(texts[0])
        yield row, texts


def _stored_rows(sheet: "Sheet") -> Iterator[Sequence[SheetCell]]:
    with _as_damaged_file():
        yield from cast("Iterator[Sequence[SheetCell]]", sheet.iter_rows())
