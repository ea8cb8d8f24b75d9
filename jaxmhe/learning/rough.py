"""A quick fit by Gauss–Newton steps, which starts the full fit and scores candidate orders.

It bridges gaps with straight lines, leaves out the samples that lean on those, and takes ν from a short list.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmhe.engine import host
from jaxmhe.learning.constraints import MAX_START_REFLECTION
from jaxmhe.learning.records import Records
from jaxmhe.learning.structure import CoefficientSlices, Orders
from jaxmhe.models import polynomials
from jaxmhe.models.series import bridged

_NUS = (0.8, 1.3, 2.0, 3.0, 5.0, 10.0, 100.0)
# The logarithm of the standard t density at 0, for each of those.
_LOG_PEAKS = [math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - math.log(nu * math.pi) / 2 for nu in _NUS]
# a₁, a₂ and c₁ to start from. Spikes are bad leverage points for the plain starts, but not for the integrators.
_PLAIN_STARTS = [(0.0, 0.0, 0.0), (0.0, 0.0, -0.85), (0.0, 0.0, 0.7)]
_INTEGRATOR_STARTS = [(-1.0, 0.0, 0.0), (-2.0, 1.0, 0.0)]
_MAX_STEPS = 50
_WARM_UP_STEPS = 2  # for which C stays at a guess, until the errors mean something
_TRANSIENT = 1024  # samples in which the initial state is allowed for


class RegressionData(NamedTuple):
    """Standardised records, as a rough fit takes them."""

    y: Float[Array, "record time"]  #: without gaps
    u: Float[Array, "record time inputs"]
    counted: Bool[Array, "record time"]
    min_sigma: Float[Array, ""]
    gaussian: bool


class RoughFit(NamedTuple):
    coefficients: Float[Array, " coefficient"]  #: in the order of `CoefficientSlices`
    nu: Float[Array, ""]
    sigma: Float[Array, ""]
    log_likelihood: Float[Array, ""]


def regression_data(records: Records, min_sigma: Array, gaussian: bool, largest: Orders) -> RegressionData:
    """Bridge the gaps, and choose the samples that count. They are the same for any orders up to `largest`."""
    observed = records.observed
    has_history = host.lags(observed, range(max(largest.na, 1) + 1)).all(0)
    are_enough = has_history.sum() > observed.sum() // 10 + 3 * largest.coefficients
    counted = host.either(are_enough, has_history, observed)
    return RegressionData(host.each(bridged, records.y), records.u, counted, min_sigma, gaussian)


def forcing_regressors(
    u: Float[Array, "record time inputs"], orders: Orders
) -> Float[Array, "coefficient record time"]:
    """What each b and the drift multiply."""
    xp = host.namespace(u)
    delayed = [host.lags(u[..., j], orders.lags(j)) for j in range(len(orders.nb))]
    constant = xp.ones((1, *u.shape[:2]), u.dtype)
    return xp.concatenate([*delayed, constant])


def rough_fit(
    data: RegressionData, orders: Orders, first: int, extra_start: Float[Array, " coefficient"] | None = None
) -> RoughFit:
    """Descend from a few starts, on the samples from `first` on, and keep the best fit."""
    xp = host.namespace(data)
    starts = _standard_starts(orders, data.gaussian).astype(data.y.dtype)
    if extra_start is not None:
        starts = np.vstack([starts, extra_start])
    fits = host.each(PseudoLinearRegression(data, orders, first).descend, xp.asarray(starts))
    best = xp.where(xp.isnan(fits.log_likelihood), -xp.inf, fits.log_likelihood).argmax()
    return RoughFit(*(field[best] for field in fits))


def _standard_starts(orders: Orders, gaussian: bool) -> Float[np.ndarray, "start coefficient"]:
    table = np.array(_PLAIN_STARTS if gaussian else _PLAIN_STARTS + _INTEGRATOR_STARTS)
    starts = np.zeros((len(table), orders.coefficients))
    guessed_a = min(orders.na, 2)
    starts[:, :guessed_a] = table[:, :guessed_a]
    if orders.nc:
        starts[:, -orders.nc] = table[:, 2]
    return np.unique(starts, axis=0)


class RegressionPoint(NamedTuple):
    """Coefficients, their errors, and a σ and a log-likelihood for each ν on the list."""

    coefficients: Float[Array, " coefficient"]
    errors: Float[Array, "record time"]
    transients: Float[Array, "state head"]  #: an orthonormal basis of what an unknown initial state can explain
    sigmas: Float[Array, " nu"]
    log_likelihoods: Float[Array, " nu"]


class _GaussNewtonState(NamedTuple):
    best: RegressionPoint
    trial: Float[Array, " coefficient"]
    damping: Float[Array, ""]
    iteration: Int[Array, ""]
    done: Bool[Array, ""]


class PseudoLinearRegression:
    """The pseudo-linear regression C(q) e = y − `regressors`·θ, on the samples from `first` on."""

    def __init__(self, data: RegressionData, orders: Orders, first: int) -> None:
        xp = host.namespace(data)
        dtype = data.y.dtype
        self._xp = xp
        self.data = data
        self.orders = orders
        self.first = first
        self.slices = CoefficientSlices.of(orders)

        past_outputs = host.lags(data.y, range(1, orders.na + 1))
        self.regressors = xp.concatenate([-past_outputs, forcing_regressors(data.u, orders)])[..., first:]
        self.target = data.y[:, first:]
        self.counted = data.counted[:, first:].astype(dtype)
        self.samples = self.counted.sum()
        self.nus = xp.asarray([math.inf] if data.gaussian else _NUS, dtype)

    def descend(self, start: Float[Array, " coefficient"]) -> RoughFit:
        """Take Levenberg–Marquardt steps, reweighted for the t distribution."""
        xp = self._xp
        is_guess = start[self.slices.drift] == 0  # an earlier fit would have a drift
        warm_up = xp.where(is_guess, _WARM_UP_STEPS, 0)

        def iterate(state: _GaussNewtonState) -> _GaussNewtonState:
            trial = self.evaluate(state.trial, state.best.sigmas)
            gain = trial.log_likelihoods.max() - state.best.log_likelihoods.max()
            accepted = gain >= 0
            best = host.either(accepted, trial, state.best)
            damping = xp.where(accepted, state.damping / 5, xp.maximum(state.damping * 20, 1e-6))
            has_settled = (accepted & (gain < 0.02)) | (damping > 100)
            return _GaussNewtonState(
                best=best,
                trial=self._step(best, damping, hold_c=state.iteration < warm_up),
                damping=damping,
                iteration=state.iteration + 1,
                done=has_settled & (state.iteration > warm_up + 2),
            )

        def unfinished(state: _GaussNewtonState) -> Bool[Array, ""]:
            return ~state.done & (state.iteration < _MAX_STEPS)

        errors, transients = self._errors(start)
        geometric_mean = xp.exp((xp.log(xp.abs(errors) + self.data.min_sigma) * self.counted).sum() / self.samples)
        unscored = RegressionPoint(
            start, errors, transients, geometric_mean * xp.ones_like(self.nus), xp.full_like(self.nus, -xp.inf)
        )
        first = _GaussNewtonState(unscored, start, xp.zeros((), self.target.dtype), xp.asarray(0), xp.asarray(False))
        best = host.while_loop(unfinished, iterate, first).best
        likeliest = best.log_likelihoods.argmax()
        return RoughFit(best.coefficients, self.nus[likeliest], best.sigmas[likeliest], best.log_likelihoods[likeliest])

    def evaluate(self, coefficients: Float[Array, " coefficient"], sigmas: Float[Array, " nu"]) -> RegressionPoint:
        """Find the errors, improve each ν's σ by one step of reweighting, and find the log-likelihoods."""
        xp = self._xp
        errors, transients = self._errors(coefficients)
        squares = (errors * errors * self.counted).ravel()
        if self.data.gaussian:
            sigmas = xp.maximum(xp.sqrt(squares.sum() / self.samples), self.data.min_sigma)[None]
            log_likelihoods = -squares.sum() / (2 * sigmas**2) - self.samples * xp.log(sigmas * (2 * math.pi) ** 0.5)
            return RegressionPoint(coefficients, errors, transients, sigmas, log_likelihoods)

        def t_kernel(sigmas: Float[Array, " nu"]) -> Float[Array, "nu sample"]:
            """1 + e²/(νσ²)."""
            return 1 + squares[None] * (1 / (self.nus * sigmas**2))[:, None]

        weights = 1 / t_kernel(sigmas)
        sigmas = xp.maximum(xp.sqrt(weights @ squares / (weights @ self.counted.ravel())), self.data.min_sigma)
        log_peaks = xp.asarray(_LOG_PEAKS, sigmas.dtype) - xp.log(sigmas)
        log_likelihoods = self.samples * log_peaks - (self.nus + 1) / 2 * xp.log(t_kernel(sigmas)).sum(1)
        return RegressionPoint(coefficients, errors, transients, sigmas, log_likelihoods)

    def linearise(
        self, point: RegressionPoint
    ) -> tuple[Float[Array, "coefficient record time"], Float[Array, "record time"]]:
        """The sensitivities −∂e/∂θ, and each sample's weight at the likeliest ν."""
        past_errors = host.lags(point.errors, range(1, self.orders.nc + 1))
        columns = self._xp.concatenate([self.regressors, past_errors])
        sensitivities = project_out(point.transients, host.divide(self.c_polynomial(point.coefficients), columns))
        likeliest = point.log_likelihoods.argmax()
        weights = self.counted / (1 + (point.errors / point.sigmas[likeliest]) ** 2 / self.nus[likeliest])
        return sensitivities, weights

    def c_polynomial(self, coefficients: Float[Array, " coefficient"]) -> Float[Array, " nc+1"]:
        """C, with its leading 1."""
        return self._xp.concatenate([self._xp.ones(1, coefficients.dtype), coefficients[self.slices.c]])

    def _errors(self, coefficients: Array) -> tuple[Float[Array, "record time"], Float[Array, "state head"]]:
        """The errors from the best initial state, and the basis of transients that was projected out of them."""
        c = self.c_polynomial(coefficients)
        prediction = coefficients[self.slices.linear] @ self.regressors.reshape(len(self.regressors), -1)
        equation_errors = self.target - prediction.reshape(self.target.shape)
        transients = free_responses(c, self.target.shape[1])
        if self.orders.nc:
            transients = self._xp.linalg.qr(transients.T)[0].T
        return project_out(transients, host.divide(c, equation_errors)), transients

    def _step(self, point: RegressionPoint, damping: Array, hold_c: Bool[Array, ""]) -> Float[Array, " coefficient"]:
        """The coefficients after one damped Gauss–Newton step."""
        xp = self._xp
        size = len(point.coefficients)
        sensitivities, weights = self.linearise(point)
        sensitivities = sensitivities.reshape(size, -1)
        weighted = sensitivities * weights.reshape(1, -1)
        eps = xp.finfo(sensitivities.dtype).eps

        # A coefficient that is held has a row of the identity, and no gradient.
        held = hold_c & (xp.arange(size) > self.slices.drift)
        moving = (~held).astype(sensitivities.dtype)
        hessian = weighted @ sensitivities.T * xp.outer(moving, moving)
        hessian += xp.diag((damping + 64 * eps) * xp.diag(hessian) + eps**2 + (1 - moving))
        gradient = weighted @ point.errors.ravel() * moving
        return with_stable_c(point.coefficients + xp.linalg.solve(hessian, gradient), self.slices)


def with_stable_c(coefficients: Float[Array, " coefficient"], slices: CoefficientSlices) -> Array:
    """The coefficients with C's roots moved inside the unit circle."""
    reflections = polynomials.to_reflections(coefficients[slices.c], MAX_START_REFLECTION)
    c = polynomials.from_reflections(reflections)
    return host.namespace(coefficients).concatenate([coefficients[slices.linear], c])


def free_responses(c: Float[Array, " nc+1"], time: int) -> Float[Array, "state head"]:
    """What each initial state of 1/C adds to the first errors."""
    impulse = np.full(min(time, _TRANSIENT), 1e-100, c.dtype)  # not 0, since a CPU is slow on denormal numbers
    impulse[0] = 1
    response = host.divide(c, host.namespace(c).asarray(impulse))
    return host.lags(response, range(len(c) - 1))


def project_out(transients: Float[Array, "state head"], series: Float[Array, "*rows time"]) -> Array:
    """`series` less the part that an unknown initial state could explain."""
    if not len(transients):
        return series
    xp = host.namespace(transients, series)
    rows = series.reshape(-1, series.shape[-1])
    head = rows[:, : transients.shape[1]]
    rest = rows[:, transients.shape[1] :]
    return xp.concatenate([head - head @ transients.T @ transients, rest], 1).reshape(series.shape)
