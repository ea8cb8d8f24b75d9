"""The container of saved states and checkpoints: NumPy's .npz, with a kind, a format and its owner's fingerprint."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxmhe.atomic import PathLike, replacing


def write(path: PathLike, kind: str, version: int, owner: str, arrays: Mapping[str, Any]) -> None:
    content: dict[str, Any] = {"kind": kind, "format": version, "owner": owner}
    content |= {f"data/{name}": np.asarray(array) for name, array in arrays.items()}
    with replacing(path) as stream:
        np.savez(stream, **content)


def read(
    path: PathLike, kind: str, version: int, shapes: Mapping[str, tuple[int, ...]], owner: str
) -> dict[str, np.ndarray] | None:
    """The arrays, or None if the file is sound but has another owner. Nothing is unpickled."""
    damaged = f"{path} is damaged, or is not a jaxmhe {kind}. It is left as it is; name another file, or remove it."
    try:
        with Path(path).open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
            found_kind, found_version, found_owner = str(archive["kind"]), int(archive["format"]), str(archive["owner"])
            ours = (found_kind, found_version, found_owner) == (kind, version, owner)
            arrays = {name: archive[f"data/{name}"] for name in shapes} if ours else None
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise ValueError(f"Cannot read the {kind} {path}: {error.strerror}.") from None
    except Exception:  # a broken zip fails in many ways, each with its own type
        raise ValueError(damaged) from None
    if found_kind == kind and found_version > version:
        raise ValueError(
            f"The {kind} {path} has format {found_version}, newer than this jaxmhe's {version}. Upgrade jaxmhe."
        )
    if (found_kind, found_version) != (kind, version) or any(
        a.shape != shapes[n] or a.dtype.kind not in "fiub" for n, a in (arrays or {}).items()
    ):
        raise ValueError(damaged)
    return arrays
