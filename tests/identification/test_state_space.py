"""`fit_state_space`, against the plants that made the data."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

import jaxmhe
from experiments.identification import mirror, orders
from experiments.identification.plants import Plant, dirtied, measured, random_plant
from jaxmhe.learning.subspace import prediction, refinement
from jaxmhe.learning.subspace.autoregression import Record
from jaxmhe.learning.subspace.realisation import Innovations

slow = pytest.mark.slow


def record(seed, order=2, samples=1000, direct=False):
    random = np.random.default_rng(seed)
    plant = random_plant(random, order, 2, 2, direct)
    u = random.normal(size=(samples, 2))
    return plant, measured(random, plant, u), u


def response_error(model, plant):
    u = np.random.default_rng(99).normal(size=(2000, plant.b.shape[1]))
    truth = plant.run(u)
    return ((Plant(*map(np.asarray, (model.a, model.b, model.c, model.d))).run(u) - truth).std(0) / truth.std(0)).max()


def test_dirty_records_in_any_units_give_the_plant_and_its_noise():
    plant, y, u = record(0, samples=1600, direct=True)
    units = np.array([1e-6, 1e4])
    dirty = dirtied(np.random.default_rng(1), y) * units + [3e-5, -7e5]
    fit = jaxmhe.fit_state_space([dirty[:700], dirty[700:]], [u[:700] + 5, u[700:] + 5], 2)
    scaled = plant._replace(c=plant.c * units[:, None], d=plant.d * units[:, None])
    assert fit.converged
    assert response_error(fit.model, scaled) < 0.04
    assert_allclose([noise.sigma for noise in fit.model.sensor], 0.1 * y.std(0) * units, rtol=0.3)
    at_rest = jaxmhe.simulate(fit.model, np.full((200, 2), 5.0)).y[-1]
    assert_allclose((at_rest - np.array([3e-5, -7e5])) / units / y.std(0), 0, atol=0.05)


def test_the_errors_are_a_kalman_filters_and_the_slopes_their_derivatives():
    plant, y, u = record(2, samples=150)
    k = 0.1 * np.linalg.pinv(plant.c)
    scale = np.array([[1.0, 0.3], [0.3, 0.5]])
    model = Innovations(plant.a, np.c_[plant.b, [0.1, 0]], plant.c, np.c_[plant.d, [0, 0.2]], k, scale)
    y[5, 0] = y[9:12] = np.nan
    samples = prediction.Samples.of([Record(y, u)])

    # All outputs together are one Gaussian vector.
    powers = [np.linalg.matrix_power(model.a, step) for step in range(30)]
    responses = [np.eye(2), *(model.c @ power @ k for power in powers)]
    of_noise = np.block([[responses[i - j] * (i >= j) for j in range(30)] for i in range(30)])
    of_start = np.vstack([model.c @ power for power in powers])
    covariance = of_noise @ np.kron(np.eye(30), scale) @ of_noise.T + 100 * of_start @ of_start.T
    left = (y[:30] - signal.dlsim((*model[:4], 1), np.c_[u[:30], np.ones(30)])[1]).ravel()
    seen = np.isfinite(left)
    errors = prediction.errors(model, samples)
    found = -(errors.values[:30] ** 2).sum() / 2 - errors.log_spread[:30].sum() - seen.sum() / 2 * np.log(2 * np.pi)
    assert_allclose(found, stats.multivariate_normal.logpdf(left[seen], cov=covariance[np.ix_(seen, seen)]))

    ((_, (_, _, slopes)),) = prediction.by_chunk(model, samples, with_slopes=True)
    step = 1e-6 * np.random.default_rng(0).normal(size=slopes.shape[-1])
    change = prediction.errors(prediction.moved(model, step), samples).values - errors.values
    assert_allclose(-change[120:150], slopes[120:150] @ step, atol=1e-9)


def test_the_t_likelihood_is_scipys():
    errors = np.random.default_rng(0).normal(size=(20, 3))
    found = refinement._t_log_likelihood((errors**2).sum(1), np.full(20, 3), 4.0)
    assert_allclose(found, stats.multivariate_t(shape=np.eye(3), df=4).logpdf(errors).sum())


@slow
@pytest.mark.parametrize("dirty", [False, True])
def test_the_order_is_found(dirty, optimised):
    found, errors, _ = np.transpose([orders.trial(seed, dirty=dirty) for seed in range(100, 110)])
    assert (found == 4).sum() >= 9
    assert errors.max() < 5


@slow
def test_the_model_suits_the_moving_horizon_estimator():
    plant, y, u = record(3, samples=1500)
    model = jaxmhe.fit_state_space(y, u, 2).model
    truth = plant.run(u)[:400]
    dirty = dirtied(np.random.default_rng(0), y[:400], 0.03)
    estimate = jaxmhe.StateSpaceMHE(model, 5, 10.0).filter(dirty, u[:400])
    assert ((np.asarray(estimate.y) - truth)[20:].std(0) < (y[:400] - truth).std(0)).all()
    is_spike = np.abs(dirty - y[:400]) > 0
    assert np.asarray(estimate.spike)[20:][is_spike[20:]].all()


@slow
def test_a_closed_loop_gives_the_plant_and_an_unstable_one_says_so():
    random = np.random.default_rng(0)
    y, u = np.zeros((2, 2000))
    x = 0.0
    for k, (w, v, dither) in enumerate(random.normal(size=(2000, 3))):
        y[k] = x + 0.1 * v
        u[k] = dither - 0.7 * y[k]
        x = 1.1 * x + u[k] + 0.3 * w
    with pytest.warns(RuntimeWarning, match="unstable"):
        fit = jaxmhe.fit_state_space(y, u, 1)
    assert_allclose(
        [fit.model.a.item(), (fit.model.c @ fit.model.b).item(), fit.model.d.item()], [1.1, 1, 0], atol=0.03
    )
    assert "unstable, so no gain" in fit.summary()


@slow
def test_an_order_that_is_too_low_goes_to_the_inputs_effect():
    random = np.random.default_rng(0)
    u = signal.lfilter([1], [1, -0.9], random.normal(size=3000))
    truth = signal.lfilter([0, 0, 0, 0.01], np.poly([0.95, 0.8, 0.7]), u)
    fit = jaxmhe.fit_state_space(truth + 0.002 * truth.std() * random.normal(size=3000), u, 2)
    assert "too low" in fit.summary()
    assert jaxmhe.validate(fit.model, truth, u).fit > 95


def lags(delay=1):
    """Give a plant test's inputs, and an integrator's and a lag's answers. The lag has the gains −1 and 4."""
    random = np.random.default_rng(0)
    u = np.c_[random.choice([-1.0, 1.0], 40).repeat(25), random.choice([-1.0, 1.0], 25).repeat(40)]
    pole = np.exp(-1 / 12)
    lag = signal.lfilter([0] * delay + [1 - pole], [1, -pole], 4 * u[:, 1] - u[:, 0])
    return u, np.c_[signal.lfilter([0, 0.05], [1, -1], u[:, 0]), lag] + 0.05 * random.normal(size=(1000, 2))


@slow
@pytest.mark.parametrize(
    "logged", [lambda y: y, np.round, lambda y: np.c_[y[::5, 0].repeat(5), y[:, 1]]], ids=["fine", "coarse", "held"]
)
def test_a_gain_is_right_beside_an_integrator_and_from_readings_that_repeat(logged):
    u, y = lags()
    summary = jaxmhe.fit_state_space(logged(y), u, 2).summary()
    assert_allclose(np.array(re.findall(r"y2: gain (\S+),", summary), float), [-1, 4], rtol=0.07)
    assert_allclose(float(re.search(r"u1 → y1: integrates, by (\S+)", summary)[1]), 0.05, rtol=0.1)


@slow
def test_a_dead_time_shows_as_one():
    u, y = lags(delay=20)
    summary = jaxmhe.fit_state_space(y[:, 1], u, 8).summary()
    delay, lag = map(float, re.search(r"u2 → y: .*delay (\d+) samples, time constant about (\d+)", summary).groups())
    assert 16 <= delay <= 20
    assert abs(delay + lag - 32) <= 2


@slow
def test_the_mirror_is_fitted_from_dirty_data_as_well_as_published(data, optimised):
    train = mirror.records(data, "train")
    one_period = mirror.Records(*(signals[:, :8192] for signals in train))
    assert mirror.score(mirror.ours(mirror.dirty(one_period)), mirror.records(data, "test")) < 8.4


def test_bad_data_are_refused_with_the_cause():
    _, y, u = record(0, samples=200)
    frame = pd.DataFrame(y, columns=["a", "b"])
    cases = {
        "too few samples: 200, where order 40": (y, u, 40),
        "Input 1 .* duplicates": (y, u[:, [0, 0]] * [1, 2]),
        "Output 1 .* duplicates": (y[:, [0, 0]], u),
        "Output 1 .* is constant": (y * [1, 0], u),
        "Record 1 of y .* 1 column": ([y, y[:, :1]], [u, u]),
        "Record 1 of u .* 1 column": ([y, y], [u, u[:, :1]]),
        r"Record 1 of y .* \['b', 'a'\]": ([frame, frame[["b", "a"]]], [u, u]),
        r"shape \(time, outputs\)": (y.T, u.T),
    }
    for message, arguments in cases.items():
        with pytest.raises(ValueError, match=message):
            jaxmhe.fit_state_space(*arguments)
