"""Opening a file or standard input, and telling its format and encoding from its first bytes."""

import codecs
import gzip
import re
import sys
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Literal

from jaxmhe.logs.limits import FREE_BYTES, MAX_BYTES, MAX_PACKING, check_rows, check_size
from jaxmhe.logs.wording import refusing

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
    b"\x89HDF": "in HDF5 format. Export it as CSV",
    b"%PDF-": "a PDF document. Export the data as CSV",
}
Format = Literal["text", "workbook", "matlab", "hdf5", "parquet", "gzip"]
_FORMATS: dict[bytes, Format] = {
    b"PK\x03\x04": "workbook",
    b"MATLAB 5.0 MAT": "matlab",
    b"MATLAB 7.3 MAT": "hdf5",
    b"PAR1\x15": "parquet",
    b"\x1f\x8b": "gzip",
}
_CONTROLS = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1e]")


@contextmanager
def opened(source: str | Path) -> Iterator[tuple[IO[bytes], Format]]:
    """A seekable stream of the file, or of standard input for '-', unpacked if it is gzipped; and its format."""
    try:
        with ExitStack() as stack:
            stream: IO[bytes] = sys.stdin.buffer if str(source) == "-" else stack.enter_context(Path(source).open("rb"))
            if str(source) == "-" or not stream.seekable():
                stream = _copied(iter(partial(stream.read, BLOCK), b""), stack)
            if (found := _peek(stream)) == "gzip":
                stream = _copied(_unpacked(stream), stack)
                found = _peek(stream)
            if found == "gzip":
                raise ValueError("The file is compressed with gzip twice. Unpack it once first.")
            yield stream, found
    except OSError as error:
        raise ValueError(f"Cannot read {source}: {error.strerror or error}. Check the path to the file.") from None


def _peek(stream: IO[bytes]) -> Format:
    start = stream.read(128)
    stream.seek(0)
    return format_of(start)


def _copied(blocks: Iterator[bytes], stack: ExitStack) -> IO[bytes]:
    copy, lines, is_text = stack.enter_context(tempfile.TemporaryFile()), 0, None  # noqa: SIM115
    for block in blocks:
        copy.write(block)
        is_text = format_of(block[:128]) == "text" if is_text is None else is_text
        check_rows((lines := lines + is_text * block.count(b"\n")) - 1)
        if copy.tell() > MAX_BYTES:
            raise ValueError(f"The input is over {MAX_BYTES >> 30} GB. Split it, or use filter --follow.")
    copy.seek(0)
    return copy


def _unpacked(packed: IO[bytes]) -> Iterator[bytes]:
    size = 0
    with (
        refusing("The gzip file is cut off or damaged", "Copy it again.", (EOFError, zlib.error, gzip.BadGzipFile)),
        gzip.GzipFile(fileobj=packed, mode="rb") as file,
    ):
        while block := file.read(BLOCK):
            check_size(size := size + len(block), "The file", "Split it.")
            if size > max(FREE_BYTES, MAX_PACKING * packed.tell()):
                raise ValueError(
                    f"The file unpacks to over {MAX_PACKING} times its size, the limit. If it is sound, unpack it "
                    "with gunzip first."
                )
            yield block


def format_of(start: bytes) -> Format:
    """The format that a file's first bytes show, whatever its name says."""
    if not start:
        raise ValueError("The file is empty. Check that the export or the logger finished.")
    for signature, description in _UNSUPPORTED.items():
        if start.startswith(signature):
            raise ValueError(f"The file is {description}.")
    for signature, found in _FORMATS.items():
        if start.startswith(signature):
            return found
    return "matlab" if start[124:128] in (b"\0\1IM", b"\1\0MI") else "text"


def encoding_of(start: bytes, declared: str | None) -> str:
    """The encoding of text that starts with these bytes. Binary content is refused."""
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if start.startswith(mark)), None)
    encoding = marked or codecs.lookup(declared or _guess_encoding(start)).name
    if encoding in ("utf-16", "utf-32"):  # with no mark, the first character shows the byte order
        encoding += "-be" if start.startswith(b"\0") else "-le"
    sample = start[:4096].decode(encoding, "replace").rstrip("\0")
    if len(_CONTROLS.findall(sample)) > len(sample) / 50 or not sample:
        raise ValueError(
            "The file is binary, not text, .xlsx, .mat or Parquet. Export it as CSV, or set --encoding if it is text."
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
