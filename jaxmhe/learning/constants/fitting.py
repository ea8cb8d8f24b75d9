"""`fit_parameters`: the maximum of the likelihood, and how precise it is."""

import warnings
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxmhe.arguments import checks
from jaxmhe.arguments.checks import Numbers
from jaxmhe.display.progress import stages
from jaxmhe.engine import host, trees
from jaxmhe.learning import state_space_noise
from jaxmhe.learning.constants import descent
from jaxmhe.learning.constants.descent import Box, Maximum, Point
from jaxmhe.learning.constants.free import Constants, Free, filled
from jaxmhe.learning.constants.precision import Precision, unbiased
from jaxmhe.learning.constants.problem import Problem
from jaxmhe.learning.constants.result import ParameterErrors, ParameterFit
from jaxmhe.learning.fitting import Family, is_gaussian
from jaxmhe.learning.orders import ReportStage
from jaxmhe.learning.result import Fit, ParameterRow
from jaxmhe.models.nonlinear import NonlinearStateSpace
from jaxmhe.models.protocol import require_model
from jaxmhe.models.simulation import simulate

_SIMULATIONS = 50


class _Solution(NamedTuple):
    best: Maximum
    of_constants: Precision
    of_noises: Precision


def fit_parameters(
    model: NonlinearStateSpace,
    y: Numbers,
    u: Numbers | None = None,
    x0: Numbers | None = None,
    prior: Numbers | None = None,
    free: Free = None,
    *,
    free_run: bool = False,
    noise: Family = "t",
    progress: bool | None = None,
) -> Fit:
    """Fit a nonlinear model's `params` and its noises by maximum likelihood, from the values that it has.

    It finds the nearest maximum. It works in float64 on the CPU, and not under `jit` or `vmap`.

    Args:
        model: The model, with first guesses of its constants and noises.
        y: The measurements. NaN is a gap. A list of them is several records.
        u: The inputs, with a row for each sample; a list of them for several records.
        x0: A guess of the first state, or one for each record. None is 0.
        prior: The covariance of the first state about `x0`; 0 if it is known. Without one, the first state is fitted.
        free: The names in `params` to fit, by default all. A dictionary gives bounds too, as `{"k": (0, None)}`.
        free_run: Whether to fit the constants to a free run, and only the noises to the one-step errors. That suits a
            rough model that is meant for simulation, and no plant under feedback.
        noise: The family of the sensors' noise. The process noise keeps its own, and any ν that it has.
        progress: Whether to show a progress bar. By default it shows if standard error is a terminal.

    Returns:
        The fit, with `model`, `x0`, and `standard_errors.params`. Its `remarks` name what the data cannot tell apart.
    """
    if not isinstance(require_model(model), NonlinearStateSpace):
        raise ValueError(
            f"fit_parameters needs a NonlinearStateSpace, with the constants as params, not a {type(model).__name__}. "
            "Its functions may well be linear."
        )
    if checks.is_traced(model, y, u, x0, prior):
        raise ValueError("fit_parameters cannot run under jit, vmap or grad. Use log_likelihood there.")
    gaussian = is_gaussian(noise)
    with host.working(), stages(progress) as report:
        model = checks.in_precision(model, np.float64)
        constants = Constants.of(model, free)
        for name in constants.passed_over:
            message = f"{name} is a whole number, so it is not fitted. Write 2 as 2.0, or name the others in free."
            warnings.warn(message, stacklevel=2)
        problem = Problem.of(model, constants, y, u, prior, gaussian)
        start, box = problem.start(constants, x0, fits_states=prior is None)
        state_space_noise.require_enough_samples(_counted(problem), box.free, np)
        solution = (_by_free_run if free_run else _by_one_step)(problem, start, box, report)
        data, skeleton = trees.split(_as_fit(problem, constants, box, solution))
        data = list(map(np.asarray, data))
    for warning in skeleton.filled(data).problems():
        warnings.warn(warning, RuntimeWarning, stacklevel=2)
    return skeleton.filled(jax.device_put(data))


def _by_one_step(problem: Problem, start: Point, box: Box, report: ReportStage) -> _Solution:
    best = _maximum(problem, start, box, report)
    precision = Precision.at(problem.log_densities, best.point, box)
    return _Solution(best, unbiased(problem.log_densities, best.point, box, precision), precision)


def _by_free_run(problem: Problem, start: Point, box: Box, report: ReportStage) -> _Solution:
    """Fit the constants without process noise, and then the noises alone."""
    free_run = problem._replace(process_share=np.float64(0))
    first = _maximum(free_run, start, box, report)
    only_noises = box.holding(~box.is_logarithm, first.point)
    last = _maximum(problem, np.where(box.is_logarithm, start, first.point), only_noises, report)

    totals = _simulated_totals(free_run, first.point, box, last.point, report)
    return _Solution(
        last._replace(converged=first.converged and last.converged),
        Precision.at(free_run.log_densities, first.point, box).with_totals(totals),
        Precision.at(problem.log_densities, last.point, only_noises),
    )


def _maximum(problem: Problem, start: Point, box: Box, report: ReportStage) -> Maximum:
    """With noises that are too small for the first guess, the filter would take every reading for a spike."""
    only_noises = box.holding(~box.is_logarithm, start)
    warm = descent.maximise(problem.log_densities, start, only_noises, partial(report, "Fitting the noises"))
    widened = np.maximum(warm.point, start)
    return descent.maximise(problem.log_densities, widened, box, partial(report, "Fitting the constants"))


def _simulated_totals(
    problem: Problem, point: Point, box: Box, truth: Point, report: ReportStage
) -> Float[np.ndarray, "parameter simulation"]:
    """Give the total scores at a point, on data that the model at another makes."""
    model = problem.model_at(truth)
    records = problem.records
    starts = problem.split(truth).states
    totals = []
    for count, keys in enumerate(jax.random.split(jax.random.key(0), (_SIMULATIONS, len(starts)))):
        report("Finding the standard errors", count, _SIMULATIONS)
        y = [simulate(model, u, key=key, x0=x0).y for u, key, x0 in zip(records.u, keys, starts, strict=True)]
        like = problem._replace(records=records._replace(y=np.where(np.isnan(records.y), np.nan, y)))
        totals.append(descent.scores(like.log_densities, point, box).sum(1))
    return np.transpose(totals)


def _counted(problem: Problem) -> Numbers:
    return np.isfinite(problem.records.y).any(-1)


def _as_fit(problem: Problem, constants: Constants, box: Box, solution: _Solution) -> ParameterFit:
    best, of_constants, of_noises = solution
    values, states, noises = problem.split(best.point)
    errors = problem.split(of_constants.errors).constants
    no_errors = jax.tree.map(lambda leaf: np.zeros_like(leaf) if eqx.is_array(leaf) else 0, problem.model.params)
    params_errors = filled(no_errors, constants.places, np.where(np.isnan(errors), np.inf, errors))

    covariance: Numbers = of_noises.covariance[-len(noises) :, -len(noises) :]
    is_vague: Numbers = ~np.isfinite(problem.split(of_noises.errors).noises)
    names = [*constants.names, *(f"the first {name}" for _ in states for name in problem.model.names)]
    log_likelihood, converged = map(jax.device_put, (best.value, best.converged))
    return ParameterFit(
        model=problem.model_at(best.point),
        standard_errors=ParameterErrors(params_errors, *problem.noises.errors(noises, covariance, is_vague)),
        log_likelihood=log_likelihood,
        samples=_counted(problem).sum(),
        converged=converged,
        at_resolution=(noises < np.asarray(problem.noises.box(problem.records).at_floor) + 1e-3).any(),
        _records=problem.records,
        parameters=box.free,
        remarks=tuple(of_constants.remarks(names + ["a noise"] * len(noises), len(values))),
        x0=states[0] if len(states) == 1 else states,
        _rows=tuple(map(ParameterRow, constants.names, values.tolist(), errors.tolist())),
    )
