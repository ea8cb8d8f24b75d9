"""Reading a MATLAB .mat file. Variables that are no plain arrays, such as objects, are passed over."""

import io
import struct
import warnings
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import IO, Any

import numpy as np

from jaxmhe.logs.columns import Request, Table, fold
from jaxmhe.logs.dialect import Dialect
from jaxmhe.logs.limits import check_size
from jaxmhe.logs.tables.arrays import Vector, read_arrays, series_of
from jaxmhe.logs.wording import needs_extra, refusing

_HEADER = 128  # bytes
_COMPRESSED = 15  # the type of an element
_OBJECTS = {3: 1, 16: 1, 17: 0}  # the classes of objects and functions, and how many fields precede their name
_NUMERIC = {"double", "single", "logical", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}


def read_matlab(stream: IO[bytes], request: Request, dialect: Dialect) -> Table:
    """The chosen variables of a file up to -v7. A struct's fields are named as 'run.y'."""
    from scipy.io import loadmat  # slow to import, and most logs are text

    header, vectors, unread = stream.read(_HEADER), {}, []
    with _readable():
        elements = list(_elements(stream, "<" if header.endswith(b"IM") else ">"))
    check_size(sum(size for *_, size, _ in elements), "The .mat file", "Save only the variables you need.")
    for start, packed, _, object_name in elements:
        if object_name is not None:
            unread.append(object_name)
            continue
        stream.seek(start)
        with _readable():
            variables = loadmat(io.BytesIO(header + stream.read(packed)), simplify_cells=True)
        vectors |= dict(_vectors({key: value for key, value in variables.items() if key[:2] != "__"}, request))
    return read_arrays(vectors, unread, request, dialect)


def read_hdf5(stream: IO[bytes], request: Request, dialect: Dialect) -> Table:
    """The chosen variables of a -v7.3 file. Links and data in other files are never followed."""
    try:
        import h5py  # pyright: ignore[reportMissingImports]
    except ImportError:
        raise needs_extra("MATLAB v7.3", "h5py", "matlab") from None
    vectors, unread = {}, []

    def visit(path: str, item: Any) -> None:
        name, kind = path.replace("/", "."), np.asarray(item.attrs.get("MATLAB_class", ""), "S").item().decode()
        if path[0] == "#" or kind == "struct":
            return
        is_here = isinstance(item, h5py.Dataset) and not item.external and not item.is_virtual
        if is_here and kind in _NUMERIC and item.dtype.kind in "biuf" and not item.attrs.get("MATLAB_empty"):
            vectors.update(series_of(name, item, transposed=True))
        else:
            unread.append(name)

    with _readable():
        file = h5py.File(stream, "r")
    with file:
        with _readable():
            file.visititems(visit)
        with _readable(OSError):
            return read_arrays(vectors, unread, request, dialect)


@contextmanager
def _readable(errors: type[Exception] = Exception) -> Iterator[None]:
    with (
        refusing("The .mat file is cut off or damaged", "Save it again with save('name.mat', '-v7').", errors),
        warnings.catch_warnings(action="ignore"),  # about variables of kinds that are not used here
    ):
        yield


def _elements(stream: IO[bytes], order: str) -> Iterator[tuple[int, int, int, str | None]]:
    """Each variable's start, its size in the file and unpacked, and its name if it is an object."""
    while tag := stream.read(8):
        start, (kind, size) = stream.tell() - 8, struct.unpack(f"{order}II", tag)
        head = stream.read(min(size, 4096))
        head = zlib.decompressobj().decompress(head, 512) if kind == _COMPRESSED else tag + head
        unpacked, flags = struct.unpack_from(f"{order}4xI8xI", head)
        name, at = None, 24
        for _ in range(_OBJECTS.get(flags & 0xFF, -1) + 1):
            short, length = struct.unpack_from(f"{order}II", head, at)
            length, skip = (short >> 16, 4) if short >> 16 else (length, 8)  # up to four bytes share their tag
            name, at = head[at + skip : at + skip + length].decode(errors="replace"), at + (skip + length + 7) // 8 * 8
        yield start, size + 8, unpacked, name
        stream.seek(start + size + 8)


def _vectors(variables: Mapping[str, object], request: Request, prefix: str = "") -> Iterator[tuple[str, Vector]]:
    """Texts, such as stamps or tags, count only when asked for by name, so that they shift no column's number."""
    for key, value in variables.items():
        if isinstance(value, Mapping):
            yield from _vectors(value, request, f"{prefix}{key}.")
        elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
            yield from series_of(prefix + key, value)
        elif isinstance(value, np.ndarray) and value.ndim == 1 and fold(prefix + key) in request.names:
            texts = [text for text in value.tolist() if isinstance(text, str)]
            if len(texts) == len(value) > 0:
                yield prefix + key, Vector(len(texts), texts.copy)
