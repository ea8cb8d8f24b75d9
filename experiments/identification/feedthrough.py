"""How often an input's effect within the sample is told from feedback."""

from collections import Counter
from collections.abc import Callable

import numpy as np
from scipy import signal

from experiments import report
from experiments.identification.plants import measured, random_plant
from jaxmhe.learning.feedthrough import Timing, timings

SEEDS = 100
SAMPLES = 1000
Log = tuple[np.ndarray, np.ndarray]
Recipe = Callable[[np.random.Generator], Log]

INPUTS: dict[str, Callable[[np.random.Generator], np.ndarray]] = {
    "white": lambda random: random.normal(size=SAMPLES),
    "steps": lambda random: random.normal(size=SAMPLES // 20).repeat(20),
    "smooth": lambda random: signal.lfilter([1], [1, -0.9], random.normal(size=SAMPLES)),
}


def open_loop(excitation: str, direct: bool, noise: float) -> Recipe:
    def log(random: np.random.Generator) -> Log:
        u = INPUTS[excitation](random)[:, None]
        return measured(random, random_plant(random, 2, 1, 1, direct), u, noise), u

    return log


def closed_loop(integral: float, dither: float = 0.0, setpoint: float = 0.0, relay: bool = False) -> Recipe:
    """A lag with no feedthrough, under a controller that answers within the sample."""

    def log(random: np.random.Generator) -> Log:
        pole, gain = random.uniform([0.6, 0.2], [0.95, 0.8])
        targets = setpoint * INPUTS["steps"](random)
        y, u = np.zeros((2, SAMPLES, 1))
        x = total = 0.0
        for k, (w, v, d) in enumerate(random.standard_t(5, (SAMPLES, 3))):
            y[k] = x + 0.3 * v
            error = targets[k] - y[k, 0]
            total += error
            u[k] = np.sign(error) if relay else gain * (error + integral * total) + dither * d
            x = pole * x + 0.5 * u[k, 0] + 0.3 * w
        return y, u

    return log


CASES = {
    **{
        f"{kind}, {excitation} input, noise {noise:.0%}": open_loop(excitation, kind == "feedthrough", noise)
        for kind in ("feedthrough", "delay")
        for excitation in INPUTS
        for noise in (0.01, 0.1)
    },
    "P control": closed_loop(0),
    "PI control": closed_loop(0.1),
    "P control, dither": closed_loop(0, dither=0.3),
    "PI control, dither": closed_loop(0.1, dither=0.3),
    "P control, set points": closed_loop(0, setpoint=2),
    "PI control, set points": closed_loop(0.1, setpoint=2),
    "on-off control": closed_loop(0, relay=True),
    "on-off control, set points": closed_loop(0, setpoint=2, relay=True),
}


def verdicts(recipe: Recipe, seeds: int = SEEDS) -> Counter[Timing]:
    logs = (recipe(np.random.default_rng(seed)) for seed in range(seeds))
    return Counter(timings([y], [u])[0] for y, u in logs)


def main() -> None:
    rows = [[name, *map(verdicts(recipe).__getitem__, Timing)] for name, recipe in CASES.items()]
    header = ["case", *(timing.name.lower() for timing in Timing)]
    report.table("feedthrough", f"Verdicts on {SEEDS} random plants, from {SAMPLES:,} samples.", header, rows)
