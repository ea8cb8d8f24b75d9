"""The likelihood of a state-space model: the product of each sample's density, given those before.

With Gaussian noise that is exact. With heavy tails there is no formula for it, and `trajectory/density.py` comes close.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmhe.arguments.checks import Numbers
from jaxmhe.baselines.kalman import KalmanFilter
from jaxmhe.estimators.base import BuiltInEstimator, Estimator
from jaxmhe.models import series
from jaxmhe.models.noise_lists import AnyNoise, each, is_gaussian
from jaxmhe.models.observability import rough_start
from jaxmhe.models.separate_noises import StateSpaceModel
from jaxmhe.models.units import wide_prior
from jaxmhe.trajectory.mhe import StateSpaceMHE

_DEFAULT_HORIZON = 10

Subject = StateSpaceModel | Estimator


def is_state_space(subject: object, x0: Numbers | None) -> bool:
    """Whether this is a state-space model, or an estimator that can stand for one. Only those take an `x0`."""
    model = subject.model if isinstance(subject, BuiltInEstimator) else subject
    if isinstance(model, StateSpaceModel):
        return True
    if x0 is not None:
        raise ValueError("x0 is for a state-space model. An ARMAX model's likelihood does not depend on its start.")
    return False


def model_of(subject: Subject) -> StateSpaceModel:
    return subject if isinstance(subject, StateSpaceModel) else subject.model


def distinct_noises(model: StateSpaceModel) -> list[AnyNoise]:
    """The process noises and then the sensors'. One that is given for all entries appears once."""
    return [*each(model.process, 1), *each(model.sensor, 1)]


def estimator_of(subject: Subject, x0: Numbers | None, u: Float[Array, "time inputs"]) -> Estimator:
    """The estimator whose predictions are judged. A bare model gets its usual one, with a wide prior."""
    if not isinstance(subject, StateSpaceModel):
        return subject
    if not subject.equations.is_linear:
        start = series.initial_state(x0, subject, subject.dtype)
        return usual_mhe(subject, prior=wide_prior(subject, start, jnp.asarray(u[0], subject.dtype)))
    if all(map(is_gaussian, distinct_noises(subject))):
        return KalmanFilter(subject)
    return usual_mhe(subject)


def usual_mhe(
    model: StateSpaceModel,
    horizon: int | None = None,
    prior: Numbers | None = None,
    bounds: tuple[Numbers, Numbers] | None = None,
) -> StateSpaceMHE:
    """A `StateSpaceMHE` with defaults. Without a `prior`, the first state is all but unknown."""
    if prior is None:
        prior = wide_prior(model)
    return StateSpaceMHE(model, horizon or _DEFAULT_HORIZON, prior, bounds)


def with_model(estimator: Estimator, model: StateSpaceModel) -> Estimator:
    """The same estimator for another model."""
    return eqx.tree_at(lambda estimator: estimator.model, estimator, model)


def has_prior(subject: Subject) -> bool:
    """Whether the user gave a prior, so that the first samples can be predicted too."""
    return getattr(subject, "prior", None) is not None


def initial_state(
    estimator: Estimator, prior_given: bool, y: Array, u: Array, x0: Numbers | None
) -> Float[Array, " state"]:
    """The mean of the first state: the user's, or else for a linear model one that roughly fits the first samples."""
    if prior_given or x0 is not None or not estimator.model.equations.is_linear:
        return estimator._checked_start(x0, y.dtype, u)
    return rough_start(estimator.model, y, u).astype(y.dtype)


def counted(y: Float[Array, "*record time outputs"], skipped: int) -> Bool[Array, "*record time"]:
    """Mark the samples with a measurement, after the first `skipped` of them."""
    observed = ~jnp.isnan(y).all(-1)
    return observed & (jnp.cumsum(observed, -1) > skipped)


def log_likelihood(
    subject: Subject, y: Numbers, u: Numbers | None, x0: Numbers | None, scale: Numbers | None
) -> Float[Array, ""]:
    """Filter the record, and sum the predictive log-densities."""
    y, u, _ = series.record(model_of(subject), y, u)
    estimator = estimator_of(subject, x0, u)
    prior_given = has_prior(subject)
    skipped = 0 if prior_given else estimator.model.order
    if len(y) <= skipped:
        raise ValueError(f"The first {skipped} samples only fix the state, and y has {len(y)}. Give more.")
    estimate = estimator.filter(y, u, initial_state(estimator, prior_given, y, u, x0), scale=scale)
    return _sum_if_valid(estimate.log_density, y, skipped, estimate.y)


@jax.jit
def _sum_if_valid(log_densities: Array, y: Array, skipped: int, estimates: Array) -> Float[Array, ""]:
    """Traced data cannot be refused, so bad data gives NaN."""
    is_valid = jnp.isfinite(estimates).all() & ~jnp.isinf(y).any()
    total = jnp.where(counted(y, skipped), log_densities, 0).sum()
    return jnp.where(is_valid, total, jnp.nan)
