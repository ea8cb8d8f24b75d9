"""`jaxmhe study --sweep`: the estimators at each value of one setting."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping
from operator import attrgetter
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

import jaxmhe
from jaxmhe.arguments import limits
from jaxmhe.cli.options import Method, Tuning

if TYPE_CHECKING:
    from jaxmhe.models.noise_lists import AnyNoise, Noises
    from jaxmhe.models.protocol import Model

_NOISE_SETTINGS = ("sigma", "nu")
_SETTINGS = (*_NOISE_SETTINGS, "horizon", "prior")
_MAX_VALUES = 1000
_INDEPENDENT_OF = {"horizon": (Method.KALMAN, Method.FAULT_TOLERANT), "nu": (Method.KALMAN, Method.LEAST_SQUARES)}


class SweptSetting(NamedTuple):
    name: str
    values: list[float]


def parse(text: str, tuning: Tuning) -> SweptSetting:
    """Parse NAME=a,b,c, or NAME=LOW:HIGH:COUNT for values in equal ratios."""
    name, _, value_text = (part.strip() for part in text.partition("="))
    if name not in _SETTINGS:
        raise ValueError(f"--sweep varies one of {', '.join(_SETTINGS)}, as in --sweep sigma=0.5,1,2; not {name!r}.")
    if getattr(tuning, name, None) is not None or (name == "horizon" and tuning.growing):
        raise ValueError(f"--sweep sets the {name}, and so does another flag. Leave one of them out.")
    is_range = ":" in value_text
    try:
        values = _parse_range(value_text) if is_range else _parse_numbers(value_text, allow_infinity=name == "nu")
    except ValueError:
        raise ValueError(
            f"--sweep takes positive numbers, as in {name}=1,2,5 or {name}=1:100:9; not {value_text!r}."
        ) from None
    limits.count(len(values), "The number of values in --sweep", 1, _MAX_VALUES)
    if name == "horizon":
        values = [_horizon(value, may_round=is_range) for value in values]
    return SweptSetting(name, list(dict.fromkeys(values)))


def run_sweep(
    setting: SweptSetting,
    build_estimator: Callable[[Method, Model, Tuning], jaxmhe.Estimator],
    true_model: Model,
    methods: list[Method],
    tuning: Tuning,
    study_options: Mapping[str, Any],
) -> jaxmhe.Sweep:
    """Run the study. The data stay the model's; it is the estimators' setting that varies."""
    name = setting.name
    independent = [method for method in methods if method in _INDEPENDENT_OF.get(name, ())]
    dependent = [method for method in methods if method not in independent]
    if not dependent:
        raise ValueError(f"None of these methods depends on {name}. Choose another --method, or another --sweep.")

    def build_all(chosen: list[Method], model: Model, tuning: Tuning) -> dict[str, jaxmhe.Estimator]:
        return {str(method): build_estimator(method, model, tuning) for method in chosen}

    def build_at(value: float) -> dict[str, jaxmhe.Estimator]:
        if name in _NOISE_SETTINGS:
            return build_all(dependent, _with_sensor_noise(true_model, name, value), tuning)
        return build_all(dependent, true_model, dataclasses.replace(tuning, **{name: value}))

    fixed = build_all(independent, true_model, tuning)
    return jaxmhe.sweep(true_model, build_at, {name: setting.values}, fixed=fixed, **study_options)


def _parse_numbers(text: str, allow_infinity: bool = False) -> list[float]:
    values = [float(part) for part in text.split(",")]
    for value in values:
        if not value > 0 or (math.isinf(value) and not allow_infinity):
            raise ValueError(f"{value} is not a positive number.")
    return values


def _parse_range(text: str) -> list[float]:
    low, high, count = _parse_numbers(text.replace(":", ","))
    count = min(int(count), _MAX_VALUES + 1)  # one too many is refused as well as a billion
    return [float(f"{value:.4g}") for value in np.geomspace(low, high, count)]


def _horizon(value: float, may_round: bool) -> int:
    horizon = round(value) if may_round or value.is_integer() else value
    return limits.count(horizon, "A horizon in --sweep", 1, limits.MAX_HORIZON)


def _with_sensor_noise(model: Model, name: str, value: float) -> Model:
    """Set ν or σ of the noise of every sensor."""
    import equinox as eqx

    def with_value(noise: AnyNoise) -> AnyNoise:
        if isinstance(noise, jaxmhe.MultivariateT):
            if name == "sigma":
                raise ValueError("This model's sensors have a scale matrix, and no one sigma. Sweep nu instead.")
            return jaxmhe.MultivariateT(value, noise.scale)
        parameters = {"nu": noise.nu, "sigma": noise.sigma, name: value}
        return jaxmhe.StudentT(**parameters)

    def with_values(noises: Noises) -> Noises:
        if isinstance(noises, tuple):
            return tuple(with_value(noise) for noise in noises)
        return with_value(noises)

    field = "noise" if model.is_innovation_form else "sensor"
    return eqx.tree_at(attrgetter(field), model, replace_fn=with_values)
