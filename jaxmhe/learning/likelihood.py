"""The likelihood of records. Orders, delays, inputs and lengths reach it as data, so fits share one program."""

from functools import partial
from types import ModuleType
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmhe.arguments import checks
from jaxmhe.arguments.checks import Numbers
from jaxmhe.armax import delay
from jaxmhe.engine import host, trees
from jaxmhe.engine.jobs import job
from jaxmhe.engine.lengths import padded_length
from jaxmhe.engine.pieces import Scratch
from jaxmhe.estimators.base import Estimator
from jaxmhe.learning import predictive
from jaxmhe.learning.innovations import LEARNING, Innovations, innovations
from jaxmhe.learning.records import Records
from jaxmhe.learning.structure import MAX_SEARCHED_ORDER
from jaxmhe.models import seasons, series
from jaxmhe.models.armax import ARMAX
from jaxmhe.models.noise import StudentT
from jaxmhe.models.protocol import require_model
from jaxmhe.models.separate_noises import StateSpaceModel

_OWN_PROGRAM_FROM = 2**17  # samples, from which a program for the exact order soon repays its compilation


def log_likelihood(
    model: ARMAX | StateSpaceModel | Estimator,
    y: Numbers,
    u: Numbers | None = None,
    *,
    scale: Numbers | None = None,
    x0: Numbers | None = None,
) -> Float[Array, ""]:
    """The summed log-density of the one-step prediction errors, given the first n samples.

    A state-space model's predictions are those of a `StateSpaceMHE` with a horizon of 10 and a wide prior, or of a
    `KalmanFilter` if it is linear and all its noise is Gaussian. Pass an estimator in its place to choose the horizon,
    the bounds, or the prior about `x0`, as a nonlinear model usually needs. With a prior, the first samples count too.

    Args:
        model: Any model, or an estimator of a state-space model.
        y: The measurements. NaN is a gap.
        u: The inputs, with a row for each sample.
        scale: The noise of sample k has the scale `scale[k]`·σ.
        x0: The first state of a state-space model.

    Returns:
        One number, which can be differentiated in the model and in the data.
    """
    if predictive.is_state_space(model, x0):
        return predictive.log_likelihood(model, y, u, x0, scale)  # pyright: ignore[reportArgumentType]
    model = require_model(cast(ARMAX, model))
    y, u, gaps = series.record(model, y, u)
    if len(y) <= model.order:
        raise ValueError(f"The first {model.order} samples only fix the state, and y has {len(y)}. Give more.")
    model = checks.in_precision(model, y.dtype)
    scale = series.scales(scale, y)
    y = seasons.taken_off(model, y, u)
    if checks.is_traced(model, y, u, scale):
        return _traced_log_likelihood(model, y, u, scale, gaps)
    with host.working(y.dtype == np.float64):
        in_numpy = jax.tree.map(np.asarray, (model, y, u, scale))
        return checks.floats(np.asarray(_record_log_likelihood(*in_numpy, gaps=gaps)), y.dtype)


@trees.compiled
def _traced_log_likelihood(model: ARMAX, y: Array, u: Array, scale: Array | None, gaps: bool | None) -> Array:
    order = delay.core_order(model)
    scratch = Scratch(8 * len(y) + 4 * min(len(y), LEARNING) * (order + 1) ** 2, 8 * len(y) * order**2)
    return job(partial(_record_log_likelihood, gaps=gaps), (model, y, u, scale), (), scratch)


def _record_log_likelihood(model: ARMAX, y: Array, u: Array, scale: Array | None, gaps: bool | None) -> Array:
    """Traced data cannot be refused, so bad data gives NaN. It is replaced first, to keep gradients finite."""
    xp = host.namespace(model, y, u, scale)
    finite_u = xp.isfinite(u)
    is_valid = finite_u.all() & ~xp.isinf(y).any()
    u = xp.where(finite_u, u, xp.broadcast_to(model.u_offset, u.shape))
    likelihood, parameters = of_model(model, Records(y[None], u[None], xp.ones((1, len(y)), bool)), gaps)
    if scale is not None:
        valid_scale = series.is_scale(scale)
        is_valid &= (valid_scale | xp.isnan(y)).all()
        parameters = parameters._replace(scale=xp.where(valid_scale, scale, 1)[None])
    value, _ = likelihood.evaluate(parameters)
    return xp.where(is_valid, value, xp.nan)


class LikelihoodParameters(NamedTuple):
    """The model A(q) y = forcing + C(q) e."""

    a: Float[Array, " na"]  #: after the leading 1
    c: Float[Array, " nc"]  #: the same
    forcing: Float[Array, "record time"]  #: B(q)u, and any drift
    sigma: Float[Array, ""]
    nu: Float[Array, ""] | float
    scale: Float[Array, "record time"] | None = None


class _PaddedData(NamedTuple):
    y: Float[Array, "record padded_time"]
    valid: Bool[Array, "record padded_time"]
    order: Int[Array, ""] | np.int32 | int
    gaps: bool | None


class Likelihood:
    """The likelihood of fixed records, as a function of the parameters.

    The samples that see inputs from before the record are skipped, so a delay costs nothing. Concrete records and
    polynomials are padded to standard lengths, so that one compiled program serves many fits.

    Args:
        y: The outputs, less the operating point.
        valid: False where a short record is padded.
        gaps: Whether `y` has gaps; None if that is not known.
        order: The larger of the degrees of A and C.
        memory: The model's longest lag, with those of the inputs.
        xp: `numpy`, or `jax.numpy` if the data or the parameters are traced.
    """

    def __init__(self, y: Array, valid: Array, gaps: bool | None, order: int, memory: int, xp: ModuleType) -> None:
        is_concrete = xp is np
        self._xp = xp
        self._time = y.shape[1]
        self._skipped = memory - order
        self._padded_time = padded_length(self._time) if is_concrete else self._time - self._skipped
        self._padded_order = max(order, MAX_SEARCHED_ORDER) if is_concrete and y.size < _OWN_PROGRAM_FROM else order
        if gaps is not False:
            # The skipped samples are the first measured ones, so gaps at the start change nothing.
            y = xp.where(xp.cumsum(xp.isfinite(y), 1) > self._skipped, y, xp.nan)
        # The order is data to a shared program, and a constant to one that is traced.
        true_order = np.int32(order) if is_concrete else order
        self._data = _PaddedData(self._pad_time(y), self._pad_time(valid), true_order, gaps)

    def evaluate(self, parameters: LikelihoodParameters) -> tuple[Float[Array, ""], Innovations]:
        """The log-likelihood, and the errors that it is made of."""
        value, errors = jax.tree.map(self._xp.asarray, _evaluate(self._pad_parameters(parameters), self._data))
        return value, jax.tree.map(self._unpad_time, errors)

    def value_and_gradient(self, parameters: LikelihoodParameters) -> tuple[Float[Array, ""], LikelihoodParameters]:
        """The log-likelihood, and its derivative in each parameter but `scale`."""
        result = _value_and_gradient(self._pad_parameters(parameters), self._data)
        value, gradient = jax.tree.map(self._xp.asarray, result)
        return value, LikelihoodParameters(
            a=gradient.a[: len(parameters.a)],
            c=gradient.c[: len(parameters.c)],
            forcing=self._unpad_time(gradient.forcing),
            sigma=gradient.sigma,
            nu=gradient.nu,
        )

    def _pad_parameters(self, parameters: LikelihoodParameters) -> LikelihoodParameters:
        xp = self._xp
        dtype = parameters.a.dtype
        scale = parameters.scale
        if scale is not None:
            scale = self._pad_time(scale)
            scale = xp.where(scale > 0, scale, 1)
        return LikelihoodParameters(
            a=self._with_zeros(parameters.a, after=self._padded_order - len(parameters.a)),
            c=self._with_zeros(parameters.c, after=self._padded_order - len(parameters.c)),
            forcing=self._pad_time(parameters.forcing),
            sigma=xp.asarray(parameters.sigma, dtype),
            nu=xp.asarray(parameters.nu, dtype),
            scale=scale,
        )

    def _pad_time(self, rows: Float[Array, "record time"]) -> Float[Array, "record padded_time"]:
        used = rows[:, self._skipped :]
        return self._with_zeros(used, after=self._padded_time - used.shape[1])

    def _unpad_time(self, rows: Float[Array, "record padded_time"]) -> Float[Array, "record time"]:
        return self._with_zeros(rows[:, : self._time - self._skipped], before=self._skipped)

    def _with_zeros(self, rows: Array, before: int = 0, after: int = 0) -> Array:
        """Pad the last axis. `np.pad` would be slower, and this runs at every step of a fit."""
        head = self._xp.zeros((*rows.shape[:-1], before), rows.dtype)
        tail = self._xp.zeros((*rows.shape[:-1], after), rows.dtype)
        return self._xp.concatenate([head, rows, tail], -1)


def of_model(model: ARMAX, records: Records, gaps: bool | None) -> tuple[Likelihood, LikelihoodParameters]:
    """The likelihood of `records`, and `model` as its parameters. A concrete model must hold NumPy arrays."""
    xp = host.namespace(model, records)
    u = records.u - xp.broadcast_to(model.u_offset, records.u.shape)
    forcing = xp.zeros_like(records.y)
    if model.b is not None:
        for j, b in enumerate(xp.atleast_2d(model.b)):
            forcing = forcing + host.multiply(b, u[..., j])
    likelihood = Likelihood(records.y - model.y_offset, records.valid, gaps, delay.core_order(model), model.order, xp)
    nu = model.noise.nu if isinstance(model.noise, StudentT) else np.inf
    return likelihood, LikelihoodParameters(model.a[1:], model.c[1:], forcing, model.noise.sigma, nu)


def _value_and_errors(parameters: LikelihoodParameters, data: _PaddedData) -> tuple[Float[Array, ""], Innovations]:
    one = jnp.ones(1, parameters.a.dtype)
    a = jnp.concatenate([one, parameters.a])
    c = jnp.concatenate([one, parameters.c])
    core = checks.in_precision(ARMAX(a, None, c, StudentT(parameters.nu, parameters.sigma)), a.dtype)
    errors = jax.vmap(partial(innovations, core, data.order, data.gaps))(data.y, parameters.forcing, parameters.scale)
    errors = errors._replace(counted=errors.counted & data.valid)
    return errors.log_likelihood(core.noise), errors


@trees.compiled
@jax.value_and_grad
def _value_and_gradient(parameters: LikelihoodParameters, data: _PaddedData) -> Float[Array, ""]:
    return _value_and_errors(parameters, data)[0]


_evaluate = trees.compiled(_value_and_errors)
