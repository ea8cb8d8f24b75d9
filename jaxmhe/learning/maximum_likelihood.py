"""Maximum likelihood for an ARMAX model of given orders, or for its noise alone.

On concrete data only the likelihood is compiled, and the rest runs in NumPy.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxmhe.arguments import checks
from jaxmhe.engine import host, trees
from jaxmhe.engine.lengths import padded_length
from jaxmhe.learning import constraints, optimise, rough
from jaxmhe.learning.innovations import Innovations
from jaxmhe.learning.likelihood import Likelihood, LikelihoodParameters, of_model
from jaxmhe.learning.optimise import Optimum
from jaxmhe.learning.records import Records, Standardisation, standardised
from jaxmhe.learning.result import Fit, StandardErrors
from jaxmhe.learning.structure import CoefficientSlices, Orders
from jaxmhe.models.armax import ARMAX
from jaxmhe.models.noise import Gaussian, StudentT
from jaxmhe.models.seasons import with_season

_STABLE = constraints.ClosedStable()
_NU = constraints.DegreesOfFreedom()

NoiseValues = Float[Array, "*batch noise"]  #: σ, and then ν unless the noise is Gaussian


class _ModelArrays(NamedTuple):
    """The parts of a model, or their standard errors, in the shapes that `ARMAX` has."""

    a: Float[Array, " a_length"]
    b: Float[Array, "*inputs b_length"] | None
    c: Float[Array, " c_length"]
    y_offset: Float[Array, ""]
    noise: NoiseValues


@host.compiled_if_traced
def fit_model(
    records: Records,
    orders: Orders,
    gaussian: bool,
    gaps: bool | None,
    extra_start: Float[Array, " coefficient"] | None = None,
) -> Fit:
    """Maximise the likelihood over A, B, C, the operating point and the noise, from a rough fit.

    A point of the search has the coefficients, in the order of `CoefficientSlices`, and then the noise. It is in
    standardised units, with free numbers in the place of c, σ and ν.
    """
    xp = host.namespace(records)
    scaled, units = standardised(records)
    min_sigma = records.resolution() / units.y_scale
    slices = CoefficientSlices.of(orders)
    noise = slice(orders.coefficients, None)
    regressors = rough.forcing_regressors(scaled.u, orders).reshape(sum(orders.nb) + 1, -1)
    likelihood = Likelihood(scaled.y, scaled.valid, gaps, max(1, orders.na, orders.nc), orders.memory, xp)

    def constrain(point: Float[Array, "*batch parameter"]) -> Float[Array, "*batch parameter"]:
        c = _STABLE.constrain(point[..., slices.c])
        return xp.concatenate([point[..., slices.linear], c, _constrain_noise(point[..., noise], min_sigma)], -1)

    def objective(point: Float[Array, " parameter"]) -> tuple[Array, Array]:
        values = constrain(point)
        parameters = LikelihoodParameters(
            a=values[slices.a],
            c=values[slices.c],
            forcing=(values[slices.forcing] @ regressors).reshape(scaled.y.shape),
            sigma=values[noise][0],
            nu=np.inf if gaussian else values[noise][1],
        )
        value, gradient = likelihood.value_and_gradient(parameters)
        by_noise = xp.stack([gradient.sigma] if gaussian else [gradient.sigma, gradient.nu])
        by_values = xp.concatenate([gradient.a, regressors @ gradient.forcing.ravel(), gradient.c, by_noise])
        return value, by_values @ host.jacobian(constrain, point)

    def estimates(point: Float[Array, "*batch parameter"]) -> Float[Array, "*batch parameter"]:
        return _in_user_units(constrain(point), orders, units)

    guess = rough.rough_fit(
        rough.regression_data(scaled, min_sigma, gaussian, orders), orders, orders.memory, extra_start
    )
    start = [
        guess.coefficients[slices.linear],
        _STABLE.unconstrain(guess.coefficients[slices.c]),
        _unconstrain_noise(guess.sigma, guess.nu, min_sigma, gaussian),
    ]
    optimum = optimise.maximise(objective, xp.concatenate(start), records.y.size)

    model = _unchecked_model(_unpack(estimates(optimum.point), orders, leading=1), units.u_mean)
    errors = _unpack(_delta_method(estimates, optimum), orders, leading=0)
    samples = xp.maximum(records.observed.sum(1) - orders.memory, 0).sum()
    log_jacobian = samples.astype(records.y.dtype) * xp.log(units.y_scale)  # of the change back to the user's units
    return _as_fit(model, errors, optimum._replace(value=optimum.value - log_jacobian), samples, records)


def rough_model(
    records: Records, orders: Orders, gaussian: bool, start: Float[Array, " coefficient"] | None
) -> tuple[ARMAX, Float[Array, " coefficient"]]:
    """The rough fit of concrete data as a model, for a caller to whom time matters more than the last digits.

    It descends from `start` alone if there is one. It also returns its coefficients, as the start of a later fit.
    """
    scaled, units = standardised(records)
    data = rough.regression_data(scaled, records.resolution() / units.y_scale, gaussian, orders)
    if start is None:
        fit = rough.rough_fit(data, orders, orders.memory)
    else:
        fit = rough.PseudoLinearRegression(data, orders, orders.memory).descend(start)
    values = np.r_[fit.coefficients, [fit.sigma] if gaussian else [fit.sigma, fit.nu]]
    arrays = _unpack(_in_user_units(values, orders, units), orders, leading=1)  # pyright: ignore[reportArgumentType]
    return _unchecked_model(arrays, units.u_mean), fit.coefficients


@host.compiled_if_traced
def fit_model_noise(model: ARMAX, records: Records, gaussian: bool, gaps: bool | None) -> Fit:
    """Maximise the likelihood over σ and ν. The one-step errors do not depend on them, so they are found once."""
    xp = host.namespace(model, records)
    min_sigma = records.resolution()
    model = jax.tree.map(xp.asarray, checks.in_precision(model, records.y.dtype))
    records = records.less_season(model)
    likelihood, parameters = of_model(model, records, gaps)
    _, innovations = likelihood.evaluate(parameters)
    geometric_mean = xp.exp(xp.log(xp.abs(innovations.errors) + min_sigma).mean(where=innovations.counted))
    if xp is np:
        innovations = jax.tree.map(_flat_and_padded, innovations)

    def constrain(point: NoiseValues) -> NoiseValues:
        return _constrain_noise(point, min_sigma)

    def objective(point: NoiseValues) -> tuple[Array, Array]:
        value, gradient = _noise_value_and_gradient(constrain(point), innovations)
        return xp.asarray(value), xp.asarray(gradient) @ host.jacobian(constrain, point)

    start = _unconstrain_noise(1.5 * geometric_mean, 4.0, min_sigma, gaussian)
    optimum = optimise.maximise(objective, start, records.y.size)

    estimates = _ModelArrays(model.a, model.b, model.c, model.y_offset, constrain(optimum.point))
    errors = jax.tree.map(xp.zeros_like, estimates)._replace(noise=_delta_method(constrain, optimum))
    fitted = with_season(_unchecked_model(estimates, model.u_offset), model.season)
    return _as_fit(fitted, errors, optimum, innovations.counted.sum(), records)


def _flat_and_padded(array: np.ndarray) -> np.ndarray:
    """At a standard length, so that one program serves many records."""
    return np.pad(array.ravel(), (0, padded_length(array.size) - array.size))


@trees.compiled
@jax.value_and_grad
def _noise_value_and_gradient(values: NoiseValues, innovations: Innovations) -> Float[Array, ""]:
    return innovations.log_likelihood(_unchecked_noise(values))


def _constrain_noise(free: NoiseValues, min_sigma: Float[Array, ""]) -> NoiseValues:
    sigma = constraints.AtLeast(min_sigma).constrain(free[..., :1])
    nu = _NU.constrain(free[..., 1:])
    return host.namespace(sigma, nu).concatenate([sigma, nu], -1)


def _unconstrain_noise(sigma: Array, nu: Array | float, min_sigma: Float[Array, ""], gaussian: bool) -> NoiseValues:
    free = [constraints.AtLeast(min_sigma).unconstrain(sigma)]
    if not gaussian:
        free.append(_NU.unconstrain(nu))
    xp = host.namespace(free)
    return xp.stack([xp.asarray(number, min_sigma.dtype) for number in free])


def _in_user_units(values: Float[Array, "*batch parameter"], orders: Orders, units: Standardisation) -> Array:
    """Undo the standardisation, and turn the drift into the operating point, drift/A(1).

    The search moves the drift because that stays finite as A(1) goes to 0.
    """
    xp = host.namespace(values, units)
    slices = CoefficientSlices.of(orders)
    factors: list[Array | int] = [1] * values.shape[-1]
    for j, b in enumerate(slices.b):
        factors[b] = [units.y_scale / units.u_scale[j]] * orders.nb[j]
    factors[slices.drift] = units.y_scale
    factors[orders.coefficients] = units.y_scale  # σ
    values = values * xp.broadcast_to(xp.asarray(factors, values.dtype), values.shape)

    drift = values[..., slices.drift, None]
    a_at_one = 1 + values[..., slices.a].sum(-1, keepdims=True)
    integrates = a_at_one == 0
    y_offset = units.y_mean.astype(values.dtype) + xp.where(integrates, 0, drift / xp.where(integrates, 1, a_at_one))
    return xp.concatenate([values[..., : slices.drift], y_offset, values[..., slices.drift + 1 :]], -1)


def _unpack(values: Float[Array, " parameter"], orders: Orders, leading: int) -> _ModelArrays:
    """Cut a vector into a model's arrays. A and C start with `leading`, and each B with zeros for its delay."""
    xp = host.namespace(values)
    slices = CoefficientSlices.of(orders)
    lags = [orders.lags(j) for j in range(len(orders.nb))]
    b_length = max((lag.stop for lag in lags), default=0)
    rows = [xp.pad(values[own], (lag.start, b_length - lag.stop)) for own, lag in zip(slices.b, lags, strict=True)]
    if not rows:
        b = None
    elif len(rows) == 1:
        b = rows[0]
    else:
        b = xp.stack(rows)
    first = xp.full(1, leading, values.dtype)
    return _ModelArrays(
        a=xp.concatenate([first, values[slices.a]]),
        b=b,
        c=xp.concatenate([first, values[slices.c]]),
        y_offset=values[slices.drift],
        noise=values[orders.coefficients :],
    )


def _unchecked_noise(values: NoiseValues) -> StudentT | Gaussian:
    """Build a noise without its constructor's checks, since a fit that failed must still give its result."""
    if len(values) == 1:
        return eqx.tree_at(lambda noise: noise.sigma, Gaussian(1), values[0])
    return eqx.tree_at(lambda noise: (noise.sigma, noise.nu), StudentT(1, 1), (values[0], values[1]))


def _unchecked_model(arrays: _ModelArrays, u_offset: Array) -> ARMAX:
    """Build a model without its constructor's checks."""
    return eqx.tree_at(
        lambda model: (model.a, model.b, model.c, model.noise, model.y_offset, model.u_offset),
        ARMAX([1], [1], [1], Gaussian(1)),
        (arrays.a, arrays.b, arrays.c, _unchecked_noise(arrays.noise), arrays.y_offset, u_offset),
    )


def _delta_method(function: Callable[[Array], Array], optimum: Optimum) -> Array:
    """The standard errors of a function of the optimum."""
    xp = host.namespace(optimum)
    jacobian = host.jacobian(function, optimum.point)
    variances = (jacobian @ optimum.covariance * jacobian).sum(-1)
    return xp.sqrt(xp.abs(variances))


def _as_fit(model: ARMAX, errors: _ModelArrays, optimum: Optimum, samples: Array, records: Records) -> Fit:
    """Gather the result. A value on its bound has no standard error, which is reported as infinity."""
    xp = host.namespace(optimum)
    nu = model.noise.nu if isinstance(model.noise, StudentT) else np.inf
    sigma_on_bound = model.noise.sigma < 1.001 * records.resolution()
    nu_on_bound = (nu > 0.99 * constraints.MAX_NU) | (nu < 1.001 * constraints.MIN_NU)
    standard_errors = StandardErrors(
        a=errors.a,
        b=errors.b,
        c=errors.c,
        y_offset=errors.y_offset,
        nu=xp.where(nu_on_bound, xp.inf, errors.noise[-1]),
        sigma=xp.where(sigma_on_bound, xp.inf, errors.noise[0]),
    )
    return Fit(
        model=model,
        standard_errors=standard_errors,
        log_likelihood=optimum.value,
        samples=samples,
        converged=optimum.converged,
        at_resolution=sigma_on_bound,
        _records=records,
        parameters=len(optimum.point),
    )
