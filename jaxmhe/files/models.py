"""Model files: JSON, format 1."""

import json
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxmhe.atomic import PathLike, replacing
from jaxmhe.models.armax import ARMAX, require_model
from jaxmhe.models.noise import Gaussian, StudentT

FORMAT = 1
_MAX_BYTES = 10**7
_KEYS = {"format", "a", "b", "c", "noise", "y_offset", "u_offset", "source"}


class Source(NamedTuple):
    """The columns and sample time of the log that a model was fitted to."""

    y: str | None = None
    u: tuple[str, ...] = ()
    time: str | None = None
    sample_time: float | None = None


def save(path: PathLike, model: ARMAX) -> None:
    """Write `model` as JSON, with every digit."""
    write_model(path, model, None)


def load(path: PathLike) -> ARMAX:
    """Read a model that `save` or `jaxmhe fit` wrote."""
    return read_model(path)[0]


def write_model(path: PathLike, model: ARMAX, source: Source | None) -> None:
    if require_model(model).a.ndim != 1:
        raise ValueError("This holds many models. Pick one with jax.tree.map(lambda a: a[i], models).")
    nu, sigma = float(model.noise.nu), float(model.noise.sigma)
    noise = (
        {"family": "t", "nu": nu if nu < math.inf else "inf"}
        if isinstance(model.noise, StudentT)
        else {"family": "gaussian"}
    )
    content = {"format": FORMAT} | {name: np.asarray(getattr(model, name)).tolist() for name in ("a", "b", "c")}
    content |= {
        "noise": noise | {"sigma": sigma},
        "y_offset": float(model.y_offset),
        "u_offset": model.u_offset.tolist(),
    }
    try:
        _model(content)
    except ValueError as error:  # a model made under jit has not been checked yet
        raise ValueError(f"This model could not be loaded again, so it is not saved: {error}") from None
    content |= {} if source is None else {"source": source._asdict()}
    lines = [f"  {json.dumps(key)}: {json.dumps(value, ensure_ascii=False)}" for key, value in content.items()]
    with replacing(path) as stream:
        stream.write(("{\n" + ",\n".join(lines) + "\n}\n").encode())


def read_model(path: PathLike) -> tuple[ARMAX, Source]:
    try:
        with Path(path).open("rb") as stream:
            content = json.loads(stream.read(_MAX_BYTES))
    except OSError as error:
        raise ValueError(f"Cannot read the model file {path}: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise ValueError(f"The model file {path} is damaged or is not JSON ({error}). Fit or save it again.") from None
    version = content.get("format") if isinstance(content, dict) else None
    if isinstance(version, bool) or not isinstance(version, int | float) or not version >= 1:
        raise ValueError(f'{path} is not a jaxmhe model file: it has no "format" number. Make one with jaxmhe fit.')
    if version > FORMAT:
        raise ValueError(
            f"The model file {path} has format {version}, newer than this jaxmhe's {FORMAT}. Upgrade jaxmhe."
        )
    try:
        return _model(content), _source(content.get("source", {}))
    except (KeyError, TypeError, ValueError) as error:
        cause = f"it has no entry {error}." if isinstance(error, KeyError) else error
        raise ValueError(f"The model file {path} is damaged: {cause} Correct it, or fit it again.") from None


def _model(content: dict[str, Any]) -> ARMAX:
    if unknown := sorted(content.keys() - _KEYS):
        raise ValueError(f"it has the unknown entry {unknown[0]!r}.")
    noise = content["noise"]
    if not isinstance(noise, dict) or noise["family"] not in ("t", "gaussian"):
        raise ValueError('"noise" needs a "family" of "t" or "gaussian".')
    if noise["family"] == "t":
        noise = StudentT(math.inf if noise["nu"] == "inf" else noise["nu"], noise["sigma"])
    else:
        noise = Gaussian(noise["sigma"])
    offsets = content.get("y_offset", 0.0), content.get("u_offset")
    return ARMAX(content["a"], None if content["b"] == [] else content["b"], content["c"], noise, *offsets)


def _source(content: Any) -> Source:
    source = Source(**content)
    names = [name for name in (source.y, source.time) if name is not None]
    if not isinstance(source.u, list | tuple) or not all(isinstance(name, str) for name in (*names, *source.u)):
        raise ValueError('the columns in "source" must be text.')
    if source.sample_time is not None and not 0 < source.sample_time < math.inf:
        raise ValueError('"sample_time" must be a positive number.')
    return source._replace(u=tuple(source.u))
