"""Fault-free logs with the habits of real meters: they switch, saturate, repeat, count and rest."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter

LENGTH = 1000
TIME = np.arange(LENGTH)


def _noise(random: Generator, std: float) -> np.ndarray:
    return std * random.normal(size=LENGTH)


def _wander(random: Generator, pole: float, std: float) -> np.ndarray:
    """Noise with a memory, and with this standard deviation."""
    return lfilter([std * (1 - pole**2) ** 0.5], [1, -pole], random.normal(size=LENGTH + 500))[500:]


def _wave(random: Generator, period: float) -> np.ndarray:
    return np.sin(2 * np.pi * (TIME / period + random.uniform()))


def _spell(random: Generator, shortest: int, longest: int) -> np.ndarray:
    """The number of the spell that each sample is in."""
    return np.repeat(TIME, random.integers(shortest, longest + 1, LENGTH))[:LENGTH]


def _is_on(random: Generator, shortest: int, longest: int) -> np.ndarray:
    return (_spell(random, shortest, longest) + random.integers(2)) % 2 == 0


def _age(spell: np.ndarray) -> np.ndarray:
    """How many samples ago each sample's spell began."""
    return TIME - np.searchsorted(spell, spell)


def _on_off(random: Generator) -> np.ndarray:
    return _is_on(random, 15, 90) * (1200 + _noise(random, 12))


def _short_cycles(random: Generator) -> np.ndarray:
    return _is_on(random, 2, 9) * (35 + _noise(random, 1))


def _fridge(random: Generator) -> np.ndarray:
    """The motor draws an inrush current for one sample."""
    spell = _spell(random, 15, 35)
    running = 90 + 20 * np.exp(-_age(spell) / 6) + 250 * (_age(spell) == 0) + _noise(random, 2)
    return np.where(spell % 2, running, 2 + _noise(random, 0.1))


def _staged_pumps(random: Generator) -> np.ndarray:
    pumps = random.integers(4, size=LENGTH)[_spell(random, 8, 60)]
    return pumps * (40 + _noise(random, 0.6))


def _set_points(random: Generator) -> np.ndarray:
    return random.choice([16.0, 19, 21.5, 23], LENGTH)[_spell(random, 20, 120)]


def _controlled(random: Generator) -> np.ndarray:
    """A controller holds each set point to the last digit, and the log moves only between them."""
    target = random.uniform(40, 90, LENGTH)[_spell(random, 60, 160)]
    error = lfilter([0.8, -0.8], [1, -0.8], target - target[0])
    return np.round(target - error * (1 + _noise(random, 0.05)), 2)


def _batches(random: Generator) -> np.ndarray:
    """Fill, hold, drain and wait."""
    spell = _spell(random, 70, 120)
    level = np.interp(_age(spell), [0, 20, 50, 58], [0, 1, 1, 0]) * random.uniform(70, 90, LENGTH)[spell]
    return level + (level > 0) * _noise(random, 0.3)


def _thermostat(random: Generator) -> np.ndarray:
    temperature = [20.0]
    heating = True
    for draught in _noise(random, 0.02)[1:]:
        heating = temperature[-1] < (21 if heating else 19)
        temperature.append(temperature[-1] + (0.25 if heating else -0.07) + draught)
    return temperature + _noise(random, 0.02)


def _energy(random: Generator) -> np.ndarray:
    return 5000 + np.cumsum(_is_on(random, 20, 100) * random.gamma(4, 0.3, LENGTH))


def _pieces(random: Generator) -> np.ndarray:
    return np.cumsum(random.poisson(0.3 * np.exp(_wander(random, 0.98, 1)))).astype(float)


def _daily_total(random: Generator) -> np.ndarray:
    """A counter that starts again from 0 each day."""
    total = np.cumsum(random.gamma(2, 1, LENGTH))
    return total - total[np.maximum(TIME - (TIME + 30) % 144, 0)]


def _fuel(random: Generator) -> np.ndarray:
    return 900 - np.cumsum(_is_on(random, 10, 60) * random.uniform(0.5, 2, LENGTH))


def _clipped(random: Generator) -> np.ndarray:
    return np.clip(10 * _wave(random, 190) + _noise(random, 0.3), -8, 8)


def _valve(random: Generator) -> np.ndarray:
    return np.clip(70 + _wander(random, 0.97, 45), 0, 100)


def _sun(random: Generator) -> np.ndarray:
    return np.maximum(_wave(random, 96), 0) * 800 * np.clip(0.8 + _wander(random, 0.9, 0.25), 0.1, 1)


def _wind_power(random: Generator) -> np.ndarray:
    wind = 8 + _wander(random, 0.97, 4)
    return np.clip((np.maximum(wind, 0) ** 3 - 27) / 1700, 0, 1) * 2000


def _coarse(random: Generator) -> np.ndarray:
    return np.round(2 * (21 + _wander(random, 0.995, 1) + _noise(random, 0.08))) / 2


def _jittery(random: Generator) -> np.ndarray:
    """Whole numbers with a little jitter, and a sag of less than one."""
    flow = 54 - 0.45 * (np.abs(TIME - random.integers(200, 800)) < 150) + _noise(random, 0.25)
    return np.round(flow) + (random.uniform(size=LENGTH) < 0.4) * _noise(random, 0.002)


def _converted(random: Generator) -> np.ndarray:
    """Whole degrees Fahrenheit, written in Celsius to one decimal."""
    return np.round((np.round(60 + 3 * _wave(random, 400) + _noise(random, 0.2)) - 32) / 1.8, 1)


def _slow_sensor(random: Generator) -> np.ndarray:
    """An analyser's result is held until its next."""
    return (5 + _wander(random, 0.99, 1))[TIME - TIME % 12]


def _dead_band(random: Generator) -> np.ndarray:
    """A historian writes a new value only when it differs enough from the last."""
    written = [0.0]
    for value in _wander(random, 0.98, 2)[1:]:
        written.append(value if abs(value - written[-1]) > 0.6 else written[-1])
    return 30 + np.array(written)


def _square(random: Generator, period: int) -> np.ndarray:
    return 5 * (TIME % period < period / 2) + _noise(random, 0.1)


def _pulse_train(random: Generator) -> np.ndarray:
    """Its period is not a whole number of samples."""
    return 3 + 10 * (TIME % random.uniform(15, 40) < 2) + _noise(random, 0.2)


def _weekly_peak(random: Generator) -> np.ndarray:
    return 100 + 30 * (TIME % 7 == 3) + _noise(random, 1)


def _weekends(random: Generator) -> np.ndarray:
    """Sales that grow, and fall by half at each weekend."""
    return (200 + TIME / 3) * np.where(TIME % 7 < 2, 0.5, 1) * (1 + _noise(random, 0.03))


def _nightly_job(random: Generator) -> np.ndarray:
    """A server's load, with a job of varying size at the same hour of each day."""
    job = (TIME % 48 == 5) * random.uniform(25, 50, LENGTH)
    return 30 + 8 * _wave(random, 48) + _wander(random, 0.9, 2) + job


def _office(random: Generator) -> np.ndarray:
    is_open = (np.abs(TIME % 24 - 13) < 5) & (TIME % 168 < 120)
    return 20 + is_open * (60 + _wander(random, 0.7, 5)) + _noise(random, 0.7)


def _seasons(random: Generator) -> np.ndarray:
    return 12 + 5 * _wave(random, 24) + _wander(random, 0.99, 3) + _noise(random, 0.2)


def _heartbeat(random: Generator) -> np.ndarray:
    """Sharp peaks, whose period varies."""
    age = _age(_spell(random, 36, 44))
    return np.interp(age, [4, 5, 6, 7, 8, 12, 17, 22], [0, 0.5, 1, -0.3, 0, 0, 0.25, 0]) + _noise(random, 0.02)


def _rain(random: Generator) -> np.ndarray:
    return np.round((_wander(random, 0.8, 1) > 1) * random.gamma(0.8, 3, LENGTH), 1)


def _taps(random: Generator) -> np.ndarray:
    """A house's water, which is drawn for a few samples at a time."""
    spell = _spell(random, 3, 30)
    return (_age(spell) < random.integers(1, 8, LENGTH)[spell]) * random.uniform(2, 12, LENGTH)[spell]


def _counts(random: Generator) -> np.ndarray:
    return random.poisson(np.exp(_wander(random, 0.95, 1.2))).astype(float)


def _traffic(random: Generator) -> np.ndarray:
    return np.exp(3 + _wander(random, 0.7, 0.9))


def _vibration(random: Generator) -> np.ndarray:
    """A machine that shakes in bursts, each longer than a burst of spikes."""
    spell = _spell(random, 30, 90)
    return np.where(_age(spell) < random.integers(5, 30, LENGTH)[spell], 1, 0.03) * _noise(random, 1)


def _floods(random: Generator) -> np.ndarray:
    storms = (random.uniform(size=LENGTH) < 0.03) * random.exponential(20, LENGTH)
    return (2 + lfilter([1], [1, -0.75], storms)) * (1 + _noise(random, 0.02))


def _started_once(random: Generator) -> np.ndarray:
    """A plant that stands at 0 for one long time."""
    is_idle = np.abs(TIME - random.integers(200, 800)) < 120
    return ~is_idle * (80 + _wander(random, 0.9, 3))


def _parked(random: Generator) -> np.ndarray:
    """A position, which stays wherever each move ends."""
    return np.cumsum(_is_on(random, 20, 80) * (_wander(random, 0.9, 1) + _noise(random, 0.2)))


def _at_rest(random: Generator) -> np.ndarray:
    return np.round(20 + _noise(random, 0.02), 1)


def _switch(random: Generator) -> np.ndarray:
    return (_spell(random, 1, 25) % 2).astype(float)


SIGNALS: dict[str, Callable[[Generator], np.ndarray]] = {
    "on and off": _on_off,
    "short cycles": _short_cycles,
    "fridge": _fridge,
    "staged pumps": _staged_pumps,
    "switch": _switch,
    "set points": _set_points,
    "controlled": _controlled,
    "batches": _batches,
    "thermostat": _thermostat,
    "energy meter": _energy,
    "piece counter": _pieces,
    "daily total": _daily_total,
    "fuel": _fuel,
    "clipped": _clipped,
    "valve": _valve,
    "sun": _sun,
    "wind power": _wind_power,
    "coarse": _coarse,
    "jittery": _jittery,
    "converted": _converted,
    "slow sensor": _slow_sensor,
    "dead band": _dead_band,
    "square of 4": lambda random: _square(random, 4),
    "square of 6": lambda random: _square(random, 6),
    "square of 50": lambda random: _square(random, 50),
    "pulse train": _pulse_train,
    "weekly peak": _weekly_peak,
    "weekends": _weekends,
    "nightly job": _nightly_job,
    "office": _office,
    "seasons": _seasons,
    "heartbeat": _heartbeat,
    "rain": _rain,
    "taps": _taps,
    "counts": _counts,
    "traffic": _traffic,
    "vibration": _vibration,
    "floods": _floods,
    "started once": _started_once,
    "parked": _parked,
    "at rest": _at_rest,
}


def signal(name: str, seed: int) -> np.ndarray:
    return SIGNALS[name](np.random.default_rng([seed, len(name)]))
