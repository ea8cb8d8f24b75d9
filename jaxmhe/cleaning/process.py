"""The model as cleaning sees it: in units of σ, driven by three kinds of shock, and with no noise but those.

    α[t] = T α[t − 1] + shocks · (noise, push, step) + forcing[t] in the first state,    y[t] = α[t][0].

T is the companion matrix of (1 − q⁻¹)A. The added root at 1 lets the output keep a step for good, where a push, which
is a jump in the first state, dies away as A says. The forcing is the inputs' effect, so a delay needs no states.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmhe.arguments.checks import Numbers
from jaxmhe.kalman import companion
from jaxmhe.kalman.kernel import Belief
from jaxmhe.learning.structure import MAX_SEARCHED_ORDER
from jaxmhe.models.armax import ARMAX
from jaxmhe.models.polynomials import companion_times
from jaxmhe.screening.marks import Marks, Series, run_lengths

MAX_VARIANCE = 1e9  # of one shock; beyond it rounding would spoil the covariance
_MAX_NU = 1e4
_MAX_GROWTH = 1e3  # of an unstable model's state, over the longest gap
_LEVEL_DRIFT = 1e-10  # the variance of a step at every sample, which keeps the covariance definite
_SPECTRUM_POINTS = 4096


class ShockModel(NamedTuple):
    a: Float[Numbers, " state"]  #: the coefficients of (1 − q⁻¹)A after the leading 1
    shocks: Float[Numbers, "3 state"]  #: the directions of the noise, a push and a step
    nu: Float[Numbers, ""]
    initial: Belief


class LogSamples(NamedTuple):
    """What the filters need of each sample, or of one."""

    y: Float[Numbers, "*time"]  #: NaN in a gap
    forcing: Float[Numbers, "*time"]
    forcing_variance: Float[Numbers, "*time"]  #: not 0 while the forcing depends on inputs from before the log
    noise_variance: Float[Numbers, "*time"]  #: the noise's squared scale hereabouts

    def with_gaps(self, marked: Marks) -> "LogSamples":
        """These samples with gaps at the marks."""
        return self._replace(y=np.where(marked, np.nan, self.y))


class NormalisedLog(NamedTuple):
    """A log and its model, with y as (y − centre)/σ, less the profile of any cycle."""

    model: ShockModel
    samples: LogSamples
    centre: float
    sigma: float
    spectrum: Float[np.ndarray, " frequency"]  #: |C/A|²
    profile: Series
    resolution: float  #: the step of a coarse sensor
    resting: Marks  #: the readings that say nothing of the noise

    def in_user_units(self, y: Series) -> Series:
        return self.centre + self.sigma * (y + self.profile)


class ScreenedLog(NamedTuple):
    """A log as a model is to see it, in the user's units."""

    y: Series  #: less the `profile`, and with gaps for the readings that are known to be false
    u: Float[np.ndarray, "time inputs"]
    suspects: Marks  #: the samples that are taken for spikes so far
    resting: Marks
    profile: Series
    resolution: float

    def between(self, span: slice) -> "ScreenedLog":
        *series, resolution = self
        return ScreenedLog(*(field[span] for field in series), resolution)  # pyright: ignore


def normalise(model: ARMAX, log: ScreenedLog) -> NormalisedLog:
    """Put a log and its model in the form above. The suspects are kept out of the centre and the initial state."""
    y = log.y
    sound = y[~np.isnan(y) & ~log.suspects]
    centre = float(np.median(sound))
    sigma = max(float(model.noise.sigma), 1e-6 * float(sound.std()))
    a = np.trim_zeros(np.asarray(model.a, float), "b")
    c = np.trim_zeros(np.asarray(model.c, float), "b")

    forcing, forcing_variance = _input_effect(model, log.u, sigma)
    forcing += a.sum() * (float(model.y_offset) - centre) / sigma
    a = _with_bounded_growth(a, run_lengths(np.isnan(y)).max(initial=1))

    first_level = (np.median(sound[:7]) - centre) / sigma
    first_steps = np.quantile(np.abs(np.diff(sound[:50])), 0.75) / sigma
    samples = LogSamples(
        y=np.clip(y / sigma - centre / sigma, -1e12, 1e12),
        forcing=np.diff(forcing, prepend=a.sum() * first_level),
        forcing_variance=np.minimum(forcing_variance, MAX_VARIANCE),
        noise_variance=np.ones(len(y)),
    )
    shock_model = _shock_model(a, c, float(model.noise.nu), first_level, 1 + first_steps**2)
    gain = np.abs(np.fft.rfft(c, _SPECTRUM_POINTS)) / np.maximum(np.abs(np.fft.rfft(a, _SPECTRUM_POINTS)), 1e-12)
    return NormalisedLog(
        model=shock_model,
        samples=samples,
        centre=centre,
        sigma=sigma,
        spectrum=np.maximum(gain**2, 1e-24),
        profile=log.profile / sigma,
        resolution=log.resolution / sigma,
        resting=log.resting,
    )


def _input_effect(model: ARMAX, u: Float[np.ndarray, "time inputs"], sigma: float) -> tuple[Series, Series]:
    """B(q)u/σ, and its variance. Before the log each input is taken to hold its first value, which is only a guess."""
    forcing = np.zeros(len(u))
    variance = np.zeros(len(u))
    if model.b is None:
        return forcing, variance
    longest_lag = model.b.shape[-1] - 1
    for b, deviation in zip(np.atleast_2d(np.asarray(model.b, float)), (u - np.asarray(model.u_offset)).T, strict=True):
        forcing += np.convolve(np.pad(deviation, (longest_lag, 0), "edge"), b, "valid") / sigma
    variance[:longest_lag] = forcing.var()
    return forcing, variance


def _with_bounded_growth(a: Float[np.ndarray, " length"], longest_gap: int) -> Float[np.ndarray, " length"]:
    """A, with its roots drawn in so far that the longest gap cannot make an unstable model overflow."""
    spectral_radius = np.abs(np.roots(a)).max(initial=1)
    contraction = min(1, _MAX_GROWTH ** (1 / longest_gap) / spectral_radius)
    return a * contraction ** np.arange(len(a))


def _shock_model(a: np.ndarray, c: np.ndarray, nu: float, first_level: float, first_variance: float) -> ShockModel:
    """The state-space form, which starts at rest at `first_level`."""
    size = max(len(a), len(c) + 1, MAX_SEARCHED_ORDER + 2)  # one size, and so one program, for any fitted model

    def padded(polynomial: np.ndarray) -> Float[np.ndarray, " state"]:
        return np.pad(polynomial, (0, size - len(polynomial)))

    difference = np.array([1.0, -1.0])
    integrated_a = padded(np.convolve(a, difference)[1:])
    shocks = np.stack([padded(np.convolve(c, difference)), padded(difference), padded(a)])
    at_rest = -first_level * np.cumsum(integrated_a[::-1])[::-1]
    initial = Belief(at_rest, min(first_variance, MAX_VARIANCE) * np.eye(size))  # pyright: ignore[reportArgumentType]
    return ShockModel(integrated_a, shocks, np.float64(min(nu, _MAX_NU)), initial)


def predict(model: ShockModel, belief: Belief, sample: LogSamples) -> Belief:
    """Kalman prediction of the next state, before that sample's shocks."""
    is_first = np.arange(len(model.a)) == 0
    mean = companion_times(model.a, belief.mean) + jnp.where(is_first, sample.forcing, 0)
    covariance = companion.predict(model.a, belief.covariance)
    return add_process_noise(model, Belief(mean, covariance), 0.0, sample.forcing_variance, _LEVEL_DRIFT)


def add_process_noise(
    model: ShockModel, belief: Belief, noise: Array | float, push: Array | float, step: Array | float
) -> Belief:
    """Add each kind of shock to the covariance, given its variance."""
    covariance = belief.covariance
    for direction, variance in zip(model.shocks, (noise, push, step), strict=True):
        covariance = companion.add_noise(covariance, direction, variance)
    return Belief(belief.mean, covariance)


def update(belief: Belief, innovation: Float[Array, ""], observed: Bool[Array, ""]) -> Belief:
    """Kalman update with an exact measurement of the first state."""
    gain = jnp.where(observed, belief.covariance[0] / belief.covariance[0, 0], 0)
    return Belief(belief.mean + gain * innovation, companion.update(belief.covariance, gain, 0.0))


def equivalent_variance(
    model: ShockModel, sample: LogSamples, innovation: Array, innovation_variance: Array, observed: Bool[Array, "..."]
) -> Float[Array, "..."]:
    """The variance of the Gaussian that stands for this sample's t noise: one step of reweighting."""
    noise_estimate = innovation * sample.noise_variance / innovation_variance
    reweighted = (model.nu * sample.noise_variance + noise_estimate**2) / (model.nu + 1)
    unobserved = sample.noise_variance * (1 + 2 / model.nu)
    return jnp.where(observed, jnp.clip(reweighted, sample.noise_variance, MAX_VARIANCE), unobserved)
