"""The container of saved states and checkpoints: NumPy's .npz, with a kind, a format and its owner's fingerprint."""

from collections.abc import Mapping
from io import BytesIO
from pathlib import Path
from typing import BinaryIO, NamedTuple
from zipfile import ZipFile, ZipInfo

import numpy as np
from numpy.typing import ArrayLike

from jaxmhe.storage.atomic import PathLike, replacing

Shapes = Mapping[str, tuple[int, ...] | None]  #: of each array by name; None allows any


class Archive(NamedTuple):
    version: int
    arrays: dict[str, np.ndarray]


def write(path: PathLike, kind: str, version: int, owner: str, arrays: Mapping[str, ArrayLike]) -> None:
    with replacing(path) as stream:
        write_to(stream, kind, version, owner, arrays)


def write_to(
    stream: BinaryIO, kind: str, version: int, owner: str, arrays: Mapping[str, ArrayLike], kin: str = ""
) -> None:
    """`kin` is a looser digest than `owner`. It is the archive's comment, so it is no part of any format."""
    header = {"kind": kind, "format": version, "owner": owner}
    data = {f"data/{name}": array for name, array in arrays.items()}
    with ZipFile(stream, "w") as archive:
        archive.comment = kin.encode()
        for name, array in (header | data).items():
            member = BytesIO()
            np.save(member, np.asarray(array))
            archive.writestr(ZipInfo(f"{name}.npy"), member.getbuffer())


def read(path: PathLike, kind: str, formats: Mapping[int, Shapes], owner: str) -> dict[str, np.ndarray] | None:
    """Read the arrays that the file's format has. The result is None if the file is sound but has another owner."""
    archive = read_with_format(path, kind, formats, owner)
    return None if archive is None else archive.arrays


def read_with_format(
    path: PathLike, kind: str, formats: Mapping[int, Shapes], owner: str, kin: str | None = None
) -> Archive | None:
    """`read`, with the format too. Nothing is unpickled.

    With `kin`, a file of another owner is read too, if it has that looser digest or none.
    """
    damaged = damage_message(path, kind)
    try:
        with Path(path).open("rb") as stream, np.load(stream, allow_pickle=False) as file:
            is_of_kind = str(file["kind"]) == kind
            version = int(file["format"])
            stored_kin = file.zip.comment.decode()
            if stored_kin and len(stored_kin) != len(owner):
                raise ValueError("its end is cut off")
            is_kin = kin is not None and stored_kin in ("", kin)
            is_owned = str(file["owner"]) == owner or is_kin
            names = formats.get(version, {}) if is_of_kind and is_owned else {}
            arrays = {name: np.asarray(file[f"data/{name}"]) for name in names}
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise ValueError(f"Cannot read the {kind} {path}: {error.strerror}.") from None
    except Exception:  # a broken zip fails in many ways, each with its own type
        raise ValueError(damaged) from None

    if is_of_kind and version > max(formats):
        raise ValueError(
            f"The {kind} {path} has format {version}, newer than this jaxmhe's {max(formats)}. Upgrade jaxmhe."
        )
    if not is_of_kind or version not in formats:
        raise ValueError(damaged)
    for name, array in arrays.items():
        if formats[version][name] not in (array.shape, None) or array.dtype.kind not in "fiub":
            raise ValueError(damaged)
    return Archive(version, arrays) if is_owned else None


def damage_message(path: PathLike, kind: str) -> str:
    return f"{path} is damaged, or is not a jaxmhe {kind}. It is left as it is; name another file, or remove it."
