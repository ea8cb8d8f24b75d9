"""`fit_noise` for a state-space model."""

import warnings
from types import ModuleType
from typing import NamedTuple, NoReturn, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmhe.arguments import checks
from jaxmhe.arguments.checks import Numbers
from jaxmhe.baselines.kalman import KalmanFilter
from jaxmhe.baselines.unscented import UnscentedKalmanFilter
from jaxmhe.engine import host, trees
from jaxmhe.estimators.base import Estimator
from jaxmhe.learning import predictive, scoring
from jaxmhe.learning.noise_search import NoiseSearch
from jaxmhe.learning.predictive import Subject
from jaxmhe.learning.records import Records, gather
from jaxmhe.learning.reports import Labels
from jaxmhe.learning.result import Fit, ParameterRow
from jaxmhe.models.multivariate import MultivariateT
from jaxmhe.models.noise import Gaussian, StudentT
from jaxmhe.models.noise_lists import AnyNoise, Noises, is_gaussian
from jaxmhe.models.separate_noises import StateSpaceModel

_START_NU = 4.0
_SAMPLES_PER_PARAMETER = 5


Kind = TypeVar("Kind", bound=StateSpaceModel)


class NoiseErrors(NamedTuple):
    """Rough standard errors, each in the shape of the model's noise: `errors.sensor[0].sigma`. Infinite on a bound."""

    process: Noises
    sensor: Noises


class StateSpaceFit(Fit):
    """The fitted noises of a state-space model."""

    def problems(self) -> list[str]:
        if not self.converged:
            return ["The fit did not converge. Start from a better σ, or give one noise for all entries."]
        if self.at_resolution:
            return ["A sensor's σ is held at the bound set by the data's resolution, so finer noise cannot be seen."]
        return []

    def diagnostics(self) -> NoReturn:
        raise ValueError(
            "The diagnostics are for an ARMAX model. For a state-space one, use validate, or filter the record and "
            "look at plot.estimate(estimate), its residual and its weights."
        )

    def _report_lines(self, labels: Labels) -> list[str]:
        return ["Noise of a state-space model", f"  {self.model}", "", *self._table_lines()]

    def _parameter_rows(self) -> list[ParameterRow]:
        return noise_rows(self.model, self.standard_errors)


def noise_rows(model: StateSpaceModel, errors: tuple[Noises, Noises]) -> list[ParameterRow]:
    estimates = jax.tree.leaves_with_path({"process": model.process, "sensor": model.sensor})
    rows = []
    for (path, estimate), error in zip(estimates, jax.tree.leaves(errors), strict=True):
        name = path[0].key + jax.tree_util.keystr(path[1:])  # such as sensor[0].sigma
        for place in zip(*np.tril_indices(len(estimate)), strict=True) if estimate.ndim else [()]:
            label = name + (str(list(map(int, place))) if place else "")
            rows.append(ParameterRow(label, float(estimate[place]), float(error[place])))
    return rows


def fit_noise(subject: Subject, y: Numbers, u: Numbers | None, x0: Numbers | None, gaussian: bool) -> Fit:
    """Fit the noises of a model, or of an estimator's model. Concrete data is fitted in float64."""
    if checks.is_traced(subject, y, u, x0):
        return _maximise_likelihood(subject, y, u, x0, gaussian)
    with host.working():
        result = _maximise_likelihood(checks.in_precision(subject, np.float64), y, u, x0, gaussian)
        data, skeleton = trees.split(result)
        data = list(map(np.asarray, data))
    for problem in skeleton.filled(data).problems():
        warnings.warn(problem, RuntimeWarning, stacklevel=3)
    return skeleton.filled(jax.device_put(data))


def _maximise_likelihood(subject: Subject, y: Numbers, u: Numbers | None, x0: Numbers | None, gaussian: bool) -> Fit:
    xp = host.namespace(subject, y, u, x0)
    gaussian = gaussian or isinstance(subject, KalmanFilter | UnscentedKalmanFilter)
    model, keeps_nu = in_family(predictive.model_of(subject), gaussian)
    search = NoiseSearch(model, keeps_nu)

    records, _ = gather(y, u, model.inputs, (model.outputs,))
    records = records._replace(y=xp.where(records.valid[..., None], records.y, np.nan))
    if isinstance(subject, StateSpaceModel):
        estimator = predictive.estimator_of(model, x0, records.u[0])
    else:
        estimator = predictive.with_model(subject, model)
    prior_given = predictive.has_prior(subject)
    counted = predictive.counted(records.y, 0 if prior_given else model.order)
    require_enough_samples(counted, search.size, xp)
    each_record = zip(records.y, records.u, strict=True)
    initial_states = jnp.stack([predictive.initial_state(estimator, prior_given, y, u, x0) for y, u in each_record])

    def log_densities(points: Float[Array, "trial parameter"]) -> Float[Array, "trial sample"]:
        return xp.asarray(_log_densities(estimator, keeps_nu, points, records, initial_states, counted))

    # The zero makes the start traced if the data is, which the search's loop needs.
    box = search.box(records)
    start = box.start + 0 * xp.asarray(initial_states).sum()
    optimum = scoring.maximise(log_densities, start, box.lower, box.upper, width=0.01 if gaussian else 0.1)

    on_bound = (optimum.point <= box.lower) | (optimum.point >= box.upper)
    return StateSpaceFit(
        model=with_noises(model, search.noises(optimum.point)),
        standard_errors=NoiseErrors(*search.errors(optimum.point, optimum.covariance, on_bound)),
        log_likelihood=optimum.value,
        samples=counted.sum(),
        converged=optimum.converged,
        at_resolution=(optimum.point < box.at_floor + 1e-3).any(),
        _records=records,
        parameters=search.size,
    )


def require_enough_samples(counted: Bool[Array, "record time"], parameters: int, xp: ModuleType) -> None:
    samples = int(counted.sum()) if xp is np else counted.size
    needed = _SAMPLES_PER_PARAMETER * parameters
    if samples < needed:
        raise ValueError(f"There are too few rows: {samples} count, and {parameters} numbers need {needed}.")


@trees.compiled
def _log_densities(
    estimator: Estimator,
    keeps_nu: tuple[bool, ...],
    points: Float[Array, "trial parameter"],
    records: Records,
    initial_states: Float[Array, "record state"],
    counted: Bool[Array, "record time"],
) -> Float[Array, "trial sample"]:
    """Each sample's predictive log-density, at each point."""

    def at(point: Float[Array, " parameter"]) -> Float[Array, " sample"]:
        noises = NoiseSearch(estimator.model, keeps_nu).noises(point)
        trial = predictive.with_model(estimator, with_noises(estimator.model, noises))
        estimate = jax.vmap(trial.filter)(records.y, records.u, initial_states)
        return jnp.where(counted, estimate.log_density, 0).ravel()

    return jax.vmap(at)(points)


def in_family(model: StateSpaceModel, gaussian: bool) -> tuple[StateSpaceModel, tuple[bool, ...]]:
    """Give the model with noises of the family to be fitted, and which of those are joint Gaussians.

    A model that has some Student-t noise keeps its Gaussian ones.
    """
    has_t_noise = not all(map(is_gaussian, predictive.distinct_noises(model)))

    def stays_gaussian(noise: AnyNoise) -> bool:
        return gaussian or (has_t_noise and is_gaussian(noise))

    def convert(noise: AnyNoise) -> AnyNoise:
        nu = np.inf if stays_gaussian(noise) else noise.nu if has_t_noise else _START_NU
        if isinstance(noise, MultivariateT):
            return MultivariateT(nu, noise.scale)
        return Gaussian(noise.sigma) if stays_gaussian(noise) else StudentT(nu, noise.sigma)

    noises = jax.tree.map(convert, (model.process, model.sensor), is_leaf=lambda node: isinstance(node, AnyNoise))
    return with_noises(model, noises), tuple(map(stays_gaussian, predictive.distinct_noises(model)))


def with_noises(model: Kind, noises: tuple[Noises, Noises]) -> Kind:
    return eqx.tree_at(lambda model: (model.process, model.sensor), model, noises)
