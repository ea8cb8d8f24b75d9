import json

import control
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

import jaxmhe
from jaxmhe import Gaussian, StateSpace, StateSpaceMHE, convert
from tests.state_space.plants import PROCESS, SENSOR, X0, A, B, C, D, G, gaussian_level, level, plant

NOISES = {"process": Gaussian(1), "sensor": Gaussian(1)}


def test_a_simulation_obeys_the_equations_and_each_entry_has_its_own_noise():
    u = np.random.default_rng(0).normal(size=(600, 1))
    options = {"gap_rate": 0.1, "spike_rate": 0.05, "jump_rate": 0.02, "outliers": {3: 9.0, 4: [1, 2]}}
    run = jax.tree.map(np.asarray, jaxmhe.simulate(plant(3, 5), u, key=jax.random.key(0), x0=X0, **options))
    assert_allclose(run.x[0], X0)
    assert_allclose(run.signal, run.x @ C.T + (u - 0.5) @ D.T + [1, -2])
    assert_allclose(run.y, np.where(np.isnan(run.y), np.nan, run.signal + run.e + run.spikes))
    assert run.e[3:5].tolist() == [[9, 9], [1, 2]]
    w = np.linalg.lstsq(G, (run.x[1:] - run.x[:-1] @ A.T - (u[:-1] - 0.5) @ B.T).T)[0].T - run.jumps[1:]
    for draws, nu in [*((draws, 3) for draws in (w / PROCESS).T), *((draws, 5) for draws in (run.e / SENSOR).T)]:
        assert stats.kstest(draws, stats.t(nu).cdf).pvalue > 0.01
    assert np.isnan(run.y).any(1).mean() > 5 * np.isnan(run.y).all(1).mean() > 0


@pytest.mark.parametrize("make", [control.ss, signal.lti], ids=["control", "scipy"])
def test_a_continuous_system_is_sampled_with_held_inputs(make):
    found = convert.to_state_space(make(A - np.eye(3), B, C, D), dt=7.0, **NOISES)
    expected = signal.cont2discrete((A - np.eye(3), B, C, D), 7.0)
    for ours, theirs in zip((found.a, found.b, found.c, found.d), expected[:4], strict=True):
        assert_allclose(ours, theirs, atol=1e-12)
    with pytest.raises(ValueError, match="Give dt"):
        convert.to_state_space(make(A, B, C, D), **NOISES)


@pytest.mark.parametrize("there", [convert.to_control, convert.to_scipy])
def test_a_sampled_system_comes_back_as_it_was(there):
    back = convert.to_state_space(there(plant(), 0.1), **NOISES)
    assert [part.tolist() for part in (back.a, back.b, back.c, back.d)] == [part.tolist() for part in (A, B, C, D)]
    assert back.dt == 0.1
    assert_allclose(there(plant(), part="noise").B, G)
    with pytest.raises(ValueError, match="already sampled"):
        convert.to_state_space(there(plant(), 0.1), dt=0.2, **NOISES)


def test_a_transfer_function_keeps_its_gain():
    for system in control.tf([3], [2, 1]), signal.lti([3], [2, 1]):
        found = convert.to_state_space(system, dt=0.5, **NOISES)
        assert_allclose([found.a[0, 0], (found.c * found.b / (1 - found.a))[0, 0]], [np.exp(-0.25), 3])


def test_an_armax_model_makes_the_same_predictions_in_this_form():
    armax = jaxmhe.ARMAX([1, -1.2, 0.5], [0.2, 1], [1, 0.4], Gaussian(0.7), y_offset=3, u_offset=1)
    y, u = np.random.default_rng(0).normal(size=(2, 40))
    y[[5, 6, 20]] = np.nan
    found = jaxmhe.KalmanFilter(convert.to_state_space(armax), [2, 2, 0.49]).filter(y, u)
    assert_allclose(found.prediction[:, 0], jaxmhe.KalmanFilter(armax, 2.0).filter(y, u).prediction, atol=1e-9)


@pytest.mark.parametrize("place", [{"sensor": 1}, {"input": 0}, {"state": 0}])
def test_an_offset_as_a_state_removes_the_steady_error(place):
    model = StateSpace(0.5, 1, [1, 2], [0, 0.5], Gaussian(0.01), Gaussian(0.1))
    extra = {name: 0.7 * (name in place) for name in ("sensor", "input", "state")}
    x = 2 * (1 + extra["input"] + extra["state"])
    y, u = np.tile([x, 2 * x + 0.5 * (1 + extra["input"]) + extra["sensor"]], (300, 1)), np.ones(300)
    assert abs(jaxmhe.KalmanFilter(model, 100.0).filter(y, u).y[-1, 1] - y[-1, 1]) > 0.3
    assert_allclose(jaxmhe.KalmanFilter(model.with_offset(**place), 100.0).filter(y, u).x[-1], [x, 0.7], atol=1e-3)
    assert model.with_offset(**place, drift=Gaussian(1)).g.tolist() == [[1, 0], [0, 1]]


def test_a_settled_state_is_at_rest():
    model = StateSpace([[0.9, 0.1], [0, 0.5]], [0, 1], [[1, 0], [0, 1]], **NOISES)
    assert_allclose(model.settled_state([6, np.nan], 3), [6, 6])
    slow = StateSpace([[0.9, 0], [1e-4, 1 - 1e-4]], [0.1, 0], [1, 0], **NOISES)
    assert_allclose(jax.tree.map(np.float32, slow).settled_state(np.float32(20), np.float32(20)), [20, 20], rtol=1e-3)


@pytest.mark.parametrize("model", [plant(3, np.inf), gaussian_level(), StateSpace(1, 1, 1, **NOISES, dt=2)])
def test_a_model_file_keeps_every_digit(model, tmp_path):
    jaxmhe.save(tmp_path / "plant.json", model)
    back = jaxmhe.load(tmp_path / "plant.json")
    assert json.loads((tmp_path / "plant.json").read_text())["format"] == 3
    assert jax.tree.all(jax.tree.map(np.array_equal, back, model))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"kind": "other"}, '"kind" must be'),
        ({"c": [1, 1]}, "list of rows"),
        ({"a": [[1, 0]]}, "must be square"),
        ({"sensor": [{"family": "t", "nu": 3, "sigma": 1}]}, "one for each row of c"),
        ({"process": 3}, '"process" needs a "family"'),
        ({"noise": {}}, "unknown entry"),
        ({"format": 2}, "unknown entry"),
    ],
)
def test_a_damaged_model_file_is_named(change, words, tmp_path):
    jaxmhe.save(path := tmp_path / "plant.json", level())
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(ValueError, match=f"plant.json is damaged.*{words}"):
        jaxmhe.load(path)


Y = np.zeros((9, 2))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: StateSpace(A[:2], B, C, **NOISES), "a has shape .* square"),
        (lambda: StateSpace(A, B[:2], C, **NOISES), "b has shape .* 3 row"),
        (lambda: StateSpace(A, B, C.T, **NOISES), "c has shape .* 3 column"),
        (lambda: StateSpace(A, B, C, np.ones((2, 2)), **NOISES), "d has shape .* 1 column"),
        (lambda: StateSpace(A, B, C, g=G.T, **NOISES), "g has shape"),
        (lambda: StateSpace(A * np.nan, B, C, **NOISES), "must be finite"),
        (lambda: StateSpace(A, B, C, process=Gaussian(1)), "sensor must be StudentT"),
        (lambda: StateSpace(A, B, C, None, [Gaussian(1)] * 2, Gaussian(1)), "one for each state: 3"),
        (lambda: level().with_offset(), "Name one place"),
        (lambda: level().with_offset(input=0), "no input 0"),
        (lambda: StateSpaceMHE(plant(), 5, -np.eye(3)), "is a covariance"),
        (lambda: StateSpaceMHE(plant(), 5, np.eye(2)), "prior has shape"),
        (lambda: StateSpaceMHE(plant(), 5, None), "needs a prior"),
        (lambda: StateSpaceMHE(plant(), 0, 1), "horizon"),
        (lambda: StateSpaceMHE(plant(), 5, 1, ([0, 2, 0], 1)), "lower bound of state 1 .* above"),
        (lambda: StateSpaceMHE(plant(), 5, 1, ([0, 0], None)), "each of 3 state"),
        (lambda: StateSpaceMHE(plant(), 5, 1, (np.nan, 1)), "Use a number"),
        (lambda: StateSpaceMHE(plant(), 5, 1, [(0, 1)] * 3), "pair"),
        (lambda: StateSpaceMHE(level(), 5, 1, (0, None)).filter(Y, x0=[-1]), "outside the bounds"),
        (lambda: StateSpaceMHE(level(), 5, 1, (0, None)).init([-1]), "outside the bounds"),
        (lambda: StateSpaceMHE(level(), 5, 1).smooth(Y[:, 0]), r"\(time, 2\), with a column for each sensor"),
        (lambda: StateSpaceMHE(plant(), 5, 1).filter(Y), "1 input"),
        (lambda: StateSpaceMHE(jaxmhe.ARMAX([1], noise=Gaussian(1)), 5, 1), "Use ExactMHE"),
        (lambda: jaxmhe.ExactMHE(level(), 5), "ExactMHE needs an ARMAX.*Use StateSpaceMHE"),
        (lambda: jaxmhe.InfluenceMHE(level(), 5), "Use StateSpaceMHE"),
        (lambda: jaxmhe.LeastSquaresMHE(level(), 5), "Use StateSpaceMHE"),
        (lambda: jaxmhe.FaultTolerantFilter(level(), 0.1, 0.1, 9), "Use StateSpaceMHE"),
        (lambda: jaxmhe.clean(Y, model=level()), "Use StateSpaceMHE.*smooth"),
        (lambda: jaxmhe.fit_faults(level(), Y), "Use fit_noise"),
        (lambda: jaxmhe.observer_residuals(level(), Y), "Use KalmanFilter"),
        (lambda: jaxmhe.window_cost(level(), Y, [0]), "StateSpaceMHE"),
        (lambda: jaxmhe.theory.covariance(jaxmhe.KalmanFilter(level()), 9), "Use monte_carlo"),
        (lambda: convert.from_scipy(convert.to_scipy(plant()), Gaussian(1)), "Use to_state_space"),
        (lambda: StateSpaceMHE(control.ss(-1, 1, 1, 0), 5, 1), "to_state_space"),
        (lambda: convert.to_state_space(A), "not a ndarray"),
    ],
)
def test_bad_input_says_its_cause_and_remedy(call, words):
    with pytest.raises(ValueError, match=words):
        call()
