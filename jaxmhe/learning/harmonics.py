"""How strongly a series repeats with some periods, and the profiles that it repeats.

An autoregression with the inputs whitens the series, so that neither a trend nor a slow swing passes
for a season. What repeats is then a set of lines in the spectrum. They are judged in octaves of harmonics, against the
frequencies between them. So a smooth season is charged for a few numbers, and only a jagged one for all its samples.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmhe.engine import host
from jaxmhe.screening.marks import Marks, Series, interpolated, measurements, own_run_length
from jaxmhe.screening.period import clipped_mean

Inputs = Float[np.ndarray, "time inputs"]

_MAX_LAGS = 8
_ROWS_PER_LAG = 12
_COST_OF_OCTAVE = 1.5  # in log-likelihood
_CLIPPING = 6.0  # in median errors
_FILLING_ROUNDS = 30


class Octave(NamedTuple):
    period: int
    harmonics: np.ndarray  #: those that no shorter period has
    lines: float  #: their mean power
    between: float  #: that of the frequencies around them
    neighbours: float  #: how many of those there are

    @property
    def size(self) -> float:
        """The last harmonic of an even period has no sine, and counts half."""
        return len(self.harmonics) - (2 * self.harmonics[-1] == self.period) / 2

    @property
    def evidence(self) -> float:
        """The log-likelihood that a power of the lines' own gains, less its cost."""
        if not self.lines > self.between:
            return 0.0
        total = self.size + self.neighbours
        pooled = (self.size * self.lines + self.neighbours * self.between) / total
        gain = self.size * math.log(pooled / self.lines) + self.neighbours * math.log(pooled / self.between)
        return max(gain - _COST_OF_OCTAVE, 0.0)


class Regression:
    """y on its own past, the inputs, a line, and a constant for each sample of each period."""

    def __init__(self, y: Series, u: Inputs, periods: Sequence[int]) -> None:
        self.periods = sorted(periods)
        self._u = (u - u.mean(0)) / (u.std(0) + 1e-300)
        self._centre = np.nanmedian(y)
        self._lags = _supported_lags(y, u.shape[1])
        columns = self._columns(y)
        self._is_row: Marks = np.isfinite(columns).all(0) & (np.arange(len(y)) >= self._lags)
        self.rows = int(self._is_row.sum())
        target, *regressors = (self._within(column)[self._is_row] for column in columns)
        self._coefficients = np.linalg.lstsq(np.transpose(regressors), target, rcond=1e-8)[0]
        self._floor = 1e-20 * np.nanvar(y) + 1e-300
        self.errors = self._centred(self._whitened(y))  #: with the season in them; 0 where a gap spoils one

    def log_likelihood(self) -> float:
        """Compare sets of periods by this. Each octave of lines has a Gaussian prior of its own power."""
        octaves = list(self._octaves(self.errors))
        free = self.rows / 2 - sum(octave.size for octave in octaves)
        variance = (self._within(self.errors) ** 2).sum() / max(2 * free, 1) + self._floor
        total = -self.rows / 2 * math.log(variance) - sum(map(math.log, self.periods))
        for octave in octaves:
            ratio = octave.lines / variance
            total -= octave.size * math.log(ratio) + _COST_OF_OCTAVE if ratio > 1 else octave.size * (ratio - 1)
        return total

    def evidence(self, period: int) -> float:
        """How clearly one period's lines stand out. No outlier decides it."""
        return sum(octave.evidence for octave in self._octaves(self.clipped_errors()) if octave.period == period)

    def clipped_errors(self) -> Series:
        sizes = np.abs(self.errors[self._is_row])
        limit = _CLIPPING * max(np.median(sizes), 0.2 * sizes.mean())
        return self._centred(self.errors.clip(-limit, limit))

    def profiles(self, y: Series) -> tuple[list[Series], float]:
        """Give each period's profile, with a mean of 0, and how many numbers they amount to.

        An octave is shrunk by the share of noise in it. A gap is filled from the profiles so far.
        """
        time = np.arange(len(y))
        season = np.zeros(len(y))
        spectra = {}
        for _ in range(_FILLING_ROUNDS if np.isnan(y).any() else 2):
            spectra = self._spectra(self._whitened(season + interpolated(y - season)))
            season = sum(self._profile(period, lines)[time % period] for period, lines in spectra.items())

        rest = self._whitened(season + interpolated(y - season)) - self._whitened(season + self._centre, only_y=True)
        rest = self._centred(rest)
        limit = _CLIPPING * np.abs(rest[self._is_row]).mean()
        errors = self._centred(self._whitened(season + self._centre, only_y=True) + rest.clip(-limit, limit))
        numbers = 0.0
        for octave in self._octaves(errors):
            share = max(1 - octave.between / octave.lines, 0) if octave.lines else 0
            spectra[octave.period][octave.harmonics] *= share
            numbers += 2 * share * octave.size
        return [self._profile(period, lines) for period, lines in spectra.items()], numbers

    def _columns(self, y: Series) -> Float[np.ndarray, "column time"]:
        """y first, and then its regressors."""
        of_inputs = [host.lags(column, range(self._lags + 1)) for column in self._u.T]
        line = np.linspace(-1, 1, len(y))
        return np.vstack([host.lags(y - self._centre, range(self._lags + 1)), *of_inputs, line])

    def _whitened(self, y: Series, only_y: bool = False) -> Series:
        columns = self._columns(y)
        used = self._lags if only_y else len(self._coefficients)
        return columns[0] - self._coefficients[:used] @ columns[1 : 1 + used]

    def _centred(self, values: Series) -> Series:
        return np.where(self._is_row, values - values[self._is_row].mean(), 0)

    def _within(self, values: Series) -> Series:
        """Take off the mean of each sample of each period."""
        values = self._centred(values)
        for period in reversed(self.periods):
            values = less_phase_means(values, self._is_row, period)
        return values

    def _is_own(self, period: int) -> Bool[np.ndarray, " harmonic"]:
        harmonics = np.arange(period // 2 + 1)
        shorter = [other for other in self.periods if other < period]
        return np.all([harmonics * other % period != 0 for other in (1, *shorter)], 0)

    def _octaves(self, errors: Series) -> Iterator[Octave]:
        left = 1 - sum(2 * self._is_own(period).sum() for period in self.periods) / self.rows
        left = max(left, 1 / self.rows)
        between = np.abs(np.fft.rfft(self._within(errors))) ** 2 / (self.rows * left)
        for period in self.periods:
            lines = np.abs(np.fft.rfft(_folded(errors, period))) ** 2 / self.rows
            own = np.flatnonzero(self._is_own(period))
            errors = less_phase_means(errors, self._is_row, period)
            for first in 2 ** np.arange(int(math.log2(period // 2)) + 1):
                harmonics = own[(first <= own) & (own < 2 * first)]
                around = between[
                    round((first - 0.5) * len(errors) / period) : round((2 * first - 0.5) * len(errors) / period) + 1
                ]
                if len(harmonics):
                    neighbours = len(around) * left * self.rows / len(errors)
                    yield Octave(period, harmonics, lines[harmonics].mean(), around.mean() + self._floor, neighbours)

    def _spectra(self, errors: Series) -> dict[int, np.ndarray]:
        """Give each period's own lines. A spike has little part in them."""
        errors = np.where(np.arange(len(errors)) < self._lags, np.nan, errors)
        spectra = {}
        for period in self.periods:
            by_cycle = np.pad(errors, (0, -len(errors) % period), constant_values=np.nan).reshape(-1, period)
            typical = clipped_mean(by_cycle)
            spectra[period] = np.fft.rfft(np.nan_to_num(typical - np.nanmean(typical))) * self._is_own(period)
            errors = errors - np.resize(np.fft.irfft(spectra[period], period), len(errors))
        return spectra

    def _profile(self, period: int, lines: np.ndarray) -> Series:
        """Undo the whitening."""
        whitening = np.fft.rfft(_folded(np.append(1, -self._coefficients[: self._lags]), period))
        return np.fft.irfft(lines / np.where(np.abs(whitening) > 1e-9, whitening, np.inf), period)


def less_phase_means(values: Series, is_counted: Marks, period: int) -> Series:
    """Take off the mean of the values that lie whole periods apart. Those that are not counted are 0, and stay so."""
    means = _folded(values, period) / np.maximum(_folded(is_counted, period), 1)
    return (values - np.resize(means, len(values))) * is_counted


def _supported_lags(y: Series, inputs: int) -> int:
    """A row needs all its lags, so gaps leave fewer rows for more lags."""
    measured = len(measurements(y))
    run_lengths = own_run_length(~np.isnan(y))[~np.isnan(y)]
    most = min(_MAX_LAGS, max(measured // (_ROWS_PER_LAG * (1 + inputs)), 1))
    return max(lags for lags in range(most + 1) if np.maximum(1 - lags / run_lengths, 0).mean() >= 0.5)


def _folded(values: np.ndarray, period: int) -> Series:
    """Sum the values that lie whole periods apart."""
    return np.bincount(np.arange(len(values)) % period, values, period)
