"""Opening a file or standard input, and telling its format and encoding from its first bytes."""

import codecs
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Literal

from jaxmhe.logs.limits import MAX_BYTES, check_rows

BLOCK = 2**20
LEGACY_ENCODING = "cp1252"
_BYTE_ORDER_MARKS = {  # UTF-32 first: its little-endian mark starts with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password. Save it as .xlsx or CSV",
    b"\x1f\x8b": "compressed with gzip. Unpack it first",
    b"\x89HDF": "in HDF5 format. Export it as CSV",
    b"%PDF-": "a PDF document. Export the data as CSV",
    b"MATLAB 7.3": "a MATLAB v7.3 (HDF5) file. Save it again with save('name.mat', '-v7')",
}
_CONTROLS = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1e]")


@contextmanager
def opened(source: str | Path) -> Iterator[IO[bytes]]:
    """A seekable stream of the file, or of standard input for '-'."""
    try:
        if str(source) == "-":
            with _spooled(sys.stdin.buffer) as stream:
                yield stream
        else:
            with Path(source).open("rb") as file:
                if file.seekable():
                    yield file
                else:
                    with _spooled(file) as stream:
                        yield stream
    except OSError as error:
        raise ValueError(f"Cannot read {source}: {error.strerror or error}. Check the path to the file.") from None


@contextmanager
def _spooled(pipe: IO[bytes]) -> Iterator[IO[bytes]]:
    with tempfile.TemporaryFile() as copy:
        lines = 0
        while block := pipe.read(BLOCK):
            copy.write(block)
            lines += block.count(b"\n")
            check_rows(lines - 1)
            if copy.tell() > MAX_BYTES:
                raise ValueError(f"The input is over {MAX_BYTES >> 30} GB. Split it, or use filter --follow.")
        copy.seek(0)
        yield copy


def format_of(start: bytes) -> Literal["text", "workbook", "matlab"]:
    """The format that a file's first bytes show, whatever its name says."""
    if not start:
        raise ValueError("The file is empty. Check that the export or the logger finished.")
    for signature, description in _UNSUPPORTED.items():
        if start.startswith(signature):
            raise ValueError(f"The file is {description}.")
    if start.startswith(b"PK\x03\x04"):
        return "workbook"
    return "matlab" if start.startswith(b"MATLAB 5.0 MAT") or start[124:128] in (b"\0\1IM", b"\1\0MI") else "text"


def encoding_of(start: bytes, declared: str | None) -> str:
    """The encoding of text that starts with these bytes. Binary content is refused."""
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if start.startswith(mark)), None)
    encoding = marked or codecs.lookup(declared or _guess_encoding(start)).name
    if encoding in ("utf-16", "utf-32"):  # with no mark, the first character shows the byte order
        encoding += "-be" if start.startswith(b"\0") else "-le"
    sample = start[:4096].decode(encoding, "replace").rstrip("\0")
    if len(_CONTROLS.findall(sample)) > len(sample) / 50 or not sample:
        raise ValueError(
            "The file is binary, not text, .xlsx or .mat. Export it as CSV, or set --encoding if it is text."
        )
    return encoding


def _guess_encoding(start: bytes) -> str:
    even, odd = start[0:4096:2], start[1:4096:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) <= len(low) / 10:
            return encoding
    return "utf-8" if is_utf8(start) else LEGACY_ENCODING


def is_utf8(start: bytes) -> bool:
    """Whether bytes, which may end inside a character, are valid UTF-8."""
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return False
    return True
