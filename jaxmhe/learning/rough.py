"""A quick fit by Gauss–Newton steps, which starts the full fit and scores candidate orders.

It bridges gaps with straight lines, leaves out the samples that lean on those, and takes ν from a short list.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmhe.engine import host
from jaxmhe.learning.records import Records, bridged
from jaxmhe.learning.structure import Orders
from jaxmhe.models import polynomials

_NUS = (0.8, 1.3, 2.0, 3.0, 5.0, 10.0, 100.0)
# a₁, a₂ and c₁ to start from. Spikes are bad leverage points for the first three, but not for the integrators.
_STARTS = ((0.0, 0.0, 0.0), (0.0, 0.0, -0.85), (0.0, 0.0, 0.7), (-1.0, 0.0, 0.0), (-2.0, 1.0, 0.0))
_MAX_STEPS = 50
_REMEMBERED = 1024  # samples in which the initial state is allowed for


class Data(NamedTuple):
    """Standardised records, as a rough fit takes them."""

    y: Float[Array, "record time"]  #: without gaps
    u: Float[Array, "record time inputs"]
    counted: Bool[Array, "record time"]
    floor: Float[Array, ""]  #: of σ
    gaussian: bool


class Rough(NamedTuple):
    coefficients: Float[Array, " coefficient"]  #: a₁…, each input's b, the drift, c₁…
    nu: Float[Array, ""]
    sigma: Float[Array, ""]
    log_likelihood: Float[Array, ""]


def prepared(records: Records, floor: Array, gaussian: bool, largest: Orders) -> Data:
    """Fits of any orders up to `largest` count the same samples."""
    seen = records.seen
    counted = host.lags(seen, range(max(largest.na, 1) + 1)).all(0)
    counted = host.either(counted.sum() > seen.sum() // 10 + 3 * largest.coefficients, counted, seen)
    return Data(host.each(bridged, records.y), records.u, counted, floor, gaussian)


def drives(u: Float[Array, "record time inputs"], orders: Orders) -> Float[Array, "coefficient record time"]:
    """What each b and the drift multiply."""
    xp = host.namespace(u)
    delayed = [host.lags(u[..., j], orders.lags(j)) for j in range(len(orders.nb))]
    return xp.concatenate([*delayed, xp.ones((1, *u.shape[:2]), u.dtype)])


def rough_fit(data: Data, orders: Orders, first: int, hint: Any = None) -> Rough:
    """The best of a few descents that differ in their start, on the samples from `first` on."""
    guesses = np.zeros((len(_STARTS), orders.coefficients), data.y.dtype)
    guesses[:, : min(orders.na, 2)] = np.array(_STARTS)[:, : min(orders.na, 2)]
    if orders.nc:
        guesses[:, -orders.nc] = np.array(_STARTS)[:, 2]
    guesses = np.unique(guesses[: 3 if data.gaussian else None], axis=0)
    xp, regression = host.namespace(data), Regression(data, orders, first)
    fits = host.each(regression.descend, xp.asarray(guesses if hint is None else np.vstack([guesses, hint])))
    best = xp.where(xp.isnan(fits.log_likelihood), -xp.inf, fits.log_likelihood).argmax()
    return Rough(*(part[best] for part in fits))


class _Point(NamedTuple):
    coefficients: Array
    errors: Float[Array, "record time"]
    starts: Float[Array, "state time"]  #: an orthonormal basis of what an unknown initial state can explain
    sigmas: Float[Array, " nu"]
    scores: Float[Array, " nu"]


class Regression:
    """C(q) e = y − `known` θ, on the samples from `first` on."""

    def __init__(self, data: Data, orders: Orders, first: int) -> None:
        self.xp = xp = host.namespace(data)
        self.data, self.orders, self.first, self.split = data, orders, first, orders.coefficients - orders.nc
        self.known = xp.concatenate([-host.lags(data.y, range(1, orders.na + 1)), drives(data.u, orders)])[..., first:]
        self.target, self.counted = data.y[:, first:], data.counted[:, first:].astype(data.y.dtype)
        self.samples, nus = self.counted.sum(), (math.inf,) if data.gaussian else _NUS
        peaks = [math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - math.log(nu * math.pi) / 2 for nu in _NUS]
        self.nus, self.peaks = xp.asarray(nus, data.y.dtype), xp.asarray(peaks, data.y.dtype)

    def descend(self, start: Float[Array, " coefficient"]) -> Rough:
        """Damped Gauss–Newton steps, reweighted for the t distribution."""
        xp, dtype = self.xp, self.target.dtype

        def improve(carry: tuple[Any, Any, Any, Array, _Point]) -> tuple[Any, Any, Any, Array, _Point]:
            number, _, damping, trial, best = carry
            tried = self.evaluate(trial, best.sigmas)
            gain = tried.scores.max() - best.scores.max()
            best = host.either(gain >= 0, tried, best)
            damping = xp.where(gain >= 0, damping / 5, xp.maximum(damping * 20, 1e-6))
            done = (number > 2 + 2 * guessed) & (((gain >= 0) & (gain < 0.02)) | (damping > 100))
            return number + 1, done, damping, self._step(best, damping, (number < 2) & guessed), best

        # From a guess, C waits two steps, until the errors mean something.
        guessed = start[self.split - 1] == 0
        errors, starts = self._errors(start)
        typical = xp.exp((xp.log(xp.abs(errors) + self.data.floor) * self.counted).sum() / self.samples)
        nothing = _Point(start, errors, starts, typical * xp.ones_like(self.nus), -xp.inf * self.nus)
        carry = xp.asarray(0), xp.asarray(False), xp.zeros((), dtype), start, nothing
        found = host.while_loop(lambda carry: ~carry[1] & (carry[0] < _MAX_STEPS), improve, carry)[4]
        choice = found.scores.argmax()
        return Rough(found.coefficients, self.nus[choice], found.sigmas[choice], found.scores[choice])

    def evaluate(self, coefficients: Array, sigmas: Array) -> _Point:
        """The errors, and for each ν a better σ and its log-likelihood."""
        xp, (errors, starts) = self.xp, self._errors(coefficients)
        squares = (errors * errors * self.counted).ravel()
        if self.data.gaussian:
            sigmas = xp.maximum(xp.sqrt(squares.sum() / self.samples), self.data.floor)[None]
            scores = -squares.sum() / (2 * sigmas**2) - self.samples * xp.log(sigmas * (2 * math.pi) ** 0.5)
            return _Point(coefficients, errors, starts, sigmas, scores)
        weights = 1 / (1 + squares * (1 / (self.nus * sigmas**2))[:, None])
        sigmas = xp.maximum(xp.sqrt(weights @ squares / (weights @ self.counted.ravel())), self.data.floor)
        spread = xp.log(1 + squares * (1 / (self.nus * sigmas**2))[:, None]).sum(1)
        scores = self.samples * (self.peaks - xp.log(sigmas)) - (self.nus + 1) / 2 * spread
        return _Point(coefficients, errors, starts, sigmas, scores)

    def linearised(self, at: _Point) -> tuple[Float[Array, "coefficient record time"], Float[Array, "record time"]]:
        """How much each coefficient lowers the errors, and the weight of each sample."""
        xp, choice = self.xp, at.scores.argmax()
        columns = xp.concatenate([self.known, host.lags(at.errors, range(1, self.orders.nc + 1))])
        slopes = without(at.starts, host.divide(self.c(at.coefficients), columns))
        return slopes, self.counted / (1 + (at.errors / at.sigmas[choice]) ** 2 / self.nus[choice])

    def c(self, coefficients: Array) -> Array:
        return self.xp.concatenate([self.xp.ones(1, coefficients.dtype), coefficients[self.split :]])

    def _errors(self, coefficients: Array) -> tuple[Array, Array]:
        xp, c = self.xp, self.c(coefficients)
        rest = self.target - (coefficients[: self.split] @ self.known.reshape(self.split, -1)).reshape(
            self.target.shape
        )
        starts = free_responses(c, rest.shape[1])
        starts = xp.linalg.qr(starts.T)[0].T if self.orders.nc else starts
        return without(starts, host.divide(c, rest)), starts

    def _step(self, at: _Point, damping: Array, waiting: Any) -> Array:
        xp, (slopes, weights), size = self.xp, self.linearised(at), len(at.coefficients)
        slopes, moving = slopes.reshape(size, -1), (xp.arange(size) < self.split) | ~waiting
        weighted, tiny = slopes * weights.ravel(), xp.finfo(slopes.dtype)
        normal = weighted @ slopes.T * xp.outer(moving, moving)
        normal += xp.diag((damping + 64 * tiny.eps) * xp.diag(normal) + tiny.eps**2 + ~moving)
        trial = at.coefficients + xp.linalg.solve(normal, weighted @ at.errors.ravel() * moving)
        return stabilised(trial, self.split)


def stabilised(coefficients: Any, split: int) -> Any:
    """With C, which starts at `split`, moved inside the unit circle."""
    stable = polynomials.from_reflections(polynomials.to_reflections(coefficients[split:], 0.998))
    return host.namespace(coefficients).concatenate([coefficients[:split], stable])


def free_responses(c: Any, time: int) -> Float[Array, "state head"]:
    """What each initial state of 1/C adds to the errors."""
    impulse = np.full(min(time, _REMEMBERED), 1e-100, c.dtype)  # a CPU is slow on denormal numbers
    impulse[0] = 1
    return host.lags(host.divide(c, host.namespace(c).asarray(impulse)), range(len(c) - 1))


def without(starts: Float[Array, "state head"], series: Any) -> Any:
    """`series` less the part that an unknown initial state could explain."""
    if not len(starts):
        return series
    rows = series.reshape(-1, series.shape[-1])
    head, rest = rows[:, : starts.shape[1]], rows[:, starts.shape[1] :]
    return host.namespace(starts, series).concatenate([head - head @ starts.T @ starts, rest], 1).reshape(series.shape)
