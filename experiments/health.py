"""How soon the health signal sees a halved gain, and how seldom it fires on a right model."""

import numpy as np
from scipy.signal import lfilter

import jaxmhe
from experiments import models, report
from jaxmhe.learning import health

MODELS = 30
QUIET_SAMPLES = 40_000
CHANGE = 500


def alarms(model: jaxmhe.ARMAX | jaxmhe.StateSpace, y: np.ndarray, u: np.ndarray) -> np.ndarray:
    y = y.reshape(len(y), -1)
    return health.alarms(health.Plant.of(model), health.Reading(y, u.reshape(len(y), -1), np.ones_like(y)))


def record(model: jaxmhe.ARMAX, seed: int, samples: int, dirty: bool, halved_from: int | None = None) -> np.ndarray:
    """Give y and u. A dirty record has 3% spikes of 30σ, and 5% gaps."""
    random = np.random.default_rng(seed)
    u = random.choice([-1.0, 1.0], samples // 10).repeat(10)
    gains = np.where(np.arange(samples) < (halved_from or samples), 1, 0.5)
    sigma = float(model.noise.sigma)
    y = lfilter(model.b, model.a, gains * u) + lfilter(model.c, model.a, sigma * random.standard_t(3, samples))
    faults = random.choice([0, 30 * sigma, -30 * sigma, np.nan], samples, p=[0.92, 0.015, 0.015, 0.05])
    return np.array([y + faults if dirty else y, u])


def false_alarms(model: jaxmhe.ARMAX, seed: int, dirty: bool) -> int:
    return int((np.diff(alarms(model, *record(model, seed, QUIET_SAMPLES, dirty)), prepend=0) > 0).sum())


def delay(model: jaxmhe.ARMAX, seed: int, dirty: bool) -> float:
    after = alarms(model, *record(model, seed, 5000, dirty, CHANGE))[CHANGE:]
    return float(after.argmax()) if after.any() else np.inf


def main() -> None:
    cases = {
        "Example 2": [models.example2()] * MODELS,
        "random": [models.random_model(seed, (0, 0.9)) for seed in range(MODELS)],
    }
    rows = []
    for name, plants in cases.items():
        for dirty in (False, True):
            delays = [delay(model, seed, dirty) for seed, model in enumerate(plants)]
            counts = np.array([false_alarms(model, seed, dirty) for seed, model in enumerate(plants)])
            rates = counts * 10_000 / QUIET_SAMPLES
            rows.append(
                [
                    name,
                    dirty,
                    np.median(delays),
                    max(delays),
                    sum(each > 200 for each in delays),
                    rates.mean(),
                    rates.max(),
                ]
            )
    header = ["model", "dirty", "median delay", "worst", "over 200", "false alarms in 10,000", "worst"]
    report.table(
        "health", f"The health signal in {MODELS} runs, with an input of ±1 and t₃ noise of σ = 1.", header, rows
    )


if __name__ == "__main__":
    main()
