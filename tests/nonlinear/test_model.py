"""Building a nonlinear model, and simulating it."""

import copy
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxmhe
from jaxmhe import Gaussian, KalmanFilter, MultivariateT, NonlinearStateSpace, StateSpaceMHE, StudentT
from tests.nonlinear import plants
from tests.state_space import plants as linear

KEY = jax.random.key(0)
QUIET = {"process": Gaussian(1e-14), "sensor": Gaussian(1e-14)}
ARMAX = jaxmhe.ARMAX([1, -0.5], noise=Gaussian(1))


def same(x, u, params):
    return x


def model(f=same, h=same, states=2, **others):
    return NonlinearStateSpace(f, h, states, **{"process": Gaussian(1), "sensor": Gaussian(1)} | others)


def continuous(rhs=same, dt=0.1, **others):
    return NonlinearStateSpace.from_continuous(rhs, same, dt, states=2, **QUIET, **others)


def test_runge_kutta_follows_scipy_at_uneven_times_with_order_four():
    def rhs(x, u, p, xp=jnp):
        return [x[1], u[1] - p["g"] * xp.sin(x[0])]

    u = np.c_[np.random.default_rng(0).uniform(0.05, 0.3, 8), np.cos(np.arange(8))]
    expected = [np.array([2.0, 0.0])]
    for row in u[:-1]:
        solution = solve_ivp(
            lambda _, x, row=row: rhs(x, row, {"g": 9.0}, np), (0, row[0]), expected[-1], rtol=1e-12, atol=1e-12
        )
        expected.append(solution.y[:, -1])

    errors = []
    for substeps in 4, 8:
        plant = continuous(rhs, lambda x, u, p: u[0], substeps=substeps, inputs=2, params={"g": 9.0})
        errors.append(np.abs(jaxmhe.simulate(plant, u, key=KEY, x0=expected[0]).x - np.array(expected)).max())
    assert errors[0] < 1e-3
    assert 12 < errors[0] / errors[1] < 20


def test_a_run_is_that_of_the_same_linear_model_with_the_same_faults():
    twin = linear.plant(4, 3)
    options = {"key": KEY, "x0": linear.X0, "gap_rate": 0.1, "spike_rate": 0.1, "jump_rate": 0.1}
    u = linear.record(40)[1]
    found = jaxmhe.simulate(plants.as_nonlinear(twin.process, twin.sensor), u, **options)
    expected = jaxmhe.simulate(twin, u, **options)
    assert expected.jumps.any()
    jax.tree.map(lambda first, second: assert_allclose(first, second, atol=1e-10), found, expected)


def test_a_run_that_leaves_the_domain_says_so():
    with pytest.warns(RuntimeWarning, match="not finite from sample 2"):
        jaxmhe.simulate(model(lambda x, u, p: jnp.log(x), **QUIET), key=KEY, steps=5, x0=[0.5, 9])


def test_augment_appends_named_states_that_start_at_their_values():
    plant = model(
        lambda x, u, p: p["rate"] * x + p["push"],
        states=["a", "b"],
        params={"rate": 2, "push": np.array([1.0, -1.0]), "other": 3.0},
        **QUIET,
    )
    augmented = plant.augment(push=None).augment(rate=StudentT(3, 1e-14))
    assert augmented.names == ("a", "b", "push[0]", "push[1]", "rate")
    assert plant.order == 2
    assert len(augmented.process) == 3
    for x0, second in (None, [1, -1, 1, -1, 2]), ([1, 2], [3, 3, 1, -1, 2]), ([1, 2, 0, 0, 3], [3, 6, 0, 0, 3]):
        assert_allclose(jaxmhe.simulate(augmented, key=KEY, steps=2, x0=x0).x[1], second, atol=1e-9)


def test_a_drift_joins_a_joint_process_noise():
    plant = model(params={"k": 1.0}, process=MultivariateT(np.inf, plants.PROCESS_SCALE)).augment(k=Gaussian(0.5))
    steps = np.diff(jaxmhe.simulate(plant, key=KEY, steps=20_000).x, axis=0)
    assert_allclose(np.cov(steps.T), [[0.04, -0.01, 0], [-0.01, 0.02, 0], [0, 0, 0.25]], rtol=0.04, atol=0.002)


def test_a_closure_keeps_the_values_that_it_had_and_equal_ones_share_a_program():
    gain = np.array([2.0, 3.0])

    def build():
        return model(lambda x, u, p: gain * x, **QUIET)

    first, again = build(), build()
    gain[0] = 5
    changed = build()
    assert jax.tree.structure(first) == jax.tree.structure(again) != jax.tree.structure(changed)
    for plant, expected in (first, [2, 3]), (changed, [5, 3]):
        assert_allclose(jaxmhe.simulate(plant, key=KEY, steps=2, x0=[1, 1]).x[1], expected)


def test_a_variable_that_has_changed_since_reaches_no_copy_and_no_other_precision():
    first, _ = [model(lambda x, u, p: gain * x, states=1) for gain in (0.5, 2.0)]  # noqa: B023
    y = np.array([1, np.nan, np.nan])
    for plant, readings in (copy.deepcopy(first), y), (first, np.float32(y)):
        assert_allclose(KalmanFilter(plant, 1.0).filter(readings, x0=[1]).x[:, 0], [1, 0.5, 0.25])
    with pytest.raises(ValueError, match="f has to be traced again"):
        jaxmhe.simulate(
            eqx.tree_at(lambda plant: plant.params, first, 1.0, is_leaf=lambda node: node is None), key=KEY, steps=2
        )


def test_callbacks_and_rules_for_derivatives_tell_models_apart():
    def build(gain, slope):
        @jax.custom_jvp
        def scaled(x):
            return jax.pure_callback(lambda x: gain * x, x, x, vmap_method="broadcast_all") if gain else x

        scaled.defjvp(lambda primals, tangents: (scaled(*primals), slope * tangents[0]))
        return model(lambda x, u, p: scaled(x), states=1)

    structures = [jax.tree.structure(build(*numbers)) for numbers in [(0.5, 1), (2.0, 1), (0, 1), (0, 2), (0, 2)]]
    assert [structures.index(structure) for structure in structures] == [0, 1, 2, 3, 3]


def test_the_size_of_a_noise_is_no_parameter_to_estimate_online():
    plant = model(params={"q": 1.0, "other": 1.0}, g=lambda x, u, p: p["q"] * jnp.eye(2))
    StateSpaceMHE(plant.augment(other=None), 3, 1.0)
    with pytest.warns(RuntimeWarning, match="g depends on 'q'.*fit_noise"):
        StateSpaceMHE(plant.augment(q=None), 3, 1.0)


def test_constants_inside_a_jitted_function_tell_models_apart():
    def build(gain):
        return model(jax.jit(lambda x, u, p: jax.lax.scan(lambda x, _: (gain * x, None), x, length=1)[0]), **QUIET)

    for gain in np.array([2.0, 3.0]), np.array([2.0, 4.0]):
        assert_allclose(jaxmhe.simulate(build(gain), key=KEY, steps=2, x0=[1, 1]).x[1], gain)


class Scaled(eqx.Module):
    gain: jax.Array

    def __call__(self, x, u, params):
        return self.gain * x + params["k"]


def test_a_model_is_an_argument_of_jit_grad_and_vmap_and_can_be_pickled():
    plant = model(Scaled(jnp.array([2.0, 3.0])), params={"k": 1.0}, **QUIET)

    def second(plant):
        return jaxmhe.simulate(plant, key=KEY, steps=2, x0=[1, 4]).x[1].sum()

    gradient = jax.jit(jax.grad(second))(plant)
    assert_allclose(gradient.f.gain, [1, 4])
    assert_allclose(gradient.params["k"], 2)
    assert_allclose(
        jax.vmap(lambda k: second(eqx.tree_at(lambda m: m.params, plant, {"k": k})))(jnp.arange(2.0)), [14, 16]
    )
    assert_allclose(second(eqx.tree_at(lambda plant: plant.f.gain, plant, jnp.zeros(2))), 2)
    assert_allclose(second(pickle.loads(pickle.dumps(plant))), 16)
    assert repr(plant).startswith("NonlinearStateSpace of states x1, x2; 0 input(s), 2 output(s)")


def root(x, u, params):
    return jnp.sqrt(x)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: model(f=np.eye(2)), "f must be a function"),
        (lambda: model(f=lambda x, u, p: x[:1]), r"f gives shape \(1,\).*2 state"),
        (lambda: model(f=lambda x: x), r"f, called as f\(x, u, params\), fails"),
        (lambda: model(f=lambda x, u, p: None), "f, called.*returns nothing"),
        (lambda: model(f=lambda x, u, p: x if x[0] > 0 else -x), "f, called.*jnp.where"),
        (lambda: model(f=lambda x, u, p: [x[1], x[2]]), "f reads past the end.*x has 2 entries"),
        (lambda: model(f=lambda x, u, p: x + u[1], inputs=1), "f reads past the end.*u has 1"),
        (lambda: model(f=lambda x, u, p: x.at[0].add(u[1]), inputs=1), "f reads past the end"),
        (lambda: model(f=lambda x, u, p: x * p[2], params=jnp.ones(2)), "f reads past the end"),
        (lambda: model(f=lambda x, u, p: x + u[0]), "^f"),
        (lambda: model(f=lambda x, u, p: x * p["k"], params={}), "f, called.*KeyError"),
        (lambda: model(h=lambda x, u, p: np.sin(x)), "h, called.*jax.numpy"),
        (lambda: model(h=lambda x, u, p: x[0]), r"h gives shape \(\).*x\[:1\]"),
        (lambda: model(h=lambda x, u, p: 1j * x), "h, called.*complex"),
        (lambda: model(g=same), r"g gives shape \(2,\)"),
        (lambda: model(g=np.eye(3)), "g has shape"),
        (lambda: model(sensor=[Gaussian(1)]), "each entry of h: 2"),
        (lambda: model(process=None), "process must be"),
        (lambda: model(states=0), "states must be"),
        (lambda: model(states=["a", "a"]), "different names"),
        (lambda: model(params={"k": np.nan}), r"params\['k'\] is NaN"),
        (lambda: model(wrap=[360]), "each of 2 sensors"),
        (lambda: continuous(lambda x, u, p: x[0]), "rhs gives shape"),
        (lambda: continuous(dt=same), "dt gives shape"),
        (lambda: continuous(dt=0), "dt must be"),
        (lambda: continuous(substeps=0), "substeps"),
        (lambda: model().augment(k=None), "dictionary"),
        (lambda: model(params={"k": 1.0}).augment(rate=None), "no 'rate'.*has 'k'"),
        (lambda: model(params={"k": 1.0}).augment(k=None).augment(k=None), "a state already"),
        (lambda: model(params={"k": 1.0}).augment(k=0.1), "drift of k must be"),
        (lambda: jaxmhe.simulate(model(root), key=KEY, steps=3, x0=[1, -1]), r"f \(or rhs\) is not finite.*-1"),
        (lambda: StateSpaceMHE(model(h=root), 3, 1).filter(np.ones((3, 2)), x0=[1, -1]), "^h is not finite"),
        (lambda: StateSpaceMHE(model(h=root), 3, 1).smooth(np.ones((3, 2))), "slope of h is not finite"),
        (lambda: KalmanFilter(model(root, inputs=1), 1).init([-1, 1]), r"f \(or rhs\) is not finite"),
        (lambda: KalmanFilter(model(g=lambda x, u, p: jnp.diag(1 / x))).init(), "g is not finite"),
        (lambda: jaxmhe.monte_carlo(model(), {"a": KalmanFilter(model(h=root))}, runs=2, steps=2), "slope of h"),
        (lambda: jaxmhe.save("model.json", model()), "no model file.*save_trained"),
        (lambda: jaxmhe.convert.to_scipy(model()), "Only a linear model"),
        (lambda: jaxmhe.ExactMHE(model(), 5), "Use StateSpaceMHE"),
        (lambda: KalmanFilter(ARMAX, gate=3), "FaultTolerantFilter"),
        (lambda: KalmanFilter(model(), gate=0), "gate must be"),
        (lambda: jaxmhe.UnscentedKalmanFilter(ARMAX, 1), "Use KalmanFilter"),
        (lambda: jaxmhe.UnscentedKalmanFilter(model(), None), "prior"),
        (lambda: jaxmhe.UnscentedKalmanFilter(model(), 1, kappa=-2), "kappa must be above"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()
