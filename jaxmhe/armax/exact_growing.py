"""The exact estimator with growing memory: one window, which holds the first samples that were measured."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmhe.arguments import checks
from jaxmhe.armax import gaps
from jaxmhe.armax.correction import Correction, ObserverAlgorithm, ObserverMemory, Report
from jaxmhe.armax.design import Design, Pattern, design_size, design_work, regressors, whiten
from jaxmhe.armax.exact_window import ExactSolver, MostLikely
from jaxmhe.armax.gaps import ResidualWindow
from jaxmhe.armax.horizon import check_work_limit
from jaxmhe.armax.observer import Observer, observe
from jaxmhe.armax.unseen import Residual, carry_forward
from jaxmhe.engine import branches, jobs, lanes, loops, trees
from jaxmhe.engine.lengths import Length
from jaxmhe.engine.pieces import Scratch
from jaxmhe.engine.recursion import scan_first
from jaxmhe.estimators.estimate import Estimate
from jaxmhe.estimators.guards import guarded
from jaxmhe.estimators.sample import Record, ScaledSample
from jaxmhe.models.armax import ARMAX

_LEAST_MEMORY = 32
_MOST_MEMORY = 1024
_FORGOTTEN = 1e-8  # Φᵏ below this no longer matters to the estimate


class Progress(NamedTuple):
    """What has happened since the first sample, to which d belongs."""

    power: Float[Array, "state state"]  #: carries d to the present
    seen: Int[Array, ""]  #: how many samples were measured, counted up to one more than are kept
    late_cost: Float[Array, ""]  #: of the samples that came too late to be kept, and of all samples' spreads


class FirstSamples(NamedTuple):
    rows: Float[Array, "kept state"]
    residuals: Float[Array, " kept"]
    progress: Progress


class GrowingExact(ObserverAlgorithm):
    solver: ExactSolver
    kept: int = eqx.field(static=True)

    @property
    def model(self) -> ARMAX:
        return self.solver.model

    def first_memory(self) -> FirstSamples:
        order = self.model.order
        zeros = partial(jnp.zeros, dtype=self.model.dtype)
        progress = Progress(jnp.eye(order, dtype=self.model.dtype), jnp.int32(0), zeros(()))
        return FirstSamples(zeros((self.kept, order)), zeros(self.kept), progress)

    def estimate_deviation(self, own: FirstSamples, residual: Residual) -> tuple[FirstSamples, Correction]:
        progress = own.progress
        is_its_place = residual.observed & (jnp.arange(self.kept, dtype=jnp.int32) == progress.seen)
        rows = jnp.where(is_its_place[:, None], progress.power[:1] / residual.spread, own.rows)
        residuals = jnp.where(is_its_place, residual.value / residual.spread, own.residuals)
        count = progress.seen + residual.observed.astype(jnp.int32)
        first = _fit(self.solver, _design(self.solver, rows, count), residuals)
        progress, correction = self._to_present(progress, (first, residual))
        return FirstSamples(rows, residuals, progress), correction

    def _to_present(self, progress: Progress, sample: tuple[MostLikely, Residual]) -> tuple[Progress, Correction]:
        """Carry d to the present. A late sample that would still have had a say spoils `converged`."""
        first, residual = sample
        power = progress.power
        now = (power * first.deviation[None]).sum(1)
        variance = (jnp.outer(power[0], power[0]) * first.covariance).sum()

        seen = jnp.minimum(progress.seen + residual.observed.astype(jnp.int32), self.kept + 1)
        is_late = residual.observed & (seen > self.kept)
        late_error = jnp.where(is_late, (residual.value - now[0]) / residual.spread, 0)
        late_cost = progress.late_cost - jnp.where(is_late, self.noise.log_prob(late_error), 0)
        late_cost += jnp.where(residual.observed, jnp.log(residual.spread), 0)
        kept_too_few = (seen > self.kept) & (jnp.abs(power).max() > 100 * _FORGOTTEN)
        details = first.report._replace(
            converged=first.report.converged & ~kept_too_few, cost=first.report.cost + late_cost
        )

        progress = Progress(self._next_power(power, seen, residual), seen, late_cost)
        return progress, self.correction(now, Report(variance, details), residual)

    def _next_power(self, power: Array, seen: Int[Array, ""], residual: Residual) -> Float[Array, "state state"]:
        """A prior belongs to the first sample. Without one, d may as well start at the first that is measured."""
        has_begun = (seen > 0) | (self.solver.prior is not None)
        return jnp.where(has_begun, carry_forward(self.model, power, residual), power)

    def filter(self, record: Record, x0: Float[Array, " state"], gaps: bool | None, length: Length) -> Estimate:
        self.check_work_limit(len(record.y) if length is None else int(length))
        return _filter(self, gaps, length, record, x0)

    def check_work_limit(self, samples: int) -> None:
        work = design_work(min(self.kept, samples), self.model.order, solved=True)
        check_work_limit(work, "Growing memory", self.model, 0)

    def prediction_error(self, memory: ObserverMemory) -> "_GrowingError":
        own = memory.own
        return _GrowingError(self.solver, own.rows, own.progress.power, own.progress.seen)


class _GrowingError(NamedTuple):
    solver: ExactSolver
    rows: Float[Array, "kept state"]
    power: Float[Array, "state state"]
    seen: Int[Array, ""]

    def draw(self, key: PRNGKeyArray, count: int) -> Float[Array, "state count"]:
        noise = self.solver.noise.sample(key, (len(self.rows), count))
        fits = lanes.vmap(partial(_fit, self.solver, _design(self.solver, self.rows, self.seen)))(noise)
        return -self.power @ fits.deviation


def _design(solver: ExactSolver, rows: Float[Array, "kept state"], count: Int[Array, ""]) -> Design:
    """Make the design of the first `count` samples."""
    is_used = jnp.arange(len(rows), dtype=count.dtype) < count
    return whiten(jnp.where(is_used[:, None], rows, 0), is_used, solver.noise, solver.prior)


def _fit(solver: ExactSolver, design: Design, residuals: Float[Array, " kept"]) -> MostLikely:
    residuals = jnp.where(design.observed, residuals, 0)
    return solver.most_likely(design, residuals, jnp.ones((), bool), entries=solver.model.order)


@trees.compiled
def _filter(algorithm: GrowingExact, has_gaps: bool | None, length: Length, record: Record, x0: Array) -> Estimate:
    """d changes only while samples are kept, so a long record is `kept` solves and a cheap scan."""
    time = len(record.y)
    order = len(x0)
    numbers = 4 * time * (order + 4) + 6 * design_size(min(algorithm.kept, time), order)
    arguments = checks.in_precision(algorithm, x0.dtype), has_gaps, length, record, x0
    return jobs.job(_filter_guarded, arguments, (), Scratch(numbers, time * order * order))


def _filter_guarded(
    algorithm: GrowingExact, has_gaps: bool | None, length: Length, record: Record, x0: Array
) -> Estimate:
    return guarded(partial(_filter_by_counts, algorithm, has_gaps, length), algorithm.model, record, x0)


def _filter_by_counts(
    algorithm: GrowingExact, has_gaps: bool | None, length: Length, record: Record, x0: Array
) -> Estimate:
    solver = algorithm.solver
    observation = observe(algorithm.model, record, Observer.at(algorithm.model, x0))
    residuals = observation.residuals

    kept = min(algorithm.kept, len(record.y))
    counts = jnp.minimum(record.observed.cumsum(dtype=jnp.int32), kept)
    kept_times = jnp.searchsorted(counts, jnp.arange(1, kept + 1, dtype=jnp.int32)).clip(max=len(record.y) - 1)
    whole = ResidualWindow(residuals, age=jnp.int32(len(record.y)), mismatch=jnp.zeros((), x0.dtype))
    pattern = gaps.pattern(algorithm.model, whole, has_prior=solver.prior is not None)
    rows = regressors(pattern).rows[kept_times]
    kept_residuals = (residuals.value * pattern.weights)[kept_times]

    needed = None if length is None else counts[length - 1] + 1
    problem = solver, rows, kept_residuals, needed
    if has_gaps is None and not isinstance(record, ScaledSample):
        fits = branches.general_or_special(~record.observed.all(), _fits, _fits_without_gaps, *problem)
    else:
        fits = _fits(*problem)

    to_present = jax.checkpoint(partial(GrowingExact._to_present, algorithm))
    _, corrections = loops.scan(to_present, algorithm.first_memory().progress, (trees.at(fits, counts), residuals))
    return algorithm.estimate(
        measured=record.y,
        x=observation.states + corrections.now,
        output=observation.output + corrections.now[:, 0],
        prediction=observation.output + jnp.pad(corrections.next[:-1, 0], (1, 0)),
        report=corrections.report,
    )


def _fits(
    solver: ExactSolver, rows: Float[Array, "kept state"], residuals: Float[Array, " kept"], needed: Length
) -> MostLikely:
    """Fit the first 0, 1, 2, … of the kept samples."""

    def fit(_carry: None, count: Array) -> tuple[None, MostLikely]:
        return None, _fit(solver, _design(solver, rows, count), residuals)

    return scan_first(fit, None, jnp.arange(len(rows) + 1, dtype=jnp.int32), needed)[1]


def _fits_without_gaps(
    solver: ExactSolver, rows: Float[Array, "kept state"], residuals: Float[Array, " kept"], needed: Length
) -> MostLikely:
    """The rows then follow from the model alone, so a batch of runs shares each design."""
    pattern = Pattern.without_gaps(solver.model, jnp.ones(len(rows), bool))
    return _fits(solver, regressors(pattern).rows, residuals, needed)


def memory_length(model: ARMAX) -> int:
    """Find the power of two at which Φᵏ has died out."""
    if checks.is_traced(model.c):
        return _MOST_MEMORY
    transition = np.eye(model.order, k=1)
    transition[: len(model.c) - 1, 0] = -np.asarray(model.c)[1:]
    length = _LEAST_MEMORY
    power = np.linalg.matrix_power(transition, length)
    while length < _MOST_MEMORY and np.abs(power).max() > _FORGOTTEN:
        length *= 2
        power = power @ power
    return length
