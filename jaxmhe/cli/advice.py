"""What `filter` tells its user about an ARMAX estimator and its log, for a whole file and for a stream alike."""

from __future__ import annotations

from collections import deque

import numpy as np
from numpy.typing import ArrayLike

import jaxmhe
from jaxmhe.cli.console import say
from jaxmhe.cli.options import Method
from jaxmhe.screening.absurd import absurd
from jaxmhe.screening.marks import Marks
from jaxmhe.screening.spikes import plain_spikes

STARTS_FAR_AWAY = "The log starts far from its operating point, so the filter starts from the first sample."
BIASING_SPIKE_RATE = 0.01  # above it, a fit that keeps the spikes is biased
_CHANCE_SPIKE_RATE = 1e-4  # a long log's noise alone looks like so many spikes
_FIRST_SAMPLES = 3  # that show whether the start is poor
_REVIEWED = 100  # the latest samples of a stream that are looked at together


def screen_spikes(y: np.ndarray) -> Marks:
    """Mark the plain spikes, or none if there are no more than chance gives."""
    spikes = plain_spikes(y)
    if spikes.mean() > _CHANCE_SPIKE_RATE or absurd(y).any():
        return spikes
    return np.zeros_like(spikes)


def saturated(model: jaxmhe.ARMAX, residuals: ArrayLike, scale: ArrayLike | None = None) -> Marks:
    """For each measurement, whether it is well past the peak of ψ, where the model's noise puts under 5% of them."""
    residuals = np.atleast_1d(np.divide(residuals, 1 if scale is None else scale))
    sizes = np.abs(residuals[~np.isnan(residuals)])
    nu = float(model.noise.nu)
    if np.isinf(nu):
        return np.zeros(len(sizes), bool)
    from scipy.special import stdtrit

    return sizes > float(model.noise.sigma) * max(nu**0.5, stdtrit(nu, 0.975))


def starts_saturated(marks: Marks) -> bool:
    return len(marks) > 0 and bool(marks[:_FIRST_SAMPLES].mean() > 0.5)


def warn_of_spikes(spikes: Marks, method: str) -> bool:
    """Each of these gives whether it has warned."""
    if not spikes.any() or method == Method.FAULT_TOLERANT:
        return False
    say(
        f"This log has {spikes.sum():,} plain spike(s), and the {method} estimate will repeat each a sample later. "
        "Use `jaxmhe clean`, or --method fault-tolerant."
    )
    return True


def warn_of_saturation(marks: Marks) -> bool:
    if not len(marks) or marks.mean() <= 0.5:
        return False
    say(
        f"Warning: {marks.mean():.0%} of the residuals are saturated, so the influence estimate ignores them. "
        "Use --method exact; if the start is far from the operating point, add --settled; or fit the model again."
    )
    return True


def warn_of_start(marks: Marks) -> bool:
    if not starts_saturated(marks):
        return False
    say(
        "Warning: the first residuals are mostly saturated, so the first estimates are poor. "
        "Add --settled to start from the first sample, or use --method exact."
    )
    return True


def warn_if_unconverged(converged: ArrayLike, method: str) -> bool:
    failed = ~np.asarray(converged)
    if not failed.any():
        return False
    remedy = "Try a longer --horizon, or a --prior." if method == Method.EXACT else "Check the model and the gaps."
    say(f"Warning: {failed.sum()} of {len(failed)} windows did not converge. {remedy}")
    return True


class StreamAdvice:
    """Looks back over a stream now and then, and gives each warning at most once."""

    def __init__(self, model: jaxmhe.ARMAX, method: str, may_start_badly: bool) -> None:
        self._model = model
        self._method = method
        self._recent: deque[tuple[float, float, bool]] = deque(maxlen=_REVIEWED)
        self._samples = 0
        self._open = {"spikes", "convergence"}
        if method == Method.INFLUENCE:
            self._open |= {"saturation", "start"} if may_start_badly else {"saturation"}

    def take(self, y: float, estimate: jaxmhe.Estimate, scale: float | None) -> None:
        self._recent.append((y, float(estimate.residual) / (scale or 1), bool(estimate.converged)))
        self._samples += 1
        if "start" in self._open:
            marks = saturated(self._model, [residual for _, residual, _ in self._recent])
            if len(marks) >= _FIRST_SAMPLES:
                warn_of_start(marks)
                self._open.remove("start")
        if self._samples % (_REVIEWED // 2) == 0:
            self.review()

    def review(self) -> None:
        if len(self._recent) < _REVIEWED // 5:
            return
        y, residuals, converged = np.transpose(self._recent)
        warnings = {
            "spikes": lambda: np.isfinite(y).any() and warn_of_spikes(plain_spikes(y), self._method),
            "saturation": lambda: warn_of_saturation(saturated(self._model, residuals)),
            "convergence": lambda: warn_if_unconverged(converged > 0, self._method),
        }
        self._open -= {name for name, warn in warnings.items() if name in self._open and warn()}
