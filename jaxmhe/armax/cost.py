"""The negative log-likelihood of a window: the paper's J."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmhe.arguments import checks
from jaxmhe.arguments.checks import Numbers
from jaxmhe.armax import gaps, unseen
from jaxmhe.armax.design import regressors
from jaxmhe.armax.gaps import ResidualWindow
from jaxmhe.armax.unseen import Residual
from jaxmhe.engine import factors, linalg, trees
from jaxmhe.engine.platform import precise
from jaxmhe.models.armax import ARMAX, require_armax
from jaxmhe.models.noise import Noise


def cost(
    noise: Noise,
    errors: Float[Array, " sample"],
    deviation: Float[Array, " state"],
    prior_precision: Float[Array, "state state"] | None,
) -> Float[Array, ""]:
    """J less its constant: (ν + 1)/2 · Σ log(1 + e²/νσ²) + ½ dᵀ P⁻¹ d, for the errors e = r − O d.

    This is what the Newton loop minimises, with d and P in the coordinates of the window's `Design`. A missing sample
    has an error of 0.
    """
    if prior_precision is None:
        return noise.total_cost(errors)
    return noise.total_cost(errors) + linalg.dot(deviation, prior_precision @ deviation) / 2


@precise
def window_cost(model: ARMAX, residuals: Numbers, deviation: Numbers, prior: Numbers | None = None) -> Float[Array, ""]:
    """Evaluate J(d) = −Σ log f(r − O d) + ½ dᵀ prior⁻¹ d, which `ExactMHE` minimises in a window without gaps.

    After a gap in the window, the rows of O and the scale of f are those of the observer that allows for it.

    Args:
        model: An ARMAX model.
        residuals: One window of `observer_residuals`, oldest first, with NaN in a gap.
        deviation: d, the state minus the observer's at the window's first observed sample.
        prior: The covariance of d: one variance, one for each state, or a matrix. None leaves out its term.

    Returns:
        The window's negative log-likelihood.
    """
    order = require_armax(model, "window_cost", "StateSpaceMHE minimises the cost of its windows.").order
    residuals = checks.floats(checks.numbers(residuals, "residuals"))
    deviation = checks.floats(checks.finite(deviation, "deviation"))
    if residuals.ndim != 1 or not residuals.size or deviation.shape != (order,):
        raise ValueError(
            f"residuals must have shape (horizon,) and deviation ({order},), "
            f"not {residuals.shape} and {deviation.shape}."
        )
    precision = None
    if prior is not None:
        precision = jnp.linalg.inv(factors.covariance_matrix(checks.covariance(prior, "prior", order), order))

    return _window_cost(checks.in_precision(model, residuals.dtype), residuals, deviation, precision)


@trees.compiled
def _window_cost(model: ARMAX, values: Array, deviation: Array, precision: Array | None) -> Float[Array, ""]:
    observed = ~jnp.isnan(values)
    is_before_first = observed.cumsum() == 0
    track = unseen.track(model, unseen.no_covariance(model), observed | is_before_first, None, jnp.int32(0))
    residuals = Residual(jnp.where(observed, values, 0), observed, jnp.ones_like(values), track.unseen)
    window = ResidualWindow(residuals, age=jnp.int32(len(values)), mismatch=jnp.zeros((), values.dtype))

    pattern = gaps.pattern(model, window, has_prior=False)
    errors = residuals.value * pattern.weights - regressors(pattern).rows @ deviation
    constant = jnp.where(observed, jnp.log(residuals.spread) - model.noise.log_peak, 0).sum()
    return cost(model.noise, errors, deviation, precision) + constant
