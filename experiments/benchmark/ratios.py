"""Each peer and jaxmhe in turn, on Example 1 with N = 12. A contest first checks that the two agree."""

import shutil
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tsa.arima.model import ARIMA

import jaxmhe
from experiments import models
from experiments.benchmark.contests import ROUNDS, Contest, hold
from experiments.benchmark.peers import Peers
from experiments.compiled_header import CompiledHeader
from experiments.timing import Job

HORIZON = 12
MODEL = models.example1()
PEERS = Peers(MODEL, HORIZON)
INFLUENCE = jaxmhe.InfluenceMHE(MODEL, HORIZON)


def compiled(estimator: jaxmhe.Estimator, field: str, y: np.ndarray, u: np.ndarray) -> Callable[[], jax.Array]:
    """One field of the estimate, from data on the device. The parameters are arguments, not constants."""

    def run(estimator: jaxmhe.Estimator, y: jax.Array, u: jax.Array) -> jax.Array:
        run_filter = estimator.filter if y.ndim == 1 else jax.vmap(estimator.filter)
        return getattr(run_filter(y, u), field)

    return partial(jax.jit(run), estimator, jnp.asarray(y), jnp.asarray(u))


def filters() -> Iterator[Contest]:
    numba_states = PEERS.numba_states()
    for name, shape in (("one series of a million", (10**6,)), ("10,000 runs × 200", (10_000, 200))):
        y, u = models.record(MODEL, shape)
        output = compiled(INFLUENCE, "y", y, u)
        states = compiled(INFLUENCE, "x", y, u)
        assert_allclose(output()[..., HORIZON:], PEERS.scipy_output(y, u)[..., HORIZON:], atol=1e-7)
        assert_allclose(states()[..., HORIZON:, :], numba_states(y, u)[..., HORIZON:, :], atol=1e-7)
        yield Contest(f"IF output, {name}", "SciPy", 4, partial(PEERS.scipy_output, y, u), output, y.size, y.size)
        yield Contest(f"IF states, {name}", "Numba", 1, partial(numba_states, y, u), states, y.size, y.size)
        if y.ndim == 1:
            peer = "statsmodels' Kalman filter"
            theirs = PEERS.statsmodels_filter(y[:100_000], u[:100_000])
            assert_allclose(theirs()[:999], jaxmhe.KalmanFilter(MODEL, 1.0).filter(y[:999], u[:999]).x, atol=1e-4)
            yield Contest(f"IF states, {name}", peer, 25, theirs, states, 100_000, y.size)
            tolerant = compiled(jaxmhe.FaultTolerantFilter(MODEL, 0.02, 0.005, 10), "y", y[:50_000], u[:50_000])
            yield Contest("fault-tolerant, one series", peer, 1, theirs, tolerant, 100_000, 50_000)


def _assert_same_minima(our_costs: np.ndarray, their_costs: np.ndarray) -> None:
    assert np.mean(our_costs < their_costs + 1e-6) >= 0.995
    assert np.mean(np.abs(our_costs - their_costs) < 1e-5) > 0.85  # one start misses the global minimum in the rest


def solvers() -> Iterator[Contest]:
    ipopt = PEERS.ipopt()
    bfgs = PEERS.bfgs()
    log_peak = HORIZON * stats.t.logpdf(0, PEERS.nu, scale=PEERS.sigma)  # which the peers' costs leave out
    for name, outlier_share in (("t noise", 0.0), ("10% gross outliers", 0.1)):
        y, u = models.record(MODEL, 100_000, outlier_share)
        residuals = np.asarray(jaxmhe.observer_residuals(MODEL, y, u))
        windows = np.lib.stride_tricks.sliding_window_view(residuals, HORIZON)
        few = windows[:2000:10]
        many = jnp.asarray(windows[:8192])
        restarting = partial(jaxmhe.ExactMHE(MODEL, HORIZON).filter, y, u)
        one_start = partial(jaxmhe.ExactMHE(MODEL, HORIZON, restarts=False).filter, y, u)

        costs = np.asarray(restarting().cost[HORIZON - 1 :]) + log_peak
        _assert_same_minima(costs[:2000:10], PEERS.costs(few, ipopt(few)))
        _assert_same_minima(costs[:8192], PEERS.costs(many, bfgs(many)))

        ipopt_job = partial(ipopt, few)
        bfgs_job = partial(bfgs, many)
        yield Contest(f"exact, {name}", "CasADi IPOPT", 600, ipopt_job, restarting, len(few), len(y))
        yield Contest(f"exact, {name}", "Optimistix BFGS", 10, bfgs_job, restarting, len(many), len(y))
        yield Contest(f"exact, no restarts, {name}", "Optimistix BFGS", 15, bfgs_job, one_start, len(many), len(y))


def study() -> Iterator[Contest]:
    runs = 200_000
    steps = 60
    theirs = partial(PEERS.numpy_study, runs, steps)
    ours = partial(
        jaxmhe.monte_carlo, MODEL, {"IF": INFLUENCE}, runs=runs, steps=steps, outputs_only=True, progress=False
    )
    _, _, their_mse = theirs()
    assert_allclose(ours()["IF"].mse[HORIZON:], their_mse[HORIZON:], 0.02)
    yield Contest("a study, 200,000 runs × 60", "NumPy and SciPy", 6, theirs, ours, runs * steps, runs * steps)


def live() -> Iterator[Contest]:
    samples = np.transpose(models.record(MODEL, 3000)).tolist()

    def theirs() -> float:
        kalman = PEERS.filterpy_filter()
        inputs = np.empty((2, 1))
        outputs = []
        for y, u in samples:
            kalman.update(y)
            outputs.append(kalman.x[0, 0])
            inputs[0, 0] = u
            inputs[1, 0] = y
            kalman.predict(inputs)
        return outputs[-1]

    def ours(estimator: jaxmhe.Estimator = INFLUENCE) -> float:
        state = estimator.init()
        outputs = []
        for y, u in samples:
            state, estimate = estimator.step(state, y, u)
            outputs.append(float(estimate.y))
        return outputs[-1]

    assert_allclose(ours(jaxmhe.KalmanFilter(MODEL, 1.0)), theirs(), atol=1e-7)
    yield Contest("one live IF step, result read", "FilterPy", 1, theirs, ours, len(samples), len(samples))

    if shutil.which("gcc"):
        passes = 1000
        y, u = np.transpose(samples)
        with tempfile.TemporaryDirectory() as folder:
            program = CompiledHeader(Path(folder), INFLUENCE)
            assert_allclose(program.filter(y, u)[-1], ours(), atol=1e-7)
            in_c = partial(program.filter, y, u, passes)
            yield Contest("one IF step in C", "FilterPy", 200, theirs, in_c, len(samples), passes * len(samples))


def particles() -> Iterator[Contest]:
    model = models.example2()
    y, u = models.record(model, (1000, 50))
    theirs = compiled(jaxmhe.ParticleFilter(model, 100, 1.0, jax.random.key(0)), "x", y, u)
    ours = compiled(jaxmhe.InfluenceMHE(model, 3), "x", y, u)
    yield Contest("IF on Example 3", "our 100 particles", 10, theirs, ours, y.size, y.size)


def fits() -> Iterator[Contest]:
    model = jaxmhe.ARMAX([1, -1.2, 0.5], None, [1, 0.4, 0.2], jaxmhe.StudentT(3, 0.5))
    y = np.asarray(jaxmhe.simulate(model, steps=10_000, key=jax.random.key(0)).y)
    theirs = ARIMA(y, order=(2, 0, 2)).fit
    ours = partial(jaxmhe.fit, y, na=2, nc=2)
    assert_allclose(-ours().model.a[1:], theirs().arparams, atol=0.05)
    yield Contest("ARMA(2, 2) t fit, 10,000 samples", "statsmodels' Gaussian fit", 3, theirs, ours, len(y), len(y))


def forecasts() -> Iterator[Contest]:
    """Each call starts from the next state of a live filter. The peer's mean is checked against our Kalman filter's."""
    y, u = models.record(MODEL, 400)
    theirs = PEERS.statsmodels_forecast(y[:300], u[:310])
    kalman = jaxmhe.KalmanFilter(MODEL)
    assert_allclose(theirs()[0], jaxmhe.forecast(kalman, kalman.catch_up(y[:300], u[:300]), u[300:310]).y, atol=1e-4)

    def live_forecast(estimator: jaxmhe.Estimator) -> Job:
        states = iter([(k, estimator.catch_up(y[:k], u[:k])) for k in range(300, 301 + ROUNDS)])

        def run() -> jaxmhe.Forecast:
            k, state = next(states)
            return jaxmhe.forecast(estimator, state, u[k : k + 10])

        return run

    exact = jaxmhe.ExactMHE(MODEL, HORIZON)
    tolerant = jaxmhe.FaultTolerantFilter(MODEL, 0.02, 0.005, 10)
    for name, estimator in {"IF": INFLUENCE, "exact": exact, "Kalman": kalman, "fault-tolerant": tolerant}.items():
        yield Contest(f"a 10-step forecast, {name}", "statsmodels", 0.2, theirs, live_forecast(estimator), 1, 1)
    levels = iter(np.linspace(0.8, 0.89, ROUNDS + 1))
    afresh = partial(jaxmhe.forecast, INFLUENCE, INFLUENCE.catch_up(y[:300], u[:300]), u[300:310])
    yield Contest("the same, IF, a new interval", "statsmodels", 0.2, theirs, lambda: afresh(level=next(levels)), 1, 1)


def main() -> None:
    groups = filters, solvers, study, forecasts, live, particles, fits
    hold("benchmark", (contest for group in groups for contest in group()))
