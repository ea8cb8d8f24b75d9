"""Saving and loading models. `description` says what the files hold."""

import json
import math
import warnings

import numpy as np
from jaxtyping import Array

from jaxmhe.estimators.base import Estimator
from jaxmhe.models.armax import ARMAX
from jaxmhe.models.multivariate import MultivariateT
from jaxmhe.models.noise import Gaussian, StudentT
from jaxmhe.models.noise_lists import AnyNoise, Noises, has_joint
from jaxmhe.models.protocol import require_model
from jaxmhe.models.season import Season
from jaxmhe.models.state_space import StateSpace
from jaxmhe.storage import estimators
from jaxmhe.storage.atomic import PathLike, replacing
from jaxmhe.storage.description import (
    ESTIMATOR_FORMAT,
    JOINT_FAMILY,
    SEASON_FORMAT,
    STATE_SPACE_FORMAT,
    STATE_SPACE_KIND,
    Description,
    JsonObject,
    OutputForm,
    Source,
    as_damaged_model_file,
    context_entries,
    read_description,
)


def save(path: PathLike, model: ARMAX | StateSpace | Estimator) -> None:
    """Write a model as JSON, with every digit.

    Args:
        path: The file, which is replaced only once the new one is complete.
        model: One `ARMAX` or `StateSpace` model; or one of the library's estimators, whose tuning is stored too.
    """
    if isinstance(model, Estimator):
        write_model(path, model.model, None, OutputForm(), estimators.entry_of(model))
    else:
        write_model(path, model, None, OutputForm())


def load_estimator(path: PathLike) -> Estimator:
    """Read the estimator of a model file, which `jaxmhe fit` chose or `save` was given.

    Args:
        path: The file.

    Returns:
        The estimator, with its model and its tuning.

    Raises:
        ValueError: As `load` does, and if the file holds only a model.
    """
    description = _read_plain(path)
    if "estimator" not in description.content:
        raise ValueError(f"{path} holds a model and no estimator. Build one, as in KalmanFilter(jaxmhe.load(path)).")
    model = build_model(description)
    with as_damaged_model_file(path):
        return estimators.built(description.content["estimator"], model)


def load(path: PathLike) -> ARMAX | StateSpace:
    """Read a model that `save` or `jaxmhe fit` wrote.

    It warns if the model was fitted with `--log` or `--wrap`, and so does not describe y itself.

    Args:
        path: The file.

    Returns:
        The `ARMAX` or `StateSpace` model.

    Raises:
        ValueError: If the file is missing, damaged, or of a newer format.
    """
    return build_model(_read_plain(path))


def _read_plain(path: PathLike) -> Description:
    description = read_description(path)
    output = description.output
    if output != OutputForm():
        expression = "np.log(y)" if output.log else f"np.unwrap(y, period={output.wrap:g})"
        warnings.warn(f"The model in {path} describes {expression}, so give it that and not y.", stacklevel=3)
    return description


def write_model(
    path: PathLike,
    model: ARMAX | StateSpace,
    source: Source | None,
    output: OutputForm,
    estimator: JsonObject | None = None,
) -> None:
    """Write a model, together with how its log was read, what it describes and which estimator suits it."""
    if require_model(model).code_digest:
        raise ValueError(
            "A model that holds code has no model file. Keep the code that builds it, and store its numbers with "
            "jaxmhe.save_trained(path, model); load_trained(path, like) puts them back."
        )
    context, version = context_entries(source, output)
    if isinstance(model, StateSpace):
        needs_format_4 = model.wrap is not None or has_joint(model.process) or has_joint(model.sensor)
        version = 4 if needs_format_4 else STATE_SPACE_FORMAT
        entries = _state_space_entries(model)
    else:
        entries = _armax_entries(model)
        if model.season is not None:
            version = SEASON_FORMAT
            entries["season"] = [_as_json(profile) for profile in model.season.profiles]
    entries |= {"y_offset": _as_json(model.y_offset), "u_offset": _as_json(model.u_offset)}
    try:
        _model_from(entries)
    except ValueError as error:  # a model made under jit has not been checked yet
        raise ValueError(f"This model could not be loaded again, so it is not saved: {error}") from None

    if estimator is not None:
        version = ESTIMATOR_FORMAT
        context["estimator"] = estimator
    content = {"format": version} | entries | context
    lines = [f"  {json.dumps(key)}: {json.dumps(value, ensure_ascii=False)}" for key, value in content.items()]
    text = "{\n" + ",\n".join(lines) + "\n}\n"  # one entry to a line, where an indent would give one number
    with replacing(path) as stream:
        stream.write(text.encode())


def build_model(description: Description) -> ARMAX | StateSpace:
    """Build the model that a file describes, and report a bad value as a fault of that file."""
    with as_damaged_model_file(description.path):
        return _model_from(description.content)


def _armax_entries(model: ARMAX) -> JsonObject:
    _require_one_model(model.a, ndim=1)
    return {"a": _as_json(model.a), "b": _as_json(model.b), "c": _as_json(model.c), "noise": _noise_entry(model.noise)}


def _state_space_entries(model: StateSpace) -> JsonObject:
    _require_one_model(model.a, ndim=2)
    entries = {
        "kind": STATE_SPACE_KIND,
        "a": _as_json(model.a),
        "b": _as_json(model.b) if model.inputs else None,
        "c": _as_json(model.c),
        "d": _as_json(model.d) if model.inputs else None,
        "g": _as_json(model.g),
        "process": _noises_entry(model.process),
        "sensor": _noises_entry(model.sensor),
    }
    if model.dt is not None:
        entries["dt"] = _as_json(model.dt)
    if model.wrap is not None:
        entries["wrap"] = list(model.wrap)
    return entries


def _require_one_model(a: Array, ndim: int) -> None:
    if a.ndim != ndim:
        raise ValueError("This holds many models. Pick one with jax.tree.map(lambda a: a[i], models).")


def _as_json(array: Array | None) -> float | list | None:
    return np.asarray(array).tolist()


def _noises_entry(noises: Noises) -> JsonObject | list[JsonObject]:
    if isinstance(noises, tuple):
        return [_noise_entry(noise) for noise in noises]
    return _noise_entry(noises)


def _noise_entry(noise: AnyNoise) -> JsonObject:
    if isinstance(noise, Gaussian):
        return {"family": "gaussian", "sigma": float(noise.sigma)}
    nu = float(noise.nu) if noise.nu < math.inf else "inf"  # JSON has no infinite number
    if isinstance(noise, MultivariateT):
        return {"family": JOINT_FAMILY, "nu": nu, "scale": _as_json(noise.scale)}
    return {"family": "t", "nu": nu, "sigma": float(noise.sigma)}


def _model_from(entries: JsonObject) -> ARMAX | StateSpace:
    y_offset = entries.get("y_offset", 0.0)
    u_offset = entries.get("u_offset")
    if "kind" not in entries:
        b = None if entries["b"] == [] else entries["b"]
        noise = _noise_from(entries["noise"])
        season = Season(entries["season"]) if "season" in entries else None
        return ARMAX(entries["a"], b, entries["c"], noise, y_offset, u_offset, season)  # pyright: ignore[reportArgumentType]
    return StateSpace(
        entries["a"],
        entries["b"],
        entries["c"],
        entries.get("d"),
        process=_noises_from(entries["process"]),
        sensor=_noises_from(entries["sensor"]),
        g=entries.get("g"),
        y_offset=y_offset,
        u_offset=0.0 if u_offset is None else u_offset,
        dt=entries.get("dt"),
        wrap=entries.get("wrap"),
    )


def _noises_from(entry: JsonObject | list[JsonObject]) -> AnyNoise | list[AnyNoise]:
    if isinstance(entry, list):
        return [_noise_from(item) for item in entry]
    return _noise_from(entry)


def _noise_from(entry: JsonObject) -> AnyNoise:
    if entry["family"] == "gaussian":
        return Gaussian(entry["sigma"])
    nu = math.inf if entry["nu"] == "inf" else entry["nu"]
    return MultivariateT(nu, entry["scale"]) if entry["family"] == JOINT_FAMILY else StudentT(nu, entry["sigma"])
