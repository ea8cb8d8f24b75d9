"""`export`: the name of the file decides its form."""

from pathlib import Path

import numpy as np

from jaxmhe.arguments import checks
from jaxmhe.deployment.header import header
from jaxmhe.deployment.programs import programs
from jaxmhe.estimators.base import Estimator, require_estimator
from jaxmhe.storage.atomic import PathLike, replacing


def export(path: PathLike, estimator: Estimator) -> None:
    """Write an estimator as a file that runs without jaxmhe.

    Args:
        path: A name that ends in `.jax` gives `init` and `step` for JAX alone. One that ends in `.h` gives a C99
            header, whose functions are named after the file.
        estimator: For JAX, any. For C, an `InfluenceMHE` or a `LeastSquaresMHE` with a horizon.
    """
    write(Path(path), estimator, [])


def write(path: Path, estimator: Estimator, notes: list[str]) -> None:
    """`notes` say what the measurements and the inputs are."""
    if checks.is_traced(require_estimator(estimator)):
        raise ValueError("export cannot run under jit, vmap or grad. Call it on each estimator.")
    match path.suffix.lower():
        case ".h":
            text = header(path, estimator, notes)
            with replacing(path) as stream:
                stream.write(text.encode("ascii"))
        case ".jax":
            arrays = programs(estimator, notes)
            with replacing(path) as stream:
                np.savez_compressed(stream, **arrays)  # pyright: ignore[reportArgumentType]
        case _:
            raise ValueError(f"The name must end in .h for a C header, or in .jax for JAX; {path.name} does neither.")
