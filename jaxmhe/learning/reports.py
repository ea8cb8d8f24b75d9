"""What a fit's summary says of a linear model: each input's gain, delay and time constants, in the user's units."""

import math
from collections.abc import Sequence
from datetime import timedelta
from typing import NamedTuple

import numpy as np

from jaxmhe.arguments import checks
from jaxmhe.arguments.checks import Numbers
from jaxmhe.models.protocol import Model
from jaxmhe.models.response import LinearSystem
from jaxmhe.models.step_response import StepResponse, is_unstable

_TIME_UNITS = (("d", 86_400, 2), ("h", 3600, 2), ("min", 60, 2), ("s", 1, 0.1), ("ms", 1e-3, 0.1), ("µs", 1e-6, 0))


class Labels(NamedTuple):
    """What a log knows, and a model does not."""

    sample_time: float | timedelta | None = None
    outputs: Sequence[str] | None = None
    inputs: Sequence[str] | None = None

    def checked(self) -> "Labels":
        step = self.sample_time
        if step is None or (isinstance(step, timedelta) and step > timedelta(0)):
            return self
        if isinstance(step, timedelta) or not checks.scalar(checks.numbers(step, "sample_time"), "sample_time") > 0:
            raise ValueError(f"sample_time must be a positive number or timedelta, not {step!r}.")
        return self._replace(sample_time=float(step))

    def output_names(self, count: int) -> Sequence[str]:
        return _names(self.outputs, "y", count)

    def input_names(self, count: int) -> Sequence[str]:
        return _names(self.inputs, "u", count)

    def unit_for(self, samples: float) -> tuple[str, float]:
        """Choose a unit for a span of time, and give one sample's length in it. A plain number has no named unit."""
        if self.sample_time is None:
            return "samples", 1.0
        if not isinstance(self.sample_time, timedelta):
            return "", self.sample_time
        seconds = self.sample_time / timedelta(seconds=1)
        return next((unit, seconds / size) for unit, size, least in _TIME_UNITS if samples * seconds >= least * size)

    def duration(self, samples: float) -> str:
        unit, step = self.unit_for(samples)
        text = f"{_rounded(samples * step)} {unit}".strip()
        return {"1 samples": "1 sample", "0 µs": "0"}.get(text, text)


def fit_line(one_step: float, free_run: float) -> str:
    return f"one-step fit {one_step:.1f}%, free-run fit {free_run:.1f}% (100% is exact, 0% is the mean)"


def free_run_doubts(model: Model, fits: Numbers) -> list[str]:
    if not model.inputs or not np.min(fits) < 0:
        return []
    return ["A free run is worse than the mean, so doubt the gains: an input may be missing, or the plant may drift."]


def instability(model: Model, samples: int) -> list[str]:
    """Say if the model is clearly unstable."""
    radius = LinearSystem.of(model).radius
    if not is_unstable(radius, samples):
        return []
    return [
        f"The model is unstable: it has a pole of size {radius:.6g}, so a free run or a far forecast grows without "
        "limit. If the plant is stable, try another order, or a longer record."
    ]


def season_lines(model: Model, labels: Labels) -> list[str]:
    if model.season is None:
        return []
    lines = []
    for profile in map(np.asarray, model.season.profiles):
        in_time = "" if labels.sample_time is None else f" ({labels.duration(len(profile))})"
        lines.append(f"season: period {len(profile):,}{in_time}, from {profile.min():+.4g} to {profile.max():+.4g}")
    return [*lines, "Of what the season leaves:"]


def response_lines(model: Model, labels: Labels, samples: int) -> list[str]:
    """Describe the step response from each input to each output, for a model that is fitted to so many samples."""
    system = LinearSystem.of(model)
    lines = []
    for i, output in enumerate(labels.output_names(len(system.c))):
        for j, name in enumerate(labels.input_names(model.inputs)):
            response = StepResponse.of(system.path(i, j), samples, is_exact=model.is_innovation_form)
            lines.append(f"{name} → {output}: {_described(response, labels)}")
    return ["", *lines] if lines else []


def _described(response: StepResponse, labels: Labels) -> str:
    if response.delay is None:
        return "no effect"
    if math.isinf(response.gain):
        gain = "unstable, so no gain"
    elif math.isnan(response.gain):
        gain = f"integrates, by {response.slope:.4g} in each sample"
    else:
        gain = f"gain {response.gain:.4g}"
    parts = [gain, f"delay {labels.duration(response.delay)}"]
    if response.rise is not None:
        parts.append(f"time constant about {labels.duration(response.rise)}")
    if response.lags:
        lags = [_lag(pole, labels) for pole in response.lags]
        parts.append(f"time constant{'s' if len(lags) > 1 else ''} {' and '.join(lags)}")
    return ", ".join(parts)


def _lag(pole: complex, labels: Labels) -> str:
    decay = labels.duration(-1 / math.log(abs(pole)))
    angle = abs(np.angle(pole))
    rings = angle > -math.log(abs(pole)) / 2  # else it has all but died within a quarter of a cycle
    return f"{decay} (ringing with a period of {labels.duration(2 * math.pi / angle)})" if rings else decay


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _names(given: Sequence[str] | None, letter: str, count: int) -> Sequence[str]:
    if given is None:
        return [letter] if count == 1 else [f"{letter}{number + 1}" for number in range(count)]
    names = [given] if isinstance(given, str) else given
    if len(names) != count:
        raise ValueError(f"There are {len(names)} name(s) for the {count} column(s) of {letter}.")
    return names
