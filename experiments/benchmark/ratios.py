"""Each peer and jaxmhe in turn, on Example 1 with N = 12. A contest first checks that the two agree."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tsa.arima.model import ARIMA

import jaxmhe
from experiments import models, report
from experiments.benchmark.peers import Peers
from experiments.timing import seconds

HORIZON, ROUNDS = 12, 15
MODEL = models.example1()
PEERS, INFLUENCE = Peers(MODEL, HORIZON), jaxmhe.InfluenceMHE(MODEL, HORIZON)


class Contest(NamedTuple):
    job: str
    peer: str
    target: float | None
    theirs: Callable[[], Any]
    ours: Callable[[], Any]
    their_units: int  #: samples, windows or calls in one job
    our_units: int


def compiled(estimator: jaxmhe.Estimator, field: str, y: np.ndarray, u: np.ndarray) -> Callable[[], Any]:
    """One field of the estimate, from data on the device. The parameters are arguments, not constants."""

    def run(estimator: jaxmhe.Estimator, y: jax.Array, u: jax.Array) -> jax.Array:
        return getattr((estimator.filter if y.ndim == 1 else jax.vmap(estimator.filter))(y, u), field)

    return partial(jax.jit(run), estimator, jnp.asarray(y), jnp.asarray(u))


def filters() -> Iterator[Contest]:
    loop = PEERS.numba_states()
    for name, shape in (("one series of a million", (10**6,)), ("10,000 runs × 200", (10_000, 200))):
        y, u = models.record(MODEL, shape)
        output, states = compiled(INFLUENCE, "y", y, u), compiled(INFLUENCE, "x", y, u)
        assert_allclose(output()[..., HORIZON:], PEERS.scipy_output(y, u)[..., HORIZON:], atol=1e-7)
        assert_allclose(states()[..., HORIZON:, :], loop(y, u)[..., HORIZON:, :], atol=1e-7)
        yield Contest(f"IF output, {name}", "SciPy", 4, partial(PEERS.scipy_output, y, u), output, y.size, y.size)
        yield Contest(f"IF states, {name}", "Numba", 1, partial(loop, y, u), states, y.size, y.size)
        if y.ndim == 1:
            theirs = PEERS.statsmodels_filter(y[:100_000], u[:100_000])
            assert_allclose(theirs()[:999], jaxmhe.KalmanFilter(MODEL, 1.0).filter(y[:999], u[:999]).x, atol=1e-4)
            yield Contest(f"IF states, {name}", "statsmodels' Kalman filter", 25, theirs, states, 100_000, y.size)
            tolerant = compiled(jaxmhe.FaultTolerantFilter(MODEL, 0.02, 0.005, 10), "y", y[:50_000], u[:50_000])
            yield Contest(
                "fault-tolerant, one series", "statsmodels' Kalman filter", 1, theirs, tolerant, 100_000, 50_000
            )


def solvers() -> Iterator[Contest]:
    ipopt, bfgs, peak = PEERS.ipopt(), PEERS.bfgs(), HORIZON * stats.t.logpdf(0, PEERS.nu, scale=PEERS.sigma)
    for name, share in (("t noise", 0.0), ("10% gross outliers", 0.1)):
        y, u = models.record(MODEL, 100_000, share)
        windows = np.lib.stride_tricks.sliding_window_view(np.asarray(jaxmhe.observer_residuals(MODEL, y, u)), HORIZON)
        few, many = windows[:2000:10], jnp.asarray(windows[:8192])
        searching, single = (jaxmhe.ExactMHE(MODEL, HORIZON, restarts=restarts) for restarts in (True, False))
        cost = np.asarray(searching.filter(y, u).cost[HORIZON - 1 :]) + peak
        for ours, theirs in (
            (cost[:2000:10], PEERS.costs(few, ipopt(few))),
            (cost[:8192], PEERS.costs(many, bfgs(many))),
        ):
            assert np.mean(ours < theirs + 1e-6) >= 0.995
            assert np.mean(np.abs(ours - theirs) < 1e-5) > 0.85  # one start misses the global minimum in the rest
        searching, single = (partial(estimator.filter, y, u) for estimator in (searching, single))
        yield Contest(
            f"exact, {name}", "CasADi IPOPT", 600 if share else 150, partial(ipopt, few), searching, len(few), len(y)
        )
        yield Contest(f"exact, {name}", "Optimistix BFGS", 3, partial(bfgs, many), searching, len(many), len(y))
        yield Contest(
            f"exact, no restarts, {name}", "Optimistix BFGS", 15, partial(bfgs, many), single, len(many), len(y)
        )


def study() -> Iterator[Contest]:
    runs, steps = 200_000, 60
    theirs, ours = (
        partial(PEERS.numpy_study, runs, steps),
        partial(jaxmhe.monte_carlo, MODEL, {"IF": INFLUENCE}, runs=runs, steps=steps, progress=False),
    )
    assert_allclose(ours()["IF"].mse[HORIZON:], theirs()[2][HORIZON:], 0.02)
    yield Contest("a study, 200,000 runs × 60", "NumPy and SciPy", 5, theirs, ours, runs * steps, runs * steps)


def live() -> Iterator[Contest]:
    samples, negate = np.transpose(models.record(MODEL, 3000)).tolist(), jax.jit(lambda x: -x)

    def theirs() -> list[float]:
        kalman, drive, found = PEERS.filterpy_filter(), np.empty((2, 1)), []
        for y, u in samples:
            kalman.update(y)
            found.append(kalman.x[0, 0])
            drive[0, 0], drive[1, 0] = u, y
            kalman.predict(drive)
        return found[-1:]

    def ours(estimator: jaxmhe.Estimator = INFLUENCE) -> list[float]:
        state, found = estimator.init(), []
        for y, u in samples:
            state, estimate = estimator.step(state, y, u)
            found.append(float(estimate.y))
        return found[-1:]

    assert_allclose(ours(jaxmhe.KalmanFilter(MODEL, 1.0)), theirs(), atol=1e-7)
    yield Contest("one live IF step, result read", "FilterPy", 2, theirs, ours, len(samples), len(samples))

    def empty() -> float:
        return sum(float(np.asarray(negate(sample))[0]) for sample in np.array(samples))

    yield Contest("the limit: an empty JAX call", "FilterPy", None, theirs, empty, len(samples), len(samples))


def particles() -> Iterator[Contest]:
    model = models.example2()
    y, u = models.record(model, (1000, 50))
    estimators = jaxmhe.ParticleFilter(model, 100, 1.0, jax.random.key(0)), jaxmhe.InfluenceMHE(model, 3)
    theirs, ours = (compiled(estimator, "x", y, u) for estimator in estimators)
    yield Contest("IF on Example 3", "our 100 particles", 10, theirs, ours, y.size, y.size)


def fits() -> Iterator[Contest]:
    model = jaxmhe.ARMAX([1, -1.2, 0.5], None, [1, 0.4, 0.2], jaxmhe.StudentT(3, 0.5))
    y = np.asarray(jaxmhe.simulate(model, steps=10_000, key=jax.random.key(0)).y)
    theirs, ours = ARIMA(y, order=(2, 0, 2)).fit, partial(jaxmhe.fit, y, na=2, nc=2)
    assert_allclose(-ours().model.a[1:], theirs().arparams, atol=0.05)
    yield Contest("ARMA(2, 2) t fit, 10,000 samples", "statsmodels' Gaussian fit", 3, theirs, ours, len(y), len(y))


def forecasts() -> Iterator[Contest]:
    """Each call starts from the next state of a live filter. The peer's mean is checked against our Kalman filter's."""
    y, u = models.record(MODEL, 400)
    theirs, kalman = PEERS.statsmodels_forecast(y[:300], u[:310]), jaxmhe.KalmanFilter(MODEL)
    assert_allclose(theirs()[0], jaxmhe.forecast(kalman, kalman.catch_up(y[:300], u[:300]), u[300:310]).y, atol=1e-4)

    def live_forecast(estimator: jaxmhe.Estimator) -> Callable[[], Any]:
        states = iter([(k, estimator.catch_up(y[:k], u[:k])) for k in range(300, 301 + ROUNDS)])

        def run() -> Any:
            k, state = next(states)
            return jaxmhe.forecast(estimator, state, u[k : k + 10])

        return run

    exact, tolerant = jaxmhe.ExactMHE(MODEL, HORIZON), jaxmhe.FaultTolerantFilter(MODEL, 0.02, 0.005, 10)
    for name, estimator in {"IF": INFLUENCE, "exact": exact, "Kalman": kalman, "fault-tolerant": tolerant}.items():
        yield Contest(f"a 10-step forecast, {name}", "statsmodels", 0.2, theirs, live_forecast(estimator), 1, 1)
    levels = iter(np.linspace(0.8, 0.89, ROUNDS + 1))
    afresh = partial(jaxmhe.forecast, INFLUENCE, INFLUENCE.catch_up(y[:300], u[:300]), u[300:310])
    yield Contest("the same, IF, a new interval", "statsmodels", 0.2, theirs, lambda: afresh(level=next(levels)), 1, 1)


def main() -> None:
    groups = filters, solvers, study, forecasts, live, particles, fits
    hold("benchmark", (contest for group in groups for contest in group()))


def alternately(first: Callable[[], Any], second: Callable[[], Any]) -> np.ndarray:
    """The seconds of both in each round, after a round that compiles."""
    return np.array([(seconds(first), seconds(second)) for _ in range(ROUNDS + 1)])[1:]


def hold(name: str, contests: Iterable[Contest]) -> None:
    rows, results = [], []
    for contest in contests:
        times = 1e9 * alternately(contest.theirs, contest.ours) / (contest.their_units, contest.our_units)
        low, middle, high = np.percentile(times[:, 0] / times[:, 1], (0, 50, 100))
        verdict = f"{contest.target:g}, {'met' if middle >= contest.target else 'missed'}" if contest.target else ""
        spent = (f"{value:,.0f}" for value in np.median(times, 0))
        rows.append([contest.job, contest.peer, *spent, f"{middle:.3g} ({low:.3g} to {high:.3g})", verdict])
        results.append((f"{contest.job}, against {contest.peer}", low, middle, high, contest.target or np.nan))
    header = ["job", "peer", "peer, ns", "jaxmhe, ns", "times as fast", "target"]
    report.table(name, f"Time per sample, and the median ratio of {ROUNDS} alternating rounds", header, rows)
    draw(name, results)


def draw(name: str, results: list[tuple[str, float, float, float, float]]) -> None:
    labels, *columns = zip(*results, strict=True)
    (low, middle, high, goals), places = np.array(columns), np.arange(len(labels))
    with report.figure(name, 10, 1 + 0.28 * len(labels)) as figure:
        ax = figure.subplots()
        ax.axvline(1, color="0.3", linewidth=1)
        ax.errorbar(middle, places, xerr=[middle - low, high - middle], fmt="o", label="median and range")
        ax.plot(goals, places, "|", color="C3", markersize=13, markeredgewidth=2, label="goal")
        ax.set(xscale="log", xlabel="times as fast as the peer", ylim=(len(labels) - 0.5, -0.5))
        ax.set_yticks(places, labels)
        ax.xaxis.set_major_formatter("{x:g}")
        ax.grid(color="0.9")
        ax.legend(loc="upper right")
