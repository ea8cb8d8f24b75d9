"""`fit_parameters`, against SciPy's optimiser and the constants that made the data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from statsmodels.tools.numdiff import approx_hess

import jaxmhe
from experiments.identification import constants
from jaxmhe import Gaussian, NonlinearStateSpace

slow = pytest.mark.slow


def lag(**params):
    def move(x, u, p):
        return p["pole"] * x + p["gain"] * p["twin"] * u

    params = {"pole": 0.5, "gain": 1.0, "twin": 1.0, "idle": 1.0} | params
    return NonlinearStateSpace(move, lambda x, u, p: x, 1, 1, params, Gaussian(0.2), Gaussian(0.3))


@pytest.fixture(scope="module")
def log():
    u = np.random.default_rng(0).normal(size=300)
    return np.asarray(jaxmhe.simulate(lag(pole=0.8, gain=2.0), u, key=jax.random.key(0), gap_rate=0.05).y)[:, 0], u


def kalman_cost(point, y, u):
    pole, gain, process, sensor = point
    x = variance = cost = 0.0
    for reading, push in zip(y, u, strict=True):
        if np.isfinite(reading):
            spread = variance + sensor**2
            cost += (np.log(2 * np.pi * spread) + (reading - x) ** 2 / spread) / 2
            x += variance / spread * (reading - x)
            variance -= variance**2 / spread
        x = pole * x + gain * push
        variance = pole**2 * variance + process**2
    return cost


def test_the_maximum_is_scipys(log):
    fit = jaxmhe.fit_parameters(lag(), *log, prior=0.0, free=["pole", "gain"], noise="gaussian")
    best = optimize.minimize(kalman_cost, [0.7, 1.5, 0.3, 0.3], log)
    model = fit.model
    assert fit.converged
    assert_allclose(fit.log_likelihood, -best.fun, atol=0.02)
    assert_allclose([model.params["pole"], model.params["gain"], model.process.sigma, model.sensor.sigma], best.x, 0.02)
    errors = fit.standard_errors.params
    covariance = np.linalg.inv(approx_hess(best.x, kalman_cost, args=log))
    assert_allclose([errors["pole"], errors["gain"]], np.sqrt(np.diag(covariance))[:2], rtol=0.15)
    assert errors["twin"] == 0
    assert model.params["twin"] == 1


def test_a_bound_holds_and_what_cannot_be_told_is_named(log):
    free = {"pole": (0, 0.7), "gain": None, "twin": None, "idle": None}
    fit = jaxmhe.fit_parameters(lag(), *log, prior=0.0, free=free, noise="gaussian")
    assert fit.model.params["pole"] == 0.7
    assert np.isinf(jax.tree.leaves(fit.standard_errors.params)).all()
    assert fit.remarks[0] == "idle has no effect on these data."
    assert fit.remarks[1].startswith("The data cannot tell gain and twin apart")
    assert "at bound" in fit.summary()
    assert "undetermined" in fit.summary()


def test_a_whole_number_is_not_passed_over_in_silence(log):
    with pytest.warns(UserWarning, match="gain is a whole number"), pytest.raises(ValueError, match="too few"):
        jaxmhe.fit_parameters(lag(gain=1), log[0][:5], log[1][:5])


def test_bad_requests_are_refused(log):
    rooted = NonlinearStateSpace(
        lambda x, u, p: jnp.sqrt(x + p["k"] * u), lambda x, u, p: x, 1, 1, {"k": 1.0}, Gaussian(1), Gaussian(1)
    )
    cases = {
        "params has no 'mass'": (lag(), {"free": ["mass"]}),
        "outside its bounds": (lag(), {"free": {"pole": (0.6, 1)}}),
        "must be a pair": (lag(), {"free": {"pole": 3}}),
        "needs a NonlinearStateSpace": (jaxmhe.ARMAX([1], [0, 1], [1], Gaussian(1)), {}),
        "x0 has 2 rows": (lag(), {"x0": [[0], [0]]}),
        "not finite": (rooted, {"x0": [4.0], "noise": "gaussian"}),
    }
    for message, (model, settings) in cases.items():
        with pytest.raises(ValueError, match=message):
            jaxmhe.fit_parameters(model, *log, **settings)


@slow
def test_spikes_and_several_records_leave_the_constants_right():
    case = constants.CASES["tank"]
    random = np.random.default_rng(0)
    starts = [[1.0], [6.0]]
    u = [case.inputs(random), case.inputs(random)[:250]]
    y = [
        jaxmhe.simulate(
            case.model(case.truth), own, key=jax.random.key(len(own)), x0=x0, spike_rate=0.05, fault_scale=5
        ).y
        for own, x0 in zip(u, starts, strict=True)
    ]
    fit = jaxmhe.fit_parameters(case.model({"pump": 0.1, "outlet": 0.3}), y, u, x0=[3.0])
    for name, truth in case.truth.items():
        assert abs(fit.model.params[name] - truth) < 3 * fit.standard_errors.params[name] < 0.06 * truth
    assert_allclose(fit.x0, starts, atol=0.15)


@slow
def test_the_intervals_cover_the_truth(optimised):
    scores = [list(constants.scores(constants.CASES["tank"], seed).values()) for seed in range(100, 250)]
    assert 0.90 <= (np.abs(scores) < 1.96).mean() <= 0.98


@slow
@pytest.mark.filterwarnings("ignore:A sensor's σ")
def test_the_cascaded_tanks_are_simulated_as_well_as_published(data, optimised):
    assert constants.tank_error(data / "cascaded-tanks.csv", free_run=True) < 0.30
