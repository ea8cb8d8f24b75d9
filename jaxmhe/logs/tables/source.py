"""Opening a file or standard input, and telling its format from its first bytes."""

import gzip
import re
import sys
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Literal

from jaxmhe.logs.limits import ANY_COMPRESSION_BYTES, MAX_BYTES, MAX_COMPRESSION, check_rows, check_size
from jaxmhe.logs.wording import as_file_error

FileFormat = Literal["text", "workbook", "matlab", "hdf5", "parquet", "gzip"]

BLOCK_SIZE = 2**20  # bytes
_SIGNATURE_SIZE = 128
_SIGNATURES: dict[bytes, FileFormat] = {  # as patterns, tried in turn
    rb"PK\x03\x04": "workbook",
    rb"PAR1\x15": "parquet",
    rb"\x1f\x8b": "gzip",
    # The version bytes end a .mat file's header, whose text other programs word as they like.
    rb".{124}(\x00\x01IM|\x01\x00MI)": "matlab",
    rb".{124}(\x00\x02IM|\x02\x00MI)|MATLAB 7\.3 MAT": "hdf5",
    rb"MATLAB 5\.0 MAT": "matlab",
    # -v4 starts with five integers and a name: the type, rows, columns, whether complex, and the name's length.
    rb".\0\0\0.{8}[\0\x01]\0{3}.\0{3}[A-Za-z]|\0\0[\x03\x04].{9}\0{3}[\0\x01]\0{3}.[A-Za-z]": "matlab",
}
_UNSUPPORTED_SIGNATURES = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password. Save it as .xlsx or CSV",
    b"\x89HDF": "in HDF5 format. Export it as CSV",
    b"%PDF-": "a PDF document. Export the data as CSV",
}


@contextmanager
def open_source(source: str | Path) -> Iterator[tuple[IO[bytes], FileFormat]]:
    """Open a file, or standard input for '-', and unpack it if it is gzipped. Give a seekable stream and its format."""
    is_stdin = str(source) == "-"
    try:
        with ExitStack() as stack:
            stream: IO[bytes] = sys.stdin.buffer if is_stdin else stack.enter_context(Path(source).open("rb"))
            if is_stdin or not stream.seekable():
                stream = stack.enter_context(_temporary_copy(read_blocks(stream)))
            file_format = _peek_format(stream)
            if file_format == "gzip":
                stream = stack.enter_context(_temporary_copy(_gunzip(stream)))
                file_format = _peek_format(stream)
            if file_format == "gzip":
                raise ValueError("The file is compressed with gzip twice. Unpack it once first.")
            yield stream, file_format
    except OSError as error:
        raise ValueError(f"Cannot read {source}: {error.strerror or error}. Check the path to the file.") from None


def find_format(start: bytes) -> FileFormat:
    """Tell a file's format from its first bytes, whatever its name says."""
    if not start:
        raise ValueError("The file is empty. Check that the export or the logger finished.")
    for signature, description in _UNSUPPORTED_SIGNATURES.items():
        if start.startswith(signature):
            raise ValueError(f"The file is {description}.")
    for signature, file_format in _SIGNATURES.items():
        if re.match(signature, start, re.DOTALL):
            return file_format
    return "text"


def read_blocks(stream: IO[bytes] | gzip.GzipFile) -> Iterator[bytes]:
    """Read a stream to its end, a block at a time."""
    while block := stream.read(BLOCK_SIZE):
        yield block


def _peek_format(stream: IO[bytes]) -> FileFormat:
    start = stream.read(_SIGNATURE_SIZE)
    stream.seek(0)
    return find_format(start)


@contextmanager
def _temporary_copy(blocks: Iterable[bytes]) -> Iterator[IO[bytes]]:
    """Copy blocks to a temporary file. The limits are checked on the way, as the blocks may never end."""
    with tempfile.TemporaryFile() as copy:
        file_format = None
        lines = 0
        for block in blocks:
            copy.write(block)
            if file_format is None:
                file_format = find_format(block[:_SIGNATURE_SIZE])
            if file_format == "text":
                lines += block.count(b"\n")
                check_rows(lines - 1)  # one is the header
            if copy.tell() > MAX_BYTES:
                raise ValueError(f"The input is over {MAX_BYTES // 2**30} GB. Split it, or use filter --follow.")
        copy.seek(0)
        yield copy


def _gunzip(packed: IO[bytes]) -> Iterator[bytes]:
    """Unpack a gzip stream, and stop early if it grows out of all proportion."""
    gzip_errors = (EOFError, zlib.error, gzip.BadGzipFile)
    size = 0
    with (
        as_file_error("The gzip file is cut off or damaged", "Copy it again.", gzip_errors),
        gzip.GzipFile(fileobj=packed, mode="rb") as unpacked,
    ):
        for block in read_blocks(unpacked):
            size += len(block)
            check_size(size, "The file", "Split it.")
            if size > max(ANY_COMPRESSION_BYTES, MAX_COMPRESSION * packed.tell()):
                raise ValueError(
                    f"The file unpacks to over {MAX_COMPRESSION} times its size, the limit. If it is sound, unpack it "
                    "with gunzip first."
                )
            yield block
