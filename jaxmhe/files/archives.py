"""The container of saved states and checkpoints: NumPy's .npz, with a kind, a format and its owner's fingerprint."""

import dataclasses
import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxmhe.atomic import PathLike, replacing


def fingerprint(value: Any) -> str:
    """A digest of numbers and of the public fields around them, which is the same in every release of JAX."""
    digest = hashlib.sha256()

    def add(value: Any) -> None:
        if dataclasses.is_dataclass(value):
            names = [field.name for field in dataclasses.fields(value) if not field.name.startswith("_")]
            add([type(value).__name__, {name: getattr(value, name) for name in names}])
        elif isinstance(value, Mapping):
            add(sorted(value.items()))
        elif isinstance(value, list | tuple):
            digest.update(b"[")
            for item in value:
                add(item)
            digest.update(b"]")
        elif isinstance(value, jax.Array | np.ndarray):
            digest.update(f"{value.size}:".encode() + np.asarray(value, "<f8").tobytes())
        else:
            digest.update(f"{value!r};".encode())

    add(value)
    return digest.hexdigest()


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
        a.shape != shapes[n] or a.dtype.kind not in "fi" for n, a in (arrays or {}).items()
    ):
        raise ValueError(damaged)
    return arrays
