"""Whether seasons are found where there are some and nowhere else, and what they gain in forecasts and long gaps."""

from collections.abc import Callable

import numpy as np
from scipy.signal import lfilter

import jaxmhe
from experiments import report
from jaxmhe.learning.periods import find_season

DAY = 48
WEEK = 7 * DAY
SEEDS = 20


def demand(seed: int, samples: int) -> np.ndarray:
    """A half-hourly load with a morning and an evening peak, quiet weekends, and weather that lasts for days."""
    random = np.random.default_rng(seed)
    time = np.arange(samples) + random.integers(WEEK)
    hours = time % DAY / 2
    peaks = sum(size * np.exp(-(((hours - hour) / width) ** 2)) for size, hour, width in ((20, 8, 2), (30, 18.5, 3)))
    weather = lfilter([1], [1, -0.98], 0.6 * random.standard_t(5, samples))
    return 100 + np.where(time % WEEK < 5 * DAY, peaks, 0.5 * peaks - 5) + weather + random.normal(size=samples)


def day_ahead_errors(seed: int) -> tuple[float, float]:
    """Fit six weeks, and forecast each day of the next. Give the RMS error, and that of last week's values."""
    y = demand(seed, 7 * WEEK)
    estimator = jaxmhe.KalmanFilter(jaxmhe.fit(y[:-WEEK]).model)
    states = (estimator.catch_up(y[:end]) for end in range(6 * WEEK, 7 * WEEK, DAY))
    forecasts = np.concatenate([jaxmhe.forecast(estimator, state, steps=DAY).y for state in states])
    return _rms(forecasts - y[-WEEK:]), _rms(y[-2 * WEEK : -WEEK] - y[-WEEK:])


def gap_errors(seed: int) -> tuple[float, float]:
    """Lose three days of six weeks. Give the RMS error of the fill, and that of a straight line."""
    y = demand(seed, 6 * WEEK)
    time = np.arange(len(y))
    is_lost = (time >= 1000) & (time < 1000 + 3 * DAY)
    filled = jaxmhe.clean(np.where(is_lost, np.nan, y)).cleaned
    return _rms((filled - y)[is_lost]), _rms((np.interp(time, time[~is_lost], y[~is_lost]) - y)[is_lost])


SEASONLESS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "white noise": lambda e: e,
    "random walk": np.cumsum,
    "slow lag": lambda e: lfilter([1], [1, -0.95], e),
    "resonance": lambda e: lfilter([1], [1, -2 * 0.97 * np.cos(2 * np.pi / 12), 0.97**2], e),
    "trend": lambda e: e + np.linspace(0, 7, len(e)) ** 2,
    "level shifts": lambda e: 0.1 * e + np.cumsum(np.where(np.abs(e) > 4, e, 0)),
}


def false_seasons(shape: Callable[[np.ndarray], np.ndarray], samples: int, seeds: int) -> int:
    logs = (shape(np.random.default_rng(seed).standard_t(4, samples)) for seed in range(seeds))
    return sum(find_season(y, np.zeros((samples, 0)), np.zeros(samples, bool), None) is not None for y in logs)


def _rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def main() -> None:
    lengths = (60, 300, 3000)
    rows = [[name, *(false_seasons(shape, length, 100) for length in lengths)] for name, shape in SEASONLESS.items()]
    report.table("false-seasons", "Of 100 logs with no season, those that get one.", ["log", *lengths], rows)

    rows = []
    for name, errors in {"a day ahead, over last week's": day_ahead_errors, "a gap, over a line's": gap_errors}.items():
        ratios = [np.divide(*errors(seed)) for seed in range(SEEDS)]
        rows.append([name, np.mean(ratios), np.max(ratios)])
    report.table("seasons", f"RMS errors on {SEEDS} half-hourly loads.", ["error", "mean", "worst"], rows)
