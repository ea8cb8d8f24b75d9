"""The posterior Cramér–Rao bound."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, stats

import jaxmhe
from jaxmhe import Gaussian, StudentT
from jaxmhe.theory import cramer_rao
from tests import reference
from tests.state_space import plants
from tests.studies import loops


def information(nu, sigma):
    """E (d log f / de)², by quadrature of SciPy's density."""
    noise = stats.t(nu, scale=sigma)
    return integrate.quad(
        lambda e: ((noise.logpdf(e + 1e-5) - noise.logpdf(e - 1e-5)) / 2e-5) ** 2 * noise.pdf(e), -np.inf, np.inf
    )[0]


def whole_bound(a, c, g, prior, process_information, sensor_information, steps):
    """Invert the information on the first state and every w at once, with no recursion."""
    states, noises = g.shape
    total = linalg.block_diag(np.linalg.inv(prior), *[process_information] * steps)
    effect, bounds = np.eye(states, len(total)), []
    for k in range(steps):
        total += effect.T @ c.T @ sensor_information @ c @ effect
        bounds.append(effect @ np.linalg.solve(total, effect.T))
        effect = a @ effect + g @ np.eye(noises, len(total), states + k * noises)
    return np.array(bounds)


def test_a_wide_prior_does_not_round_the_noises_away_in_float32():
    with jax.enable_x64(False):
        model = jaxmhe.StateSpace([[1, 1], [0, 1]], None, [[1, 0]], process=Gaussian(0.1), sensor=Gaussian(0.1))
        bound = cramer_rao(model, 2, 1e6)
    assert bound.dtype == np.float32
    assert_allclose(bound[1, 1, 1], 4 * 0.1**2, 1e-5)  # a difference of two readings, and two disturbances


def test_a_linear_model_with_t_noise():
    process, sensor = (
        np.diag([information(3, s) for s in plants.PROCESS]),
        np.diag([information(1, s) for s in plants.SENSOR]),
    )
    expected = whole_bound(plants.A, plants.C, plants.G, plants.PRIOR, process, sensor, 9)
    assert_allclose(cramer_rao(plants.plant(3, 1), 9, plants.PRIOR), expected, 1e-6)


@pytest.mark.slow
def test_joint_noises_have_the_information_of_their_scores():
    scale = np.array([[0.3, 0.2], [0.2, 0.5]])
    noise = stats.multivariate_t(shape=scale, df=3, seed=0)
    e = noise.rvs(400_000)
    scores = np.array([noise.logpdf(e + step[None]) - noise.logpdf(e - step[None]) for step in 1e-5 * np.eye(2)]) / 2e-5
    joint = jaxmhe.MultivariateT(3, scale)
    model = jaxmhe.StateSpace(plants.A, None, plants.C, None, joint, joint, plants.G)
    expected = whole_bound(plants.A, plants.C, plants.G, plants.PRIOR, np.cov(scores), np.cov(scores), 6)
    assert_allclose(cramer_rao(model, 6, plants.PRIOR), expected, 0.01, 1e-3)

    singular = jaxmhe.StateSpace(
        plants.A, None, plants.C, None, jaxmhe.MultivariateT(3, np.ones((2, 2))), joint, plants.G
    )
    single = jaxmhe.StateSpace(plants.A, None, plants.C, None, StudentT(3, 1), joint, plants.G.sum(1, keepdims=True))
    assert_allclose(cramer_rao(singular, 6, 1.0), cramer_rao(single, 6, 1.0), 1e-10)


@pytest.mark.parametrize("prior", [0.5, 1e8])
def test_an_armax_model_has_only_its_first_state_to_learn(prior):
    observer = reference.matrices(reference.plant())[-1]
    expected = whole_bound(
        observer, np.eye(1, 2), np.zeros((2, 1)), prior * np.eye(2), 1, np.eye(1) * information(4, 0.3), 9
    )
    assert_allclose(cramer_rao(reference.plant(), 9, prior), expected, 1e-5, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_the_kalman_filter_meets_the_bound_and_is_honest_if_the_noise_is_gaussian(seed):
    model = loops.random_plant(seed)
    kalman = jaxmhe.KalmanFilter(model, 2.0)
    bound = cramer_rao(model, 15, 2.0)
    assert_allclose(kalman.filter(np.zeros((15, 2)), np.zeros(15)).covariance, bound, 1e-9, 1e-12)
    found = jaxmhe.monte_carlo(model, {"Kalman": kalman}, runs=20_000, steps=15, x0_covariance=2.0, seed=seed)["Kalman"]
    assert (np.abs(found.state_mse - np.diagonal(bound, 0, 1, 2)) < 4 * found.state_mse_se).all()
    assert (np.abs(found.nees - 3) < 4 * found.nees_se).all()
    assert (np.abs(found.coverage - 0.95) < 4 * found.coverage_se).all()
    assert found.nees_se.max() < 0.02


@pytest.mark.slow
def test_the_same_for_an_armax_model_and_with_t_noise_the_best_filter_lies_above():
    def study(noise):
        model = jaxmhe.ARMAX([1, -1.2, 0.5], None, [1, -1.5, 0.8], noise)
        estimators = {"Kalman": jaxmhe.KalmanFilter(model, 2.0), "exact": jaxmhe.ExactMHE(model, 12, 2.0)}
        found = jaxmhe.monte_carlo(model, estimators, runs=20_000, steps=12, x0_covariance=2.0)
        return found, np.diagonal(cramer_rao(model, 12, 2.0), 0, 1, 2)

    found, bound = study(StudentT(np.inf, 1))
    assert (np.abs(found["Kalman"].state_mse - bound) < 4 * found["Kalman"].state_mse_se).all()
    assert (np.abs(found["Kalman"].coverage - 0.95) < 4 * found["Kalman"].coverage_se).all()
    found, bound = study(StudentT(3, 1))
    assert (bound[-1] < found["exact"].state_mse[-1]).all()
    assert (found["exact"].state_mse[-1] < np.minimum(found["Kalman"].state_mse[-1], 1.5 * bound[-1])).all()


@pytest.mark.slow
def test_a_nonlinear_model_follows_the_published_recursion():
    def f(x, xp):
        return xp.stack([0.8 * x[0] + xp.sin(x[1]), 0.5 * x[1] + 0.3 * xp.cos(x[0])])

    noises = {"process": [Gaussian(0.5), StudentT(4, 0.8)], "sensor": StudentT(3, 0.4)}
    model = jaxmhe.NonlinearStateSpace(lambda x, u, p: f(x, jnp) + u, lambda x, u, p: x[:1] ** 2, 2, 1, **noises)
    u, random, runs = np.linspace(0, 1, 6), np.random.default_rng(0), 200_000
    q, r = np.diag([4, information(4, 0.8)]), information(3, 0.4)
    x, total, expected = np.array([[1.0], [0.0]]) + 0.5 * random.normal(size=(2, runs)), 4 * np.eye(2), []
    for inputs in u:
        total = total + np.diag([r * np.mean(4 * x[0] ** 2), 0])
        expected.append(np.linalg.inv(total))
        slope = np.array([[np.full(runs, 0.8), np.cos(x[1])], [-0.3 * np.sin(x[0]), np.full(runs, 0.5)]])
        d11, d12 = np.einsum("isr,ij,jtr->st", slope, q, slope) / runs, -slope.mean(2).T @ q
        total = q - d12.T @ np.linalg.solve(total + d11, d12)
        x = f(x, np) + inputs + [0.5 * random.normal(size=runs), 0.8 * random.standard_t(4, runs)]
    assert_allclose(cramer_rao(model, 6, 0.25, u=u, x0=[1, 0], runs=runs), expected, 0.02, 3e-4)


@pytest.mark.slow
def test_linear_equations_written_as_functions_give_the_linear_bound():
    linear = plants.plant(3, 5)
    functions = lambda x, u, p: plants.A @ x, lambda x, u, p: plants.C @ x
    model = jaxmhe.NonlinearStateSpace(*functions, 3, 0, None, linear.process, linear.sensor, plants.G)
    assert_allclose(cramer_rao(model, 9, plants.PRIOR, runs=7), cramer_rao(linear, 9, plants.PRIOR), 1e-9)


@pytest.mark.slow
def test_it_has_a_gradient():
    def last(sigma):
        return cramer_rao(jaxmhe.StateSpace(1, None, 1, None, StudentT(3, 0.1), StudentT(3, sigma)), 5, 1.0)[-1, 0, 0]

    assert_allclose(jax.grad(last)(1.0), (last(1 + 1e-5) - last(1 - 1e-5)) / 2e-5, 1e-6)


def scalar(f, g=None):
    return jaxmhe.NonlinearStateSpace(f, lambda x, u, p: x, 1, process=Gaussian(1), sensor=Gaussian(1), g=g)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: cramer_rao(plants.plant(), 5, None), "wide prior"),
        (lambda: cramer_rao(plants.plant(), 0, 1.0), "steps"),
        (lambda: cramer_rao(plants.plant(), 5, np.eye(2)), "prior"),
        (lambda: cramer_rao(jaxmhe.KalmanFilter(plants.plant()), 5, 1.0), "model must be"),
        (lambda: cramer_rao(scalar(lambda x, u, p: x, lambda x, u, p: x[None]), 5, 1.0), "depend on the state"),
        pytest.param(
            lambda: cramer_rao(scalar(lambda x, u, p: jnp.sqrt(x)), 5, 1.0, x0=[1]), "sample 1", marks=pytest.mark.slow
        ),
    ],
)
def test_what_has_no_bound_is_refused(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
