"""Time, compile time and peak memory against the size and the kind of job."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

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


class Cost(NamedTuple):
    seconds: float  #: warm
    megabytes: float  #: in the compiler's plan: arguments, results and scratch space


class Point(NamedTuple):
    value: int  #: of the quantity that varies
    samples: int
    nanoseconds: float  #: for each sample
    megabytes: float


def measure(job: Callable[..., PyTree], *arguments: PyTree) -> Cost:
    compiled = jax.jit(job).lower(*arguments).compile()
    plan = compiled.memory_analysis()
    assert plan is not None
    size = plan.argument_size_in_bytes + plan.output_size_in_bytes + plan.temp_size_in_bytes
    return Cost(warm_seconds(partial(compiled, *arguments)), size / 1e6)


def _model(order: int) -> jaxmhe.ARMAX:
    if order == 5:
        return models.example1()
    decay = 0.5 ** np.arange(order - 1)
    a = np.r_[1, -0.3 * decay, 0.2]
    c = np.r_[1, 0.2 * decay, 0.2]
    return jaxmhe.ARMAX(a, [0, 1], c, jaxmhe.StudentT(3, 0.5))


def _point(kind: type, varied: str, value: int) -> Point:
    divisor = EXACT_SHARE if kind is jaxmhe.ExactMHE else 1
    order = 5
    horizon = 12
    shape = (10**5 // divisor,)
    if varied == "length":
        value //= divisor
        shape = (value,)
    elif varied == "runs":
        value //= divisor
        shape = (value, 200)
    elif varied == "horizon":
        horizon = value
    else:
        order = value
        horizon = 100
    model = _model(order)
    y, u = map(jnp.asarray, models.record(model, shape))
    cost = measure(models.estimated_output, kind(model, horizon), y, u)
    return Point(value, y.size, 1e9 * cost.seconds / y.size, cost.megabytes)


def sizes() -> None:
    rows = []
    with report.figure("scaling", 12, 5.5) as figure:
        grid = figure.subplots(2, 4, sharex="col")
        for (top, bottom), (varied, values) in zip(grid.T, SWEEPS.items(), strict=True):
            for label, kind in (("IF", jaxmhe.InfluenceMHE), ("exact", jaxmhe.ExactMHE)):
                tried = values[:2] if (label, varied) == ("exact", "order") else values  # order 50 takes many minutes
                points = [_point(kind, varied, value) for value in tried]
                for point in points:
                    rows.append([label, varied, *(f"{number:,.0f}" for number in point)])
                places = [point.value for point in points]
                top.loglog(places, [point.nanoseconds for point in points], "o-", label=label)
                bottom.loglog(places, [point.megabytes for point in points], "o-")
            bottom.set_xlabel({"runs": "runs of 200", "order": "order, at N = 100"}.get(varied, varied))
            bottom.tick_params(which="minor", labelbottom=False, labelleft=False)
        grid[0, 0].set_ylabel("ns per sample")
        grid[1, 0].set_ylabel("planned memory, MB")
        grid[0, 0].legend()
    header = ["method", "varied", "value", "samples", "ns per sample", "MB"]
    report.table("scaling", "The output estimate", header, rows)


def kinds() -> None:
    model = models.example1()
    influence = jaxmhe.InfluenceMHE(model, 12)
    exact = jaxmhe.ExactMHE(model, 12)
    y, u = map(jnp.asarray, models.record(model, 10**6))
    short_y = y[:50_000]
    short_u = u[:50_000]
    output = models.estimated_output
    gradient = jax.grad(lambda estimator, y, u: output(estimator, y, u).sum())
    jobs = {
        "a plain pass over the same bytes": (lambda _, y, u: y + u, None, y, u),
        "IF": (output, influence, y, u),
        "IF, float32": (output, influence, y.astype(jnp.float32), u.astype(jnp.float32)),
        "IF, gradient": (gradient, influence, y, u),
        "IF, one gap": (output, influence, y.at[1000].set(jnp.nan), u),
        "IF, 2% gaps": (output, influence, short_y.at[::50].set(jnp.nan), short_u),
        "exact": (output, exact, short_y, short_u),
        "exact, float32": (output, exact, short_y.astype(jnp.float32), short_u.astype(jnp.float32)),
        "exact, gradient": (gradient, exact, short_y, short_u),
        "exact, gradient, 20 steps at most": (gradient, jaxmhe.ExactMHE(model, 12, max_steps=20), short_y, short_u),
        "Kalman": (output, jaxmhe.KalmanFilter(model), y, u),
        "log-likelihood": (jaxmhe.log_likelihood, model, y, u),
        "log-likelihood, gradient": (jax.grad(jaxmhe.log_likelihood), model, y, u),
    }
    rows = []
    for name, (function, parameters, outputs, inputs) in jobs.items():
        cost = measure(function, parameters, outputs, inputs)
        rows.append([name, f"{outputs.size:,}", round(1e9 * cost.seconds / outputs.size, 1), round(cost.megabytes)])
    report.table("kinds", "Example 1 under jax.jit", ["job", "samples", "ns per sample", "MB"], rows)


def main() -> None:
    kinds()
    sizes()
