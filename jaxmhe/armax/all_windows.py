"""The whole-record form of a moving horizon.

Residuals do not depend on estimates. So the observer runs first, and then all windows of all runs are separate
problems. All full windows share one design, and so do the k-th windows of all runs. Only windows near a gap or with
scales need their own.
"""

from functools import partial
from typing import NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxmhe.arguments import checks
from jaxmhe.armax import delay, gaps, observer, unseen
from jaxmhe.armax.correction import Correction, Report
from jaxmhe.armax.design import design_size
from jaxmhe.armax.gaps import ResidualWindow
from jaxmhe.armax.observer import Observer
from jaxmhe.armax.unseen import Residual
from jaxmhe.armax.window import Solved, WindowSolver, solve_window, with_spare_states
from jaxmhe.engine import branches, host, platform, sliding, trees
from jaxmhe.engine.lengths import Length
from jaxmhe.engine.pieces import Scratch
from jaxmhe.engine.stretches import Size, in_stretches
from jaxmhe.estimators.estimate import Estimate
from jaxmhe.estimators.guards import guarded
from jaxmhe.estimators.sample import Record, Sample, ScaledSample, Window
from jaxmhe.models.armax import ARMAX

_SHORTEST_TABLE = 128  # a longer horizon is cut to a short record, in steps that spare most compilations
_SHORT_RECORD = 10**4  # it takes far longer to compile for than to filter


class Horizon(Protocol):
    """What is used here of a `MovingHorizon`."""

    @property
    def solver(self) -> WindowSolver: ...
    @property
    def horizon(self) -> int: ...
    def correction(self, deviation: Array, report: Report, residual: Residual) -> Correction: ...
    def estimate(self, measured: Array, x: Array, output: Array, prediction: Array, report: Report) -> Estimate: ...


def filter_all_windows(
    algorithm: Horizon, record: Record, x0: Float[Array, " state"], gaps: bool | None, length: Length
) -> Estimate:
    algorithm = checks.in_precision(algorithm, x0.dtype)
    if checks.is_traced(record, x0):
        return _filter_unchecked(algorithm, record, x0, gaps)
    if length is not None and int(length) <= _SHORT_RECORD:
        algorithm = eqx.tree_at(lambda algorithm: algorithm.solver.model, algorithm, _padded(algorithm.solver.model))
    return _filter(algorithm, record, x0, bool(gaps) or isinstance(record, ScaledSample), length)


def _padded(model: ARMAX) -> ARMAX:
    """Append zeros to the shorter polynomials, so that models of one order share a program."""

    def padded(polynomial: Array | None, order: int) -> Array | None:
        if polynomial is None:
            return None
        widths = [(0, 0)] * (polynomial.ndim - 1) + [(0, order + 1 - polynomial.shape[-1])]
        return host.elementwise(lambda xp, polynomial: xp.pad(polynomial, widths), polynomial)

    core = delay.core_order(model)
    polynomials = padded(model.a, core), padded(model.b, model.order), padded(model.c, core)
    return eqx.tree_at(lambda model: (model.a, model.b, model.c), model, polynomials, is_leaf=lambda leaf: leaf is None)


@trees.compiled
def _filter_unchecked(algorithm: Horizon, record: Record, x0: Array, gaps: bool | None) -> Estimate:
    def general(algorithm: Horizon, record: Record, x0: Array) -> Estimate:
        return guarded(partial(_filter, algorithm, gaps=True), algorithm.solver.model, record, x0)

    if isinstance(record, ScaledSample):
        return general(algorithm, record, x0)
    if gaps is None and not algorithm.solver.is_linear:
        gaps = True  # solving costs far more than looking for gaps
    return branches.by_gaps(
        gaps,
        lambda algorithm, y, u, x0: general(algorithm, Sample(y, u), x0),
        lambda algorithm, y, u, x0: _filter(algorithm, Sample(y, u), x0, gaps=False),
        algorithm,
        record.y,
        record.u,
        x0,
    )


class _Handover(NamedTuple):
    """What one stretch of a record hands the next."""

    observer: Observer
    last_window: ResidualWindow
    last_unseen: Float[Array, " core"]  #: P Hᵀ at its last sample, with the traces that the window ignores
    samples_left: Int[Array, ""]


class _Corrections(NamedTuple):
    """Of each window. They are apart, so that those which nobody reads are not computed."""

    state: Float[Array, "window state"]
    output: Float[Array, " window"]
    next_output: Float[Array, " window"]
    report: Report


def _filter(algorithm: Horizon, record: Record, x0: Array, gaps: bool, length: Length = None) -> Estimate:
    solver = algorithm.solver
    order = len(x0)
    spare = solver.spare_states
    is_scaled = isinstance(record, ScaledSample)

    horizon = algorithm.horizon
    if not spare:
        horizon = min(horizon, len(record.y))
        if length is not None:
            horizon = min(horizon, max(_SHORTEST_TABLE, 2 ** int(length).bit_length()))
    shares_designs = not is_scaled
    for_one_design = design_size(horizon - spare, order - spare) + (4 * horizon if spare else 0)
    for_designs = for_one_design * (horizon - spare + 1 if shares_designs else 1)
    what = f"A horizon of {horizon:,} with {order} states"
    platform.require_room(for_designs / 3 * x0.dtype.itemsize, what, "Lower horizon, or use the Kalman filter.")

    is_convolution = solver.is_linear and not gaps and not spare
    size = Size(for_designs, order + 3 if is_convolution else 10 * order + 28, max(horizon, order), is_convolution)
    samples = np.int32(len(record.y)) if length is None else length
    handover = _first_handover(x0, delay.core_order(solver.model), horizon, samples)
    return in_stretches(_RecordFilter(horizon, for_one_design, gaps, shares_designs), size, algorithm, handover, record)


def _first_handover(x0: Float[Array, " state"], core: int, horizon: int, samples: PyTree) -> _Handover:
    """NumPy makes it without compiling."""

    def zeros(shape: tuple[int, ...], dtype: DTypeLike = x0.dtype) -> PyTree:
        return np.zeros(shape, dtype)

    nothing = Residual(*Window.empty((horizon,), x0.dtype), zeros((horizon, core)))  # pyright: ignore[reportArgumentType]
    window = ResidualWindow(nothing, age=zeros((), dtype=np.int32), mismatch=zeros(()))
    return _Handover(Observer(x0, zeros((core, core))), window, zeros((core,)), samples)


class _RecordFilter(NamedTuple):
    horizon: int
    design_numbers: int  #: the scratch memory for one design
    gaps: bool
    shares_designs: bool  #: windows with scales cannot

    def prepare(self, algorithm: Horizon) -> tuple[Horizon, PyTree]:
        if not self.shares_designs:
            return algorithm, None
        spare = algorithm.solver.spare_states
        solver = algorithm.solver.for_core() if spare else algorithm.solver
        design = type(solver).design_without_gaps
        return algorithm, sliding.table(design, solver, self.horizon - spare, self.design_numbers)

    def stretch(
        self, prepared: tuple[Horizon, PyTree], handover: _Handover, record: Record, consumed: Int[Array, ""]
    ) -> tuple[_Handover, Estimate]:
        algorithm, designs = prepared
        consumed = jnp.int32(consumed)
        observe = observer.observe if self.gaps else observer.observe_complete
        observation = observe(algorithm.solver.model, record, handover.observer, consumed)
        windows = after(algorithm.solver, handover.last_window, observation.residuals)
        newest = trees.at(windows.residuals, slice(self.horizon - 1, None))  # the last sample of each window
        last_unseen = handover.last_unseen
        if observation.residuals.unseen is None:
            newest = newest._replace(unseen=None)
        else:
            rows = jnp.concatenate([last_unseen[None], observation.residuals.unseen])
            newest = newest._replace(unseen=rows)
            last_unseen = rows[consumed]
        is_real = jnp.arange(len(record.y) + 1, dtype=jnp.int32) <= handover.samples_left
        corrections = self._corrections(algorithm, designs, windows, is_real, newest)

        # Window 0 is the history, which serves only to predict the first sample.
        estimate = algorithm.estimate(
            measured=record.y,
            x=observation.states + corrections.state[1:],
            output=observation.output + corrections.output[1:],
            prediction=observation.output + corrections.next_output[:-1],
            report=trees.at(corrections.report, slice(1, None)),
        )
        samples_left = handover.samples_left - consumed
        return _Handover(observation.chosen, window_at(windows, consumed), last_unseen, samples_left), estimate

    def _corrections(
        self,
        algorithm: Horizon,
        designs: PyTree,
        windows: ResidualWindow,
        is_real: Bool[Array, " window"],
        newest: Residual,
    ) -> _Corrections:
        solver = algorithm.solver
        series = windows.residuals
        at_start = windows.age[0] == 0
        if solver.is_linear and not self.gaps and not solver.spare_states:
            return _by_convolution(solver, designs, series.value, at_start)

        is_ordinary = series.observed & (series.unseen == 0).all(1)  # pyright: ignore[reportAttributeAccessIssue]
        places = sliding.places_in_table(is_ordinary, self.horizon, at_start)
        if solver.spare_states:  # their samples make a filling window unlike any in the table
            places = jnp.where(places == self.horizon, self.horizon - solver.spare_states, sliding.OWN_DESIGN)
        solved = None
        needs_own_design = is_real
        if designs is not None:
            needs_own_design &= places == sliding.OWN_DESIGN
            solved = _by_table(solver, designs, series.value, jnp.where(is_real, places, sliding.OWN_DESIGN), at_start)
        if self.gaps or solver.spare_states:
            scratch = Scratch(self.design_numbers, cache=platform.MEDIUM)
            of_each = windows.age, windows.mismatch
            solved = sliding.by_own_design(_solve, solver, series, of_each, needs_own_design, solved, scratch)

        assert solved is not None
        now, predicted, report = jax.vmap(algorithm.correction)(*solved, newest)
        return _Corrections(now, now[:, 0], predicted[:, 0], report)


def after(solver: WindowSolver, first: ResidualWindow, residuals: Residual) -> ResidualWindow:
    """Give `first` and each later window at once: the series that they are cut from, and all ages and mismatches."""
    horizon = len(first.residuals.value)
    values = residuals.value
    ages = jnp.minimum(first.age + jnp.arange(len(values) + 1, dtype=jnp.int32), horizon + 1)
    has_gaps = residuals.unseen is not None
    if has_gaps:
        residuals = jax.vmap(partial(gaps.for_window, solver.model))(residuals, ages[1:] > horizon)
    else:
        no_noise = jnp.zeros((len(values), delay.core_order(solver.model)), values.dtype)
        residuals = residuals._replace(scale=jnp.ones_like(values), unseen=no_noise)

    series = jax.tree.map(lambda *both: jnp.concatenate(both), first.residuals, residuals)
    if not has_gaps:
        return ResidualWindow(series, ages, jnp.zeros(len(ages), values.dtype))
    return ResidualWindow(series, ages, gaps.mismatches(solver.sizes(series), series.observed, horizon, first.mismatch))


def window_at(windows: ResidualWindow, place: Int[Array, ""]) -> ResidualWindow:
    """Pick one of the windows that `after` gives."""
    horizon = len(windows.residuals.value) - len(windows.age) + 1
    residuals = jax.tree.map(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, place, horizon), windows.residuals)
    return ResidualWindow(residuals, windows.age[place], windows.mismatch[place])


def _solve(solver: WindowSolver, residuals: Residual, rest: tuple[Array, Array], wanted: Bool[Array, ""]) -> Solved:
    return solve_window(solver, ResidualWindow(residuals, *rest), wanted)


def _by_table(
    solver: WindowSolver, designs: PyTree, residuals: Array, places: Int[Array, " window"], at_start: Bool[Array, ""]
) -> Solved:
    """Solve the windows that have a place in the table of designs."""
    spare = solver.spare_states
    if spare:
        solved = _by_table(solver.for_core(), designs, residuals[spare:], places, jnp.asarray(False))
        return jax.vmap(lambda *one: with_spare_states(solver.model, one, -spare * solver.noise.log_peak))(*solved)
    if solver.is_linear:
        convolved = _by_convolution(solver, designs, residuals, at_start)
        return convolved.state, convolved.report
    return sliding.by_shared_design(type(solver).solve, solver, designs, residuals, places, solver.model.order)


def _by_convolution(solver: WindowSolver, gains: PyTree, residuals: Array, at_start: Bool[Array, ""]) -> _Corrections:
    """A fixed gain on each window makes the record a convolution."""
    sums = partial(sliding.weighted_sums, series=solver.noise.influence(residuals), at_start=at_start)
    output = sums(gains.matrix[0])
    next_output = sums(unseen.carry_forward(solver.model, gains.matrix, unseen.ordinary(solver.model))[0])
    variance = sliding.looked_up(gains.variance, len(output), at_start)
    return _Corrections(sums(gains.matrix).T, output, next_output, Report(variance))
