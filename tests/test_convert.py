import warnings

import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal
from statsmodels.tsa.ar_model import AutoReg
from statsmodels.tsa.ardl import ARDL, UECM
from statsmodels.tsa.arima.model import ARIMA
from statsmodels.tsa.statespace.sarimax import SARIMAX

import jaxmhe
from jaxmhe import convert
from tests import reference

NOISE = jaxmhe.Gaussian(1)
U = np.random.default_rng(0).normal(size=(30, 2))


def response(model):
    return sum(signal.lfilter(row, model.a, U[:, j]) for j, row in enumerate(np.atleast_2d(model.b)))


@pytest.mark.parametrize("b", [[2.0], [0, 1, 0.5], [0, 0, 0, 1, 0.5], [[0.3, 1], [0, 0, 0, -0.7]]])
def test_both_libraries_simulate_the_same_and_give_it_back(b):
    model = jaxmhe.ARMAX([1, -1.2, 0.5], b, [1, 0.4], NOISE)
    u, theirs, scipys = U[:, : model.inputs], convert.to_control(model), convert.to_scipy(model)
    parts = [control.forced_response(theirs[0, j], inputs=u[:, j]).outputs for j in range(model.inputs)]
    assert_allclose(sum(parts), response(model), atol=1e-10)
    assert_allclose(signal.dlsim(scipys, u)[1][:, 0], response(model), atol=1e-10)
    for back in (
        convert.from_control(theirs, NOISE),
        convert.from_scipy(scipys, NOISE),
        convert.from_scipy(scipys.to_ss(), NOISE),
    ):
        assert_allclose(response(back), response(model), atol=1e-10)
    impulse = signal.dimpulse(convert.to_scipy(model, part="noise"), n=9)[1][0][:, 0]
    assert_allclose(impulse, signal.lfilter(model.c, model.a, np.eye(9)[0]), atol=1e-12)


def test_unequal_denominators_are_multiplied():
    model = convert.from_control(control.tf([[[2], [1, 0]]], [[[2, -1], [1, 0.3]]], 0.1), NOISE)
    assert_allclose(
        response(model), signal.lfilter([0, 1], [1, -0.5], U[:, 0]) + signal.lfilter([1], [1, 0.3], U[:, 1])
    )


def test_systems_without_an_armax_form_are_refused():
    with pytest.raises(ValueError, match="discrete"):
        convert.from_control(control.tf([1], [1, 1]), NOISE)
    with pytest.raises(ValueError, match="precede"):
        convert.from_control(control.tf([1, 0, 0], [1, 0.5], True), NOISE)


@pytest.mark.parametrize(
    ("kind", "options", "parameters"),
    [
        (ARIMA, {"order": (1, 0, 1)}, [5, 0.5, -1, 0.7, 0.3, 2]),
        (SARIMAX, {"order": (1, 0, 1), "trend": "c"}, [5, 0.5, -1, 0.7, 0.3, 2]),
        (ARIMA, {"order": (1, 1, 0), "seasonal_order": (0, 1, 1, 4)}, [0.5, -1, 0.4, -0.3, 2]),
    ],
)
@pytest.mark.parametrize("names", [["a", "b"], ["a", "a"], ["sigma2", "intercept"], ["const", "ar.L1"]])
def test_statsmodels_predicts_as_the_converted_model(kind, options, parameters, names):
    y, u = reference.record(reference.plant(), 150)
    result = kind(y, pd.DataFrame(u, columns=names), **options).filter(parameters)
    model = convert.from_statsmodels(result)
    assert_allclose(reference.observe(model, y, u)[1][100:], result.resid[100:], atol=1e-6)
    assert_allclose(model.noise.sigma, 2**0.5)


Y, X = reference.record(reference.plant(), 150)
FRAME = pd.DataFrame(X, columns=["const", "y.L1"])


@pytest.mark.parametrize(
    ("source", "u"),
    [
        (AutoReg(Y, 2), X[:, :0]),
        (AutoReg(Y, [1, 4], "n", exog=X), X),
        (AutoReg(Y, 0, exog=FRAME.set_axis(["a", "a"], axis=1)), X),
        (ARDL(Y, 2, X, 1), X),
        (ARDL(Y, [2], FRAME, {"y.L1": [1, 3], "const": 2}, causal=True), X),
        (ARDL(Y, 1, X[:, :1], 2, "n", fixed=X[:, 1:]), X),
    ],
)
def test_a_regression_on_lags_has_the_same_residuals(source, u):
    result = source.fit()
    model = convert.from_statsmodels(result)
    assert_allclose(reference.observe(model, Y, u)[1][10:], np.asarray(result.resid)[-140:], atol=1e-8)
    assert_allclose(model.noise.sigma**2, result.sigma2)


@pytest.mark.parametrize(
    ("thing", "cause"),
    [
        (AutoReg(Y, 1, "ct").fit(), "trend"),
        (AutoReg(Y, 1, "t").fit(), "trend"),
        (AutoReg(Y, 1, seasonal=True, period=4).fit(), "seasonal"),
        (UECM(Y, 1, X, 1).fit(), "UECM"),
        (ARIMA(Y, order=(1, 0, 0)), r"what fit\(\) returns"),
        (ARDL(Y, 1, FRAME.set_axis(["a", "a"], axis=1), 1).fit(), "share a name"),
        (None, "NoneType"),
    ],
)
def test_other_objects_are_refused(thing, cause):
    with pytest.raises(ValueError, match=cause):
        convert.from_statsmodels(thing)


@pytest.mark.parametrize("function", [convert.to_control, convert.to_scipy])
@pytest.mark.parametrize("dt", [0, None, False, -1, np.nan])
def test_no_sample_time_gives_a_continuous_system(function, dt):
    with pytest.raises(ValueError, match="dt must be"):
        function(reference.plant(), dt)


def test_tiny_coefficients_come_back():
    b = [0, 3e-15, 2e-15]
    system = convert.to_scipy(jaxmhe.ARMAX([1, -0.5], b, [1], NOISE))
    assert_allclose(signal.dlsim(system, U[:, 0])[1][:, 0], signal.lfilter(b, [1, -0.5], U[:, 0]), 1e-10)
    assert_allclose(convert.from_scipy(system, NOISE).b, b)
    assert_allclose(convert.from_scipy(signal.dlti([-2 / 3], [0, 0.5], 3e-15), NOISE).b, b)


@pytest.mark.parametrize("function", [convert.to_control, convert.to_scipy])
def test_a_state_space_model_brings_its_sample_time(function):
    model = jaxmhe.StateSpace([[0.5]], [[1.0]], [[1.0]], process=NOISE, sensor=NOISE, dt=0.1)
    assert [function(model).dt, function(model, model.dt).dt, function(model, 6).dt] == [0.1, 0.1, 6]
    assert function(model, np.float32(0.1)).dt == 0.1
    assert function(reference.plant()).dt is True


def test_a_small_gain_keeps_its_zeros():
    model = convert.to_state_space(signal.dlti([0.3], [0.5, 0.8], 1e-15, dt=0.1), NOISE, NOISE)
    expected = signal.lfilter([0, 1e-15, -0.3e-15], np.poly([0.5, 0.8]), U[:, 0])
    assert_allclose(signal.dlsim(convert.to_scipy(model), U[:, 0])[1][:, 0], expected, 1e-10)


def test_a_subclass_of_a_control_system_is_converted():
    class Plant(control.StateSpace):
        pass

    assert convert.to_state_space(Plant(0.5, 1, 2, 0, 0.1), NOISE, NOISE).c.item() == 2


@pytest.mark.parametrize("model", [ARIMA, SARIMAX])
def test_a_result_without_its_data_keeps_its_inputs(model):
    with warnings.catch_warnings(action="ignore"):
        result = model(Y, X, order=(1, 0, 0), trend="c").fit()
    before = convert.from_statsmodels(result)
    result.remove_data()
    assert before.inputs == X.shape[1]
    assert_allclose(convert.from_statsmodels(result).b, before.b)


def test_a_regression_without_its_data_is_refused():
    result = AutoReg(Y, 1, exog=X).fit()
    convert.from_statsmodels(result)
    result.remove_data()
    with pytest.raises(ValueError, match="remove_data"):
        convert.from_statsmodels(result)
