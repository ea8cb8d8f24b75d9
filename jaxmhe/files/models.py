"""Model files: JSON, in format 1 or 2."""

import json
import math
import warnings
from typing import Any

import numpy as np

from jaxmhe.atomic import PathLike, replacing
from jaxmhe.files.description import Description, Output, Source, blaming, entries, read_description
from jaxmhe.models.armax import ARMAX, require_model
from jaxmhe.models.noise import Gaussian, StudentT


def save(path: PathLike, model: ARMAX) -> None:
    """Write `model` as JSON, with every digit."""
    write_model(path, model, None, Output())


def load(path: PathLike) -> ARMAX:
    """Read a model that `save` or `jaxmhe fit` wrote."""
    stored = read_description(path)
    if stored.output != Output():
        give = "np.log(y)" if stored.output.log else f"np.unwrap(y, period={stored.output.wrap:g})"
        warnings.warn(f"The model in {path} describes {give}, so give it that and not y.", stacklevel=2)
    return described(stored)


def write_model(path: PathLike, model: ARMAX, source: Source | None, output: Output) -> None:
    if require_model(model).a.ndim != 1:
        raise ValueError("This holds many models. Pick one with jax.tree.map(lambda a: a[i], models).")
    nu, sigma = float(model.noise.nu), float(model.noise.sigma)
    noise = (
        {"family": "t", "nu": nu if nu < math.inf else "inf"}
        if isinstance(model.noise, StudentT)
        else {"family": "gaussian"}
    )
    beside = entries(source, output)
    content = {"format": beside["format"]} | {
        name: np.asarray(getattr(model, name)).tolist() for name in ("a", "b", "c")
    }
    content |= {
        "noise": noise | {"sigma": sigma},
        "y_offset": float(model.y_offset),
        "u_offset": model.u_offset.tolist(),
    }
    try:
        _model(content)
    except ValueError as error:  # a model made under jit has not been checked yet
        raise ValueError(f"This model could not be loaded again, so it is not saved: {error}") from None
    content |= beside
    lines = [f"  {json.dumps(key)}: {json.dumps(value, ensure_ascii=False)}" for key, value in content.items()]
    with replacing(path) as stream:
        stream.write(("{\n" + ",\n".join(lines) + "\n}\n").encode())


def described(description: Description) -> ARMAX:
    with blaming(description.path):
        return _model(description.content)


def _model(content: dict[str, Any]) -> ARMAX:
    noise = content["noise"]
    if noise["family"] == "t":
        noise = StudentT(math.inf if noise["nu"] == "inf" else noise["nu"], noise["sigma"])
    else:
        noise = Gaussian(noise["sigma"])
    offsets = content.get("y_offset", 0.0), content.get("u_offset")
    return ARMAX(content["a"], None if content["b"] == [] else content["b"], content["c"], noise, *offsets)
