import functools

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.arima.model import ARIMA

import jaxmhe
from jaxmhe.learning import optimise
from tests import reference

TRUE = jaxmhe.ARMAX([1, -0.8], [0, 1], [1, 0.4], jaxmhe.StudentT(3, 0.5), 10.0)
ORDERS = {"na": 1, "nb": 1, "nc": 1}
Y, U = reference.record(TRUE, 1000, x0=[300.0])


def parameters(found):
    noise = getattr(found, "noise", found)
    return np.stack([found.a[..., 1], found.b[..., 1], found.c[..., 1], noise.nu, noise.sigma], -1)


@functools.cache
def plain_fit():
    return jaxmhe.fit(Y, U, **ORDERS)


@pytest.mark.slow
def test_intervals_cover_in_500_fits(optimised):
    def one(key):
        return jaxmhe.fit(jaxmhe.simulate(TRUE, U, key=key, x0=[5.0]).y, U, **ORDERS)

    batch = jax.jit(jax.vmap(one))
    fits = [batch(keys) for keys in jax.random.split(jax.random.key(0), (100, 5))]
    fits = jax.tree.map(lambda *parts: np.concatenate(parts), *fits)
    assert fits.converged.all()
    covered = (np.abs(parameters(fits.model) - parameters(TRUE)) < 1.96 * parameters(fits.standard_errors)).mean(0)
    assert ((covered >= 0.92) & (covered <= 0.98)).all(), covered
    assert_allclose(np.median(parameters(fits.model), 0), parameters(TRUE), 0.02)


def test_the_result_reports_its_own_likelihood_and_tests():
    found = plain_fit()
    assert_allclose(parameters(found.model)[:3], parameters(TRUE)[:3], atol=0.05)  # from a start 600σ away
    assert_allclose(found.log_likelihood, jaxmhe.log_likelihood(found.model, Y, U))
    assert_allclose([found.aic, found.bic], np.array([12, 6 * np.log(999)]) - 2 * found.log_likelihood)
    summary = found.summary()
    for phrase in ("one-step fit", "free-run fit", ", white", "no correlation", "nu"):
        assert phrase in summary
    wrong = jaxmhe.fit_noise(eqx.tree_at(lambda m: (m.b, m.c), TRUE, (TRUE.b / 2, TRUE.c.at[1].set(-0.5))), Y, U)
    assert wrong.diagnostics().whiteness_p < 1e-6
    assert wrong.diagnostics().input_p[0] < 1e-6
    assert "did not converge" in eqx.tree_at(lambda f: f.converged, found, ~found.converged).summary()


@pytest.mark.parametrize("changed", [1e-6 * Y, 1e6 * Y, Y + 1e6], ids=["small", "large", "offset"])
def test_units_do_not_matter(changed):
    found = parameters(jaxmhe.fit(changed, U, **ORDERS).model)
    expected = parameters(plain_fit().model)
    assert_allclose(found[[0, 2, 3]], expected[[0, 2, 3]], 1e-6)


def test_gaussian_data_and_a_root_near_one():
    model = jaxmhe.ARMAX([1, -0.5], [0, 1], [1, -0.99], jaxmhe.Gaussian(1))
    found = jaxmhe.fit(*reference.record(model, 1000, seed=1), **ORDERS)
    assert found.converged
    assert found.model.noise.nu > 20
    assert_allclose(found.model.c, model.c, atol=0.01)


@pytest.mark.slow
def test_several_records_with_gaps_and_their_own_starts():
    first, second = reference.record(TRUE, 700, 1, x0=[50.0], gap_rate=0.1), reference.record(TRUE, 400, 2, x0=[-80.0])
    found = jaxmhe.fit(*zip(first, second, strict=True), **ORDERS)
    assert (np.abs(parameters(found.model) - parameters(TRUE)) < 3 * parameters(found.standard_errors)).all()
    assert_allclose(found.log_likelihood, sum(jaxmhe.log_likelihood(found.model, *part) for part in (first, second)))


def test_noise_alone():
    found = jaxmhe.fit_noise(eqx.tree_at(lambda m: m.noise, TRUE, jaxmhe.Gaussian(100)), Y, U)
    assert abs(found.model.noise.nu - 3) < 3 * found.standard_errors.nu < 1.5
    assert abs(found.model.noise.sigma - 0.5) < 3 * found.standard_errors.sigma < 0.1


@pytest.mark.slow
def test_spikes_do_not_bias_a_fit_that_looks_for_them():
    y, u = reference.record(TRUE, 1000, spike_rate=0.05, fault_scale=10)
    assert abs(jaxmhe.fit(y, u, **ORDERS).model.c[1] - 0.4) > 0.2
    found = jaxmhe.fit(y, u, **ORDERS, spikes=True)
    assert_allclose(parameters(found.model)[:3], parameters(TRUE)[:3], atol=0.05)
    learned = jaxmhe.fit_faults(found.model, y, u)
    assert_allclose([learned.spike_rate, learned.fault_scale], [0.05, 10], 0.3)
    assert learned.burst_rate == learned.spike_rate  # these spikes are independent


def test_a_stuck_sensor_does_not_collapse_sigma():
    y = Y.copy()
    y[400:600] = y[400]
    with pytest.warns(RuntimeWarning, match="stuck for 199 samples"):
        assert_allclose(jaxmhe.fit(y, U, **ORDERS).model.noise.sigma, 0.5, 0.1)


def test_a_load_that_is_off_keeps_its_zeros_and_sigma_does_not_collapse():
    time = np.arange(len(Y))
    y = (time % 140 < 70) * (1200 + 12 * np.random.default_rng(0).normal(size=len(Y)))
    with pytest.warns(RuntimeWarning, match="often repeats"):
        fitted = jaxmhe.fit(y, na=1, nc=0, period=0)
    assert fitted.samples == len(y) - 1
    assert_allclose(fitted.model.a, [1, -1], atol=0.01)
    assert 4 < fitted.model.noise.sigma < 17


def test_the_step_of_a_jittery_meter_bounds_sigma_and_reaches_the_fault_tolerant_filter():
    random = np.random.default_rng(0)
    y = np.round(54 + 0.25 * random.normal(size=len(Y))) + 0.002 * random.normal(size=len(Y))
    with pytest.warns(RuntimeWarning, match="quantised"):
        model = jaxmhe.fit(y, na=1, nc=0).model
    assert_allclose(model.noise.sigma, 12**-0.5, rtol=0.02)
    estimator = jaxmhe.fit_faults(model, y)
    assert_allclose(estimator.resolution, 1, rtol=0.01)
    assert_allclose(estimator.filter(y).cleaned, y)


def test_bic_finds_the_orders_and_the_delay():
    model = jaxmhe.ARMAX([1, -0.8], [0, 0, 0, 0, 1, 0.6], [1, 0.4], jaxmhe.StudentT(3, 0.5))
    assert jaxmhe.fit(*reference.record(model, 600)).orders == (1, (2,), 1, (4,))


def test_a_maximum_that_is_not_reached_is_reported():
    assert not jax.jit(lambda start: optimise.maximise(lambda x: (x.sum(), 1 + 0 * x), start, 1))(np.zeros(2)).converged


@pytest.mark.parametrize(
    ("y", "u", "cause"),
    [
        (np.ones(1000), U, "output is constant"),
        (Y, np.ones(1000), "Input 0 .* is constant"),
        (Y, np.c_[U, 2 * U + 1], "Input 1 .* duplicates"),
        (Y[:8], U[:8], "too few rows"),
        (Y, None, "no input"),
    ],
)
def test_hopeless_data_is_refused(y, u, cause):
    with pytest.raises(ValueError, match=cause):
        jaxmhe.fit(y, u, **ORDERS)


def test_published_gaussian_fits(data):
    gas, published = pd.read_csv(data / "gas-furnace.csv"), jaxmhe.load(data / "gas-furnace.model.json")
    found = jaxmhe.fit(gas["CO2"], gas["InputGasRate"], na=3, nb=4, nc=2, delay=3, noise="gaussian").model
    assert_allclose(np.r_[found.a, found.b, found.c], np.r_[published.a, published.b[0], published.c], atol=0.02)
    found = jaxmhe.fit(pd.read_csv(data / "series-a.csv")["Concentration"], na=1, nc=1, noise="gaussian").model
    assert_allclose([found.a[1], found.c[1]], [-0.9087, -0.5758], atol=0.02)


def test_arma_fits_agree_with_statsmodels():
    y, _ = reference.record(jaxmhe.ARMAX([1, -1.2, 0.5], None, [1, 0.4], jaxmhe.Gaussian(2), 5.0), 2000)
    found, expected = jaxmhe.fit(y, na=2, nc=1, noise="gaussian"), ARIMA(y, order=(2, 0, 1)).fit()
    assert_allclose(np.r_[-found.model.a[1:], found.model.c[1]], expected.params[1:4], atol=0.003)
    assert_allclose(np.r_[found.standard_errors.a[1:], found.standard_errors.c[1]], expected.bse[1:4], 0.1)


@pytest.mark.slow
def test_held_out_densities_of_measured_logs(data):
    building, ranges = pd.read_csv(data / "building.csv", sep=";"), pd.read_csv(data / "uwb-range.csv")
    for y, u, rows, orders, target in [
        (building["yTi"], building[["Ps", "Ta", "Thm"]], 2900, {"nb": 2, "nc": 1}, 0.21),
        (ranges["field.distanceFromTag"], ranges[[]], 1500, {"nc": 2}, 2.19),
    ]:
        found = jaxmhe.fit(y[:rows], u[:rows], na=2, **orders)
        assert (jaxmhe.log_likelihood(found.model, y, u) - found.log_likelihood) / (len(y) - rows) > target - 0.03


def test_a_quantised_output_bounds_sigma():
    with pytest.warns(RuntimeWarning, match="resolution"):
        found = jaxmhe.fit(10 * np.round(Y / 10), U, **ORDERS)
    assert_allclose(found.model.noise.sigma, 10 / 12**0.5, 1e-3)


def test_an_absurd_value_is_a_gap():
    y = np.random.default_rng(0).normal(size=200).cumsum()
    wild, gap = (np.where(np.arange(200) == 50, value, y) for value in (1e20, np.nan))
    with pytest.warns(RuntimeWarning, match="absurdly far"):
        found = jaxmhe.fit(wild, na=1, nc=0)
    assert found.model == jaxmhe.fit(gap, na=1, nc=0).model
