"""Learning the fault-tolerant filter's rates and fault scale from its own likelihood."""

import warnings
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmhe.arguments import checks
from jaxmhe.arguments.checks import Numbers
from jaxmhe.armax.fault_tolerant import FaultTolerantFilter
from jaxmhe.engine import host
from jaxmhe.learning import constraints, optimise
from jaxmhe.learning.records import Records, gather
from jaxmhe.learning.screened import RecordMarks, ScreenedRecords, screen
from jaxmhe.models.armax import ARMAX, require_armax

_RATE = constraints.ClosedInterval(1e-6, 0.45)  # no rate is learned as 0, which would rule a fault out for good
_MAX_BURST_RATE = 0.9
_MIN_FAULT_SCALE = 8.0  # in σ; smaller faults are the t noise's own tail
# Free numbers for the spike rate, the jump rate, the fault scale and the burst rate.
_STARTS = ((0.2, 0.1, 1.0, 0.5), (0.2, 0.1, 3.0, 0.5), (0.2, 0.1, 5.0, 0.5))


class _FaultFit(NamedTuple):
    estimator: FaultTolerantFilter
    has_bursts: Bool[Array, ""]  #: whether the data supports a burst rate above the spike rate
    converged: Bool[Array, ""]


def fit_faults(model: ARMAX, y: Numbers, u: Numbers | None = None) -> FaultTolerantFilter:
    """Fit the rates and the fault scale of a `FaultTolerantFilter` by maximum likelihood.

    Args:
        model: The plant and its noise, which stay as they are.
        y: The measurements, as for `fit`.
        u: The inputs, as for `fit`.

    Returns:
        The filter for `model`. Its `burst_rate` equals its `spike_rate` unless the data shows that spikes come in
            bursts. It has a `resolution` if the data is concrete and comes from a coarse sensor.
    """
    require_armax(model, "fit_faults", "Use fit_noise, whose ν and σ describe the faults, and StateSpaceMHE.")
    if checks.is_traced(model, y, u):
        records, _ = gather(y, u, model.inputs)
        return _fit_filter(model, records, None).estimator
    with host.working():
        records, _ = gather(y, u, model.inputs)
        screened = screen(records)
        result = _fit_filter(model, screened.records, _coarse_resolution(model, screened))
    if not result.converged:
        warnings.warn("The fit of the fault rates did not converge; they may be poor.", RuntimeWarning, stacklevel=2)
    return jax.device_put(jax.tree.map(np.asarray, result.estimator))


def probable_spikes(model: ARMAX, screened: ScreenedRecords) -> RecordMarks:
    """Mark the samples that the likeliest fault-tolerant filter for `model` takes for spikes, and no habit explains."""
    records = screened.records
    estimator = _fit_filter(model, records, _coarse_resolution(model, screened)).estimator
    probability = _filtered_field(estimator, records, "revised_spike_probability")
    return screened.unexplained(np.asarray((probability > 0.5) & records.observed))


def _fit_filter(model: ARMAX, records: Records, resolution: np.float64 | None) -> _FaultFit:
    result = _maximise_likelihood(model, records, resolution)
    # The rate is copied outside the compiled search, where two uses of one formula may round differently.
    burst_rate = host.either(result.has_bursts, result.estimator.burst_rate, result.estimator.spike_rate)
    return eqx.tree_at(lambda result: result.estimator.burst_rate, result, burst_rate)


def _coarse_resolution(model: ARMAX, screened: ScreenedRecords) -> np.float64 | None:
    """The sensor's step, if it can be seen and is larger than σ."""
    step = max(habits.resolution for habits in screened.habits)
    return np.float64(step) if step > model.noise.sigma else None


@host.compiled_if_traced
def _maximise_likelihood(model: ARMAX, records: Records, resolution: np.float64 | None) -> _FaultFit:
    xp = host.namespace(model, records)
    dtype = records.y.dtype
    model = checks.in_precision(model, dtype)
    scale_constraint = constraints.AtLeast(_MIN_FAULT_SCALE * xp.asarray(model.noise.sigma))

    def estimator_at(point: Float[Array, " 4"]) -> FaultTolerantFilter:
        spike_rate, jump_rate = _RATE.constrain(point[:2])
        fault_scale = scale_constraint.constrain(point[2])
        burst_rate = constraints.ClosedInterval(spike_rate, _MAX_BURST_RATE - spike_rate).constrain(point[3])
        return FaultTolerantFilter(
            model, spike_rate, jump_rate, fault_scale, burst_rate=burst_rate, resolution=resolution
        )

    def log_likelihood(point: Float[Array, " 4"]) -> Float[Array, ""]:
        log_densities = _filtered_field(estimator_at(point), records, "log_density")
        return xp.where(records.valid, log_densities, 0).sum()

    starts = xp.asarray(_STARTS, dtype)
    best_start = starts[host.each(log_likelihood, starts).argmax()]
    optimum = optimise.maximise(partial(host.slope, log_likelihood), best_start, records.y.size)

    # A burst rate that the data hardly supports would make the filter slow to accept a real change.
    without_bursts = xp.pad(optimum.point[:3], (0, 1))
    has_bursts = optimum.value - log_likelihood(without_bursts) > 2 * xp.log(records.observed.sum(dtype=dtype))
    return _FaultFit(estimator_at(optimum.point), has_bursts, optimum.converged)


def _filtered_field(estimator: FaultTolerantFilter, records: Records, name: str) -> Float[Array, "record time"]:
    """Filter each record, and keep one field. Concrete records go through the program that a user's `filter` has."""
    if checks.is_traced(estimator, records):
        return getattr(jax.vmap(estimator.filter)(records.y, records.u), name)
    estimates = (estimator.filter(y, u) for y, u in zip(records.y, records.u, strict=True))
    return np.stack([np.asarray(getattr(estimate, name)) for estimate in estimates])  # pyright: ignore[reportReturnType]
