"""Time, compile time and peak memory against the size and the kind of job."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmhe
from experiments import models, report
from experiments.timing import warm_seconds

SWEEPS = {
    "length": (10**5, 10**6, 10**7),
    "runs": (1000, 10_000, 100_000),
    "horizon": (12, 40, 120),
    "order": (5, 20, 50),
}
EXACT_SHARE = 10  # the exact estimator gets this many times fewer samples


def measure(job: Callable[..., Any], *arguments: Any) -> tuple[float, float]:
    """Warm seconds, and the megabytes of the compiler's plan: arguments, results and scratch space."""
    compiled = jax.jit(job).lower(*arguments).compile()
    plan = compiled.memory_analysis()
    assert plan is not None
    size = plan.argument_size_in_bytes + plan.output_size_in_bytes + plan.temp_size_in_bytes
    return warm_seconds(partial(compiled, *arguments)), size / 1e6


def _model(order: int) -> jaxmhe.ARMAX:
    if order == 5:
        return models.example1()
    a, c = (np.r_[1, scale * 0.5 ** np.arange(order - 1), 0.2] for scale in (-0.3, 0.2))
    return jaxmhe.ARMAX(a, [0, 1], c, jaxmhe.StudentT(3, 0.5))


def _output(estimator: jaxmhe.Estimator, y: jax.Array, u: jax.Array) -> jax.Array:
    return (estimator.filter if y.ndim == 1 else jax.vmap(estimator.filter))(y, u).y


def _point(kind: type, name: str, value: int) -> list[float]:
    share = EXACT_SHARE if kind is jaxmhe.ExactMHE else 1
    model, horizon = _model(value if name == "order" else 5), {"horizon": value, "order": 100}.get(name, 12)
    shape = {"length": value // share, "runs": (value // share, 200)}.get(name, 10**5 // share)
    y, u = map(jnp.asarray, models.record(model, shape))
    seconds, megabytes = measure(_output, kind(model, horizon), y, u)
    return [y.size, 1e9 * seconds / y.size, megabytes]


def sizes() -> None:
    rows = []
    with report.figure("scaling", 12, 5.5) as figure:
        for (top, bottom), (name, values) in zip(figure.subplots(2, 4, sharex="col").T, SWEEPS.items(), strict=True):
            for label, kind in (("IF", jaxmhe.InfluenceMHE), ("exact", jaxmhe.ExactMHE)):
                tried = values[:2] if (label, name) == ("exact", "order") else values  # order 50 takes many minutes
                found = np.array([_point(kind, name, value) for value in tried])
                places = np.array(tried) // (EXACT_SHARE if label == "exact" and name in ("length", "runs") else 1)
                rows += [
                    [label, name, *(f"{v:,.0f}" for v in (place, *row))]
                    for place, row in zip(places, found, strict=True)
                ]
                top.loglog(places, found[:, 1], "o-", label=label)
                bottom.loglog(places, found[:, 2], "o-")
            bottom.set_xlabel({"runs": "runs of 200", "order": "order, at N = 100"}.get(name, name))
            bottom.tick_params(which="minor", labelbottom=False, labelleft=False)
        figure.axes[0].set_ylabel("ns per sample")
        figure.axes[4].set_ylabel("planned memory, MB")
        figure.axes[0].legend()
    report.table(
        "scaling", "The output estimate", ["method", "varied", "value", "samples", "ns per sample", "MB"], rows
    )


def kinds() -> None:
    model, rows = models.example1(), []
    y, u = map(jnp.asarray, models.record(model, 10**6))
    influence, exact = jaxmhe.InfluenceMHE(model, 12), jaxmhe.ExactMHE(model, 12)
    gradient, short = jax.grad(lambda *arguments: _output(*arguments).sum()), (y[:50_000], u[:50_000])
    jobs = {
        "a plain pass over the same bytes": (lambda _, y, u: y + u, None, y, u),
        "IF": (_output, influence, y, u),
        "IF, float32": (_output, influence, y.astype(jnp.float32), u.astype(jnp.float32)),
        "IF, gradient": (gradient, influence, y, u),
        "IF, one gap": (_output, influence, y.at[1000].set(jnp.nan), u),
        "IF, 2% gaps": (_output, influence, short[0].at[::50].set(jnp.nan), short[1]),
        "exact": (_output, exact, *short),
        "exact, float32": (_output, exact, *(part.astype(jnp.float32) for part in short)),
        "exact, gradient": (gradient, exact, *short),
        "exact, gradient, 20 steps at most": (gradient, jaxmhe.ExactMHE(model, 12, max_steps=20), *short),
        "Kalman": (_output, jaxmhe.KalmanFilter(model), y, u),
        "log-likelihood": (jaxmhe.log_likelihood, model, y, u),
        "log-likelihood, gradient": (jax.grad(jaxmhe.log_likelihood), model, y, u),
    }
    for name, job in jobs.items():
        seconds, megabytes = measure(*job)
        rows.append([name, f"{job[2].size:,}", round(1e9 * seconds / job[2].size, 1), round(megabytes)])
    report.table("kinds", "Example 1 under jax.jit", ["job", "samples", "ns per sample", "MB"], rows)


def first_calls() -> None:
    rows = []
    for order, horizon in ((5, 12), (20, 100)):
        y, u = models.record(_model(order), 200)
        for kind in (jaxmhe.InfluenceMHE, jaxmhe.ExactMHE):
            jax.clear_caches()
            estimator, start = kind(_model(order), horizon), time.perf_counter()
            jax.block_until_ready(estimator.filter(y, u))
            rows.append([kind.__name__, order, horizon, round(time.perf_counter() - start, 1)])
    report.table(
        "first-calls", "The first call of filter, on 200 samples", ["estimator", "order", "N", "seconds"], rows
    )


def main() -> None:
    first_calls()
    kinds()
    sizes()
