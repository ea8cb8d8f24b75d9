"""Plants that change, have a controller, or are the user's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from scipy.signal import lfilter

import jaxmhe
from tests import reference
from tests.studies import loops
from tests.test_compilations import counting

RUNS, STEPS = 7, 12
FIRST, SECOND, THIRD = (loops.random_plant(seed) for seed in range(3))
FILTERS = {"right": jaxmhe.KalmanFilter(FIRST, 2.0), "wrong": jaxmhe.KalmanFilter(SECOND, 0.5)}
U = np.cos(np.arange(STEPS))
ARMAX = jaxmhe.ARMAX([1, -0.8], [0, 1], [1, -0.3], jaxmhe.StudentT(4, 0.5))


def assert_is_the_loops(study, plant_at, choose_u):
    noises = [loops.standard_noise(FIRST, key, STEPS) for key in loops.keys(RUNS)]
    errors = {}
    for name, kalman in FILTERS.items():
        runs = [loops.loop(plant_at, kalman.model, float(kalman.prior), noise, choose_u) for noise in noises]
        expected = loops.figures(runs, kalman.model)
        for figure, by_run in expected.items():
            assert_allclose(getattr(study[name], figure), by_run.mean(0), 1e-8, 1e-12, err_msg=figure)
            assert_allclose(getattr(study[name], f"{figure}_se"), stats.sem(by_run), 1e-7, 1e-7, err_msg=figure)
        errors[name] = expected["mse"]
    paired = errors["wrong"] - errors["right"]
    assert_allclose(study.difference("wrong", "right"), [paired.mean(0), stats.sem(paired)], 1e-7, 1e-12)


def by_time(k):
    return FIRST if k < 4 else SECOND if k < 9 else THIRD


@pytest.mark.slow
def test_a_controller_on_a_changing_plant_is_the_plain_loop_of_each_estimator():
    def controller(k, estimate):
        return jnp.asarray(U)[k] - 0.2 * estimate.y[0] + 0.1 * estimate.x[2]

    options = {"changes": {9: THIRD, 4: SECOND}, "controller": controller, "block_size": 3}
    study = jaxmhe.monte_carlo(FIRST, FILTERS, runs=RUNS, steps=STEPS, **options)
    assert_is_the_loops(study, by_time, lambda k, x, y: U[k] - 0.2 * y[0] + 0.1 * x[2])

    for quantity, level in (("coverage", 0.95), ("nees", 3)):
        ax = study.plot(quantity, Figure().subplots())
        assert_allclose(ax.lines[1].get_ydata(), np.atleast_2d(getattr(study["wrong"], quantity).T)[0])
        assert ax.lines[-1].get_ydata()[0] == level
    against_first = study.plot("mse", Figure().subplots(), baseline="right")
    by_state = study.plot("state_mse", Figure().subplots(), state=2)
    assert against_first.lines[-1].get_color() == by_state.lines[1].get_color() != by_state.lines[0].get_color()
    table = study.to_frame(full=True).query("estimator == 'wrong' and output == 1")
    assert_allclose(table["state_mse3"], study["wrong"].state_mse[:, 2])


@pytest.mark.slow
def test_changes_in_open_loop_are_the_plain_loop(any_engine, clear_caches):
    clear_caches()
    study = jaxmhe.monte_carlo(FIRST, FILTERS, runs=RUNS, u=U, changes={4: SECOND, 9: THIRD})
    assert_is_the_loops(study, by_time, lambda k, x, y: U[k])


@pytest.mark.slow
def test_a_plant_function_gets_the_runs_key_and_may_draw_its_own_inputs():
    def plant(key):
        return jaxmhe.simulate(FIRST, U, key=key), U[:, None]

    assert_is_the_loops(jaxmhe.monte_carlo(plant, FILTERS, runs=RUNS), lambda k: FIRST, lambda k, x, y: U[k])

    def saturating(key):
        u, e = jax.random.normal(key, (2, STEPS))
        signal = jax.lax.scan(lambda x, u: (0.8 * x + jnp.tanh(u), x), 0.0, u)[1]
        return jaxmhe.Run(signal + e, None, None, signal, None, None), u

    study = jaxmhe.monte_carlo(saturating, {"IF": jaxmhe.InfluenceMHE(ARMAX, 3)}, runs=RUNS, seed=5)
    errors = []
    for key in loops.keys(RUNS, 5):
        u, e = np.asarray(jax.random.normal(key, (2, STEPS)))
        signal = lfilter([0, 1], [1, -0.8], np.tanh(u))
        errors.append(reference.theorem1(ARMAX, signal + e, u, 3)[1] - signal)
    assert_allclose(study["IF"].mse, np.mean(np.square(errors), 0), 1e-8)
    assert study["IF"].state_mse is None
    assert study["IF"].nees is None


@pytest.mark.slow
def test_an_armax_loop_with_a_change_of_gain_pole_offset_and_noise():
    other = jaxmhe.ARMAX([1, -0.5], [0, 2], [1, 0.1], jaxmhe.StudentT(4, 1.5), 3.0)
    estimators = {"IF": jaxmhe.InfluenceMHE(ARMAX, 3), "LS": jaxmhe.LeastSquaresMHE(ARMAX, 3)}
    options = {"changes": {6: other}, "controller": lambda k, estimate: -0.5 * estimate.y}
    study = jaxmhe.monte_carlo(ARMAX, estimators, runs=RUNS, steps=STEPS, **options)
    for name in estimators:
        errors = np.zeros((RUNS, STEPS))
        for run, key in enumerate(loops.keys(RUNS)):
            x, y, u = 0.0, np.zeros(STEPS), np.zeros(STEPS)
            for k, e in enumerate(np.asarray(jaxmhe.simulate(ARMAX, steps=STEPS, key=key).e)):
                pole, gain, noise_gain, offset, e = (0.8, 1, 0.5, 0, e) if k < 6 else (0.5, 2, 0.6, 3, 3 * e)
                y[k] = x + offset + e
                estimate = reference.theorem1(ARMAX, y[: k + 1], u[: k + 1], 3, gaussian=name == "LS")[1][-1]
                errors[run, k] = estimate - x - offset
                u[k] = -0.5 * estimate
                x = pole * x + gain * u[k] + noise_gain * e
        assert_allclose(study[name].mse, (errors**2).mean(0), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("model", [ARMAX, FIRST], ids=["ARMAX", "state space"])
def test_a_seed_gives_the_same_faults_with_a_change_or_a_controller(model):
    def study(**options):
        faults = {"gap_rate": 0.1, "spike_rate": 0.1, "jump_rate": 0.1, "outliers": {2: 9.0}, "x0_covariance": 1.0}
        estimators = {"Kalman": jaxmhe.KalmanFilter(model, 1.0)}
        found = jaxmhe.monte_carlo(model, estimators, runs=RUNS, steps=STEPS, seed=2, **faults, **options)
        return found.to_frame(full=True).drop(columns="estimator").to_numpy(float)

    assert_allclose(study(changes={5: model}), study(), 1e-7, 1e-10)
    assert_allclose(study(controller=lambda k, estimate: 0.0), study(), 1e-7, 1e-10)


@pytest.mark.slow
def test_a_nonlinear_plant_changes_its_function_under_a_controller():
    def model(f):
        noises = {"process": jaxmhe.Gaussian(1e-9), "sensor": jaxmhe.Gaussian(1e-9)}
        return jaxmhe.NonlinearStateSpace(f, lambda x, u, p: x, 1, 1, **noises)

    before, after = model(lambda x, u, p: jnp.sin(x) + u), model(lambda x, u, p: jnp.cos(x) * u)
    options = {"changes": {3: after}, "controller": lambda k, _: 0.1 * k, "metrics": {"x": lambda run, _: run.x[:, 0]}}
    study = jaxmhe.monte_carlo(before, {"EKF": jaxmhe.KalmanFilter(before, 1.0)}, runs=2, steps=6, x0=[1.0], **options)
    x = [1.0]
    for k in range(5):
        x.append(np.sin(x[-1]) + 0.1 * k if k < 3 else np.cos(x[-1]) * 0.1 * k)
    assert_allclose(study["EKF"].metrics["x"], x, atol=1e-7)


def test_inline_functions_with_other_numbers_compile_nothing_again():
    def study(gain):
        def plant(key):
            y = gain * jax.random.normal(key, (5,))
            return jaxmhe.Run(y, None, None, jnp.zeros(5), None, None), None

        metrics = {"scaled": lambda run, found: gain * found.y[-1] ** 2}
        return jaxmhe.monte_carlo(plant, {"part": lambda y, u: y / gain}, runs=RUNS, metrics=metrics)["part"]

    first = study(2.0)
    with counting() as compiled:
        second = study(3.0)
    assert not compiled
    assert_allclose(second.mse, first.mse)
    assert_allclose(second.metrics["scaled"], 3 * first.mse[-1])


@pytest.mark.slow
def test_outputs_only_leaves_out_states_and_error_bars_and_changes_nothing_else():
    full, lean = (jaxmhe.monte_carlo(FIRST, FILTERS, runs=RUNS, u=U, outputs_only=only) for only in (False, True))
    assert_allclose(lean.summary().to_numpy(float), full.summary().to_numpy(float), 1e-9)
    for name in FILTERS:
        assert (lean[name].coverage, lean[name].state_mse, lean[name].nees) == (None, None, None)
        assert full[name].nees.shape == (STEPS,)
    with pytest.raises(ValueError, match="outputs_only"):
        lean.plot("nees")


def test_a_checkpoint_without_error_bars_is_refused_by_a_study_that_wants_them(tmp_path):
    def plant(key):
        return run_of(3), None

    options = {"runs": 2, "checkpoint": tmp_path / "c"}
    jaxmhe.monte_carlo(plant, {"raw": lambda y, u: y}, outputs_only=True, **options)
    with pytest.raises(ValueError, match="Pass outputs_only=True"):
        jaxmhe.monte_carlo(plant, {"raw": lambda y, u: y}, **options)


@pytest.mark.slow
@pytest.mark.parametrize("loop", [{}, {"controller": lambda k, estimate: 0.0}], ids=["open", "closed"])
def test_a_subclass_gets_each_cells_own_outer_variables_and_is_compiled_once(loop, monkeypatch):
    monkeypatch.setattr("jaxmhe.arguments.limits.MAX_PROGRAMS", 1)
    outer = {}

    class Shrinking(jaxmhe.Estimator):
        model: jaxmhe.ARMAX
        shift: object

        def start(self, x0):
            return x0

        def correct(self, memory, sample):
            y = self.shift(outer["gain"] * sample.y)
            return memory, jaxmhe.Estimate(y[None], y, y, y, True)

        def predict(self, memory, u):
            return memory

    def build(gain):
        outer["gain"] = gain
        return ARMAX, {"own": Shrinking(ARMAX, lambda y: y + gain)}

    cells = jaxmhe.grid(build, {"gain": [0.1, 0.9]}, runs=RUNS, steps=STEPS, **loop)
    mean_y = np.mean([jaxmhe.simulate(ARMAX, steps=STEPS, key=key).y for key in loops.keys(RUNS)], 0)
    for gain in (0.1, 0.9):
        assert_allclose(cells[gain]["own"].mean, gain * mean_y + gain, 1e-8)


def run_of(y, signal=None, x=None):
    return jaxmhe.Run(jnp.zeros(y), x, None, jnp.zeros(signal or y), None, None)


@pytest.mark.parametrize(
    ("plant", "options", "cause"),
    [
        (lambda key: run_of(9), {}, r"must return \(run, u\)"),
        (lambda key: (jnp.zeros(9), None), {}, "a jaxmhe.Run"),
        (lambda: None, {}, r"called as plant\(key\)"),
        (lambda key: (run_of(9), jnp.zeros((8, 1))), {}, r"u has shape \(8, 1\)"),
        (lambda key: (run_of(9), jnp.zeros((9, 2))), {}, "expects 1 input"),
        (lambda key: (run_of((9, 2)), jnp.zeros(9)), {}, "expects 1 output"),
        (lambda key: (run_of(9, 8), jnp.zeros(9)), {}, "signal has shape"),
        (lambda key: (run_of(9), jnp.zeros(9)), {"steps": 10}, "the plant's run has 9"),
        (lambda key: (run_of(9), jnp.zeros(9)), {"gap_rate": 0.1}, "gap_rate goes with a model"),
        (ARMAX, {"changes": {9: ARMAX}}, "past the last step, 8"),
        (ARMAX, {"changes": {-1: ARMAX}}, "step of a change"),
        (ARMAX, {"changes": {2.5: ARMAX}}, "step of a change"),
        (ARMAX, {"changes": [ARMAX]}, "must map a step"),
        (ARMAX, {"changes": {3: 0.5}}, "must be to a model"),
        (ARMAX, {"changes": {3: reference.example1()}}, "5 state"),
        (ARMAX, {"changes": {3: FIRST}}, "kinds and sizes must agree"),
        (ARMAX, {"controller": 0.5}, r"function of \(k, estimate\)"),
        (ARMAX, {"controller": lambda estimate: 0.0}, r"called as controller\(k, estimate\)"),
        (ARMAX, {"controller": lambda k, estimate: jnp.zeros(2)}, r"1 input.*shape \(2,\)"),
        (ARMAX, {"controller": lambda k, estimate: 0.0, "u": np.zeros(9)}, "steps in place of u"),
        (jaxmhe.ARMAX([1], [1], [1], ARMAX.noise), {"controller": lambda k, estimate: 0.0}, "feedthrough"),
    ],
)
def test_a_wrong_plant_change_or_controller_is_refused_before_any_run(plant, options, cause, monkeypatch):
    monkeypatch.setattr("jaxmhe.studies.execution.run", None)
    with pytest.raises(ValueError, match=cause):
        jaxmhe.monte_carlo(plant, {"IF": jaxmhe.InfluenceMHE(ARMAX, 3)}, runs=4, **{"steps": 9} | options)
