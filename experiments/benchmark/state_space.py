"""`StateSpaceMHE` against CasADi's IPOPT on the same cost, and its first calls."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmhe
from experiments import report
from experiments.benchmark.ratios import Contest, hold
from experiments.benchmark.window_nlp import WindowNLP
from experiments.timing import seconds, warm_seconds
from experiments.tracking import plants


def contests() -> Iterator[Contest]:
    """On the tracking model with N = 10. IPOPT's time is that of its solves alone, from its own last solutions."""
    compiled = jax.jit(lambda estimator, y: jax.vmap(lambda y: estimator.filter(y, x0=plants.X0).x)(y))
    for name, simulate, nus in (
        ("t noise", plants.shared_t, (2,)),
        ("spikes and jumps", plants.spikes_and_jumps, (4, 2)),
    ):
        y, model = simulate(np.random.default_rng(0), 500).y[:, :200], plants.tracker(*nus)
        estimator, peer = jaxmhe.StateSpaceMHE(model, 10, 1.0), WindowNLP(model, 10)
        states, problems = peer.track(y[0], plants.X0, np.eye(4))
        ours = partial(compiled, estimator, jnp.asarray(y))
        assert np.mean(np.abs(ours()[0, 9:29] - states[:20]) < 1e-4) > 0.9  # later, one start misses jumps
        together = {key: np.transpose([problem[key] for problem in problems]) for key in problems[0]}
        theirs = partial(peer.solve, together)
        yield Contest(
            f"state space under vmap, {name}", "CasADi IPOPT", 50, theirs, ours, len(problems), y[..., 0].size
        )

        def their_steps(peer: WindowNLP = peer, problems: list[dict] = problems) -> Any:
            return [peer.solve(problem)[-1] for problem in problems][-1]

        def our_steps(estimator: jaxmhe.Estimator = estimator, y: np.ndarray = y[0]) -> Any:
            state = estimator.init(plants.X0)
            for sample in y:
                state, estimate = estimator.step(state, sample)
            return estimate.x

        yield Contest(f"a live state-space step, {name}", "CasADi IPOPT", 5, their_steps, our_steps, len(problems), 200)


def calls() -> None:
    y, model, rows = plants.spikes_and_jumps(np.random.default_rng(0), 1).y[0], plants.tracker(4, 2), []
    speeds = [None, None, 5, 5]
    for name, estimator in (
        ("no bounds", jaxmhe.StateSpaceMHE(model, 10, 1.0)),
        ("N = 100", jaxmhe.StateSpaceMHE(model, 100, 1.0)),
        (
            "speeds bounded by ±5",
            jaxmhe.StateSpaceMHE(model, 10, 1.0, ([speed and -speed for speed in speeds], speeds)),
        ),
        ("Kalman", jaxmhe.KalmanFilter(model, 1.0)),
    ):
        for call in ("filter", "smooth"):
            jax.clear_caches()
            job = partial(getattr(estimator, call), y, x0=plants.X0)
            first, warm = seconds(job), warm_seconds(job)
            rows.append([name, call, f"{first - warm:.1f}", f"{1e6 * warm / len(y):,.0f}"])
    report.table(
        "state-space-calls", "One run of 1,000 samples", ["case", "call", "compiling, s", "a sample, µs"], rows
    )


def main() -> None:
    calls()
    hold("state-space-benchmark", contests())
