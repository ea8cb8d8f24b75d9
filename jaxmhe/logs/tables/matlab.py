"""Reading a MATLAB .mat file. Variables that are no plain arrays, such as objects, are passed over."""

import io
import re
import struct
import warnings
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import IO, Any

import numpy as np

from jaxmhe.logs.columns import ColumnRequest, fold
from jaxmhe.logs.dialect import Dialect
from jaxmhe.logs.limits import MAX_TAGS, check_size
from jaxmhe.logs.table import Table
from jaxmhe.logs.tables.arrays import LazyColumn, StoredArray, array_columns, read_arrays
from jaxmhe.logs.wording import as_file_error, import_extra

# From -v5 to -v7, a file is a header and then one element for each variable. An element starts with a tag that holds
# its type and its size.
_HEADER_SIZE = 128
_TAG_SIZE = 8
_FIELDS_START = 24  # after the element's tag and its array flags
_COMPRESSED_TYPE = 15
_OBJECT_CLASSES = (3, 16, 17)  # object, function handle, opaque object
_NAME = re.compile(rb"[A-Za-z]\w*|$")  # the first word among an element's fields

_NUMERIC_CLASS = re.compile(rb"double|single|logical|u?int\d+")

Variables = dict[
    str, Any
]  # by name: an array, a struct as a dict, an array of structs as a list, or None for an object


def read_matlab(stream: IO[bytes], request: ColumnRequest, dialect: Dialect) -> Table:
    """Read the chosen variables of a file up to -v7. SciPy gets one at a time, so that it never meets an object."""
    header = stream.read(_HEADER_SIZE)
    if 0 in header[:4]:  # -v4 has no header, and only plain matrices
        return _read_variables(_load(header + stream.read()), request, dialect)

    byte_order = "<" if header.endswith(b"IM") else ">"
    variables: Variables = {}
    total_size = 0
    while tag := stream.read(_TAG_SIZE):
        with _as_damaged_file():
            element_type, stored_size = struct.unpack(f"{byte_order}II", tag)
            content = stream.read(stored_size)
            # A compressed element holds a whole element, with a tag of its own.
            is_compressed = element_type == _COMPRESSED_TYPE
            head = zlib.decompressobj().decompress(content, 512) if is_compressed else tag + content[:512]
            unpacked_size, array_flags = struct.unpack_from(f"{byte_order}4xI8xI", head)
        total_size += unpacked_size
        check_size(total_size, "The .mat file", "Save only the variables you need.")
        if array_flags & 0xFF in _OBJECT_CLASSES:
            variables[_NAME.findall(head, _FIELDS_START)[0].decode()] = None
        else:
            variables |= _load(header + tag + content)
    return _read_variables(variables, request, dialect)


def read_hdf5(stream: IO[bytes], request: ColumnRequest, dialect: Dialect) -> Table:
    """Read the chosen variables of a -v7.3 file. Links and data in other files are never followed."""
    h5py = import_extra("h5py", "MATLAB v7.3", "matlab")
    visited = set()  # a group may hold itself

    def load(item: Any) -> Variables | list[Variables] | StoredArray | None:
        matlab_class = np.asarray(item.attrs.get("MATLAB_class", ""), "S").item()
        if isinstance(item, h5py.Dataset):
            is_numeric = _NUMERIC_CLASS.fullmatch(matlab_class) and item.dtype.kind in "biuf"
            return item if is_numeric and is_stored_here(item) and not item.attrs.get("MATLAB_empty") else None
        if not isinstance(item, h5py.Group) or item in visited:
            return None
        visited.add(item)
        names = [name for name in sorted(item) if isinstance(item.get(name, getlink=True), h5py.HardLink)]
        fields: Variables = {name: item[name] for name in names if name[0] != "#"}  # '#' marks MATLAB's own records
        if fields and all(map(is_field_of_struct_array, fields.values())):
            elements = zip(*(np.ravel(field) for field in fields.values()), strict=True)
            return [{name: load(file[link]) for name, link in zip(fields, links, strict=True)} for links in elements]
        return {name: load(field) for name, field in fields.items()}

    def is_stored_here(dataset: Any) -> bool:
        return not dataset.external and not dataset.is_virtual

    def is_field_of_struct_array(item: Any) -> bool:
        """Such a field holds a reference for each element. A cell array does too, but it has a class."""
        has_references = isinstance(item, h5py.Dataset) and h5py.check_ref_dtype(item.dtype) is h5py.Reference
        return (
            has_references
            and "MATLAB_class" not in item.attrs
            and is_stored_here(item)
            and int(item.size or 0) <= MAX_TAGS
        )

    with _as_damaged_file():
        file = h5py.File(stream, "r")
    with file:
        with _as_damaged_file():
            variables = load(file["/"])
        with _as_damaged_file(OSError):  # a ValueError here is our own, with its own message
            return _read_variables(variables, request, dialect, transposed=True)


@contextmanager
def _as_damaged_file(errors: type[Exception] = Exception) -> Iterator[None]:
    with (
        as_file_error("The .mat file is cut off or damaged", "Save it again with save('name.mat', '-v7').", errors),
        warnings.catch_warnings(action="ignore"),  # about variables of kinds that are not used here
    ):
        yield


def _load(content: bytes) -> Variables:
    from scipy.io import loadmat  # slow to import, and most logs are text

    with _as_damaged_file():
        return loadmat(io.BytesIO(content), simplify_cells=True)


def _read_variables(variables: object, request: ColumnRequest, dialect: Dialect, transposed: bool = False) -> Table:
    """Read the chosen columns among the variables and their fields.

    So that they shift no column's number, texts count only when they are asked for, and struct arrays come last.
    """
    columns: dict[str, LazyColumn] = {}
    last_columns: dict[str, LazyColumn] = {}
    unreadable = []
    for name, value in _named_values(variables):
        if value is None:
            unreadable.append(name)
        elif getattr(value, "dtype", np.dtype(object)).kind in "biuf":
            (last_columns if "(" in name else columns).update(array_columns(name, value, transposed))
        elif isinstance(value, np.ndarray) and value.ndim == 1 and {type(item) for item in value.tolist()} == {str}:
            texts = LazyColumn(len(value), value.tolist)
            if fold(name) in request.header_names:
                columns[name] = texts
            elif request.every_column:
                last_columns[name] = texts
    if request.takes_only_column and len(columns) == 1:
        last_columns = {}
    return read_arrays(columns | last_columns, unreadable, request, dialect)


def _named_values(value: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    """Yield what structs and their arrays hold, under names such as 'run.y' and 'run.channel(2).y'."""
    if isinstance(value, Mapping):
        for key, field in value.items():
            yield from _named_values(field, f"{name}.{key}" if name else key)
    elif isinstance(value, list):
        for number, element in enumerate(value, 1):
            yield from _named_values(element, f"{name}({number})")
    elif not name.startswith("__"):  # SciPy's own entries
        yield name, value
