"""The compiled cores of `fit` and `fit_noise`."""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmhe import checks
from jaxmhe.engine.platform import precise
from jaxmhe.learning import optimise
from jaxmhe.learning.likelihood import Innovations, innovations
from jaxmhe.learning.records import Records, standardised
from jaxmhe.learning.result import Fit, StandardErrors
from jaxmhe.learning.rough import Orders, rough_fit
from jaxmhe.models import polynomials
from jaxmhe.models.armax import ARMAX
from jaxmhe.models.noise import Gaussian, StudentT

MAX_REFLECTION = 1 - 1e-4


@partial(jax.jit, static_argnames=("orders", "gaussian", "gaps"))
@precise
def fit_model(records: Records, orders: Orders, gaussian: bool, gaps: bool | None) -> Fit:
    """The parameters are a, b and the drift, then C's reflection coefficients, then the noise's."""
    scaled, units = standardised(records)
    floor, split = records.resolution() / units.y_scale, orders.coefficients - orders.nc

    def build(point: Array) -> tuple[ARMAX, Array]:
        ends = [orders.na + sum(orders.nb[:j]) for j in range(len(orders.nb) + 1)]
        length = max(map(sum, zip(orders.nb, orders.delay, strict=True)), default=0)
        rows = [
            polynomials.padded(jnp.pad(point[ends[j] : ends[j + 1]], (delay, 0)), length)
            for j, delay in enumerate(orders.delay)
        ]
        b = None if not rows else rows[0] if len(rows) == 1 else jnp.stack(rows)
        c = polynomials.from_reflections(MAX_REFLECTION * jnp.sin(point[split : orders.coefficients]))
        noise = _noise(point[orders.coefficients :], floor)
        return ARMAX(jnp.append(1, point[: orders.na]), b, c, noise), point[split - 1]

    def errors(point: Array) -> Innovations:
        model, drift = build(point)
        return all_innovations(model, scaled, gaps, drift)

    def in_user_units(point: Array) -> ARMAX:
        model, drift = build(point)
        b = (
            None
            if model.b is None
            else (jnp.atleast_2d(model.b).T * units.y_scale / units.u_scale).T.reshape(model.b.shape)
        )
        noise = eqx.tree_at(lambda noise: noise.sigma, model.noise, model.noise.sigma * units.y_scale)
        gain = model.a.sum()
        offset = units.y_mean + units.y_scale * drift / jnp.where(gain == 0, jnp.inf, gain)
        return ARMAX(model.a, b, model.c, noise, offset, units.u_mean)

    rough = rough_fit(scaled, orders, floor, orders, gaussian)
    reflections = polynomials.to_reflections(jnp.append(1, rough.coefficients[split:]), 0.998)
    noise = _noise_start(rough.sigma, rough.nu, floor, gaussian)
    start = jnp.concatenate([rough.coefficients[:split], jnp.arcsin(reflections / MAX_REFLECTION), noise])
    found = optimise.maximise(lambda point: errors(point).log_likelihood(build(point)[0].noise), start, records.y.size)
    samples = jnp.maximum(records.seen.sum(1) - orders.memory, 0).sum()
    found = found._replace(value=found.value - samples * jnp.log(units.y_scale))
    return _result(found, in_user_units, samples, records)


@partial(jax.jit, static_argnames=("gaussian", "gaps"))
@precise
def fit_model_noise(model: ARMAX, records: Records, gaussian: bool, gaps: bool | None) -> Fit:
    model = checks.in_precision(model, records.y.dtype)
    errors, floor = all_innovations(model, records, gaps), records.resolution()
    typical = jnp.exp(jnp.log(jnp.abs(errors.errors) + floor).mean(where=errors.counted))
    start = _noise_start(1.5 * typical, 4.0, floor, gaussian)
    found = optimise.maximise(lambda point: errors.log_likelihood(_noise(point, floor)), start, records.y.size)

    def with_noise(point: Array) -> ARMAX:
        return eqx.tree_at(lambda model: model.noise, model, _noise(point, floor))

    return _result(found, with_noise, errors.counted.sum(), records)


def all_innovations(model: ARMAX, records: Records, gaps: bool | None, drift: Array | float = 0.0) -> Innovations:
    found = jax.vmap(lambda y, u: innovations(model, y, u, gaps, drift))(records.y, records.u)
    return found._replace(counted=found.counted & records.valid)


def _noise(point: Array, floor: Array) -> StudentT | Gaussian:
    sigma = optimise.to_sigma(point[0], floor)
    return Gaussian(sigma) if len(point) == 1 else StudentT(optimise.to_nu(point[1]), sigma)


def _noise_start(sigma: Array, nu: Array | float, floor: Array, gaussian: bool) -> Array:
    return jnp.stack([optimise.from_sigma(sigma, floor), optimise.from_nu(nu)][: 1 if gaussian else 2])


def _result(found: optimise.Optimum, build: Callable[[Array], ARMAX], samples: Array, records: Records) -> Fit:
    """Standard errors by the delta method. On a bound there is none, which is reported as infinity."""
    model, slopes = build(found.point), jax.jacfwd(build)(found.point)
    errors = jax.tree.map(lambda slope: jnp.sqrt(jnp.abs((slope @ found.covariance * slope).sum(-1))), slopes)
    at_floor = model.noise.sigma < 1.001 * records.resolution()
    at_limit = (model.noise.nu > 0.99 * optimise.MAX_NU) | (model.noise.nu < 1.001 * optimise.MIN_NU)
    nu, sigma = jnp.where(at_limit, jnp.inf, errors.noise.nu), jnp.where(at_floor, jnp.inf, errors.noise.sigma)
    errors = StandardErrors(errors.a, errors.b, errors.c, errors.y_offset, nu, sigma)
    return Fit(model, errors, found.value, samples, found.converged, at_floor, records, len(found.point))
