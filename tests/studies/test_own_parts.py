"""A user's own estimators, noise and metrics; paired differences, quantiles and sweeps."""

import functools
import os

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import jaxmhe
from jaxmhe.studies import histograms, tally
from tests import reference
from tests.estimators.test_protocol import Average

MODEL, RUNS, STEPS = reference.example2(), 301, 7
IF = jaxmhe.InfluenceMHE(MODEL, 3)
METRICS = {"worst": lambda run, found: abs(found.y - run.signal).max(), "ends": lambda _, found: found.y[::6, None]}


class Shrunk(eqx.Module):
    factor: float

    def __call__(self, y, u):
        return self.factor * y + u[:, 0]


def study(**options):
    estimators = {"half": Shrunk(0.5), "IF": IF, "bare": lambda y, u: y / 4, "most": Shrunk(0.9)}
    usual = {
        "runs": RUNS,
        "steps": STEPS,
        "seed": 5,
        "noise": jax.random.laplace,
        "metrics": METRICS,
        "reference": "IF",
    }
    return jaxmhe.monte_carlo(MODEL, options.pop("estimators", estimators), **usual | options)


@functools.cache
def whole():
    return study()


@functools.cache
def by_hand():
    """The runs' errors, and their estimates."""
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(5), np.arange(RUNS, dtype=np.uint32))
    e = np.array(jax.vmap(lambda key: jax.random.laplace(jax.random.fold_in(key, 0), (STEPS,)))(keys))
    signal = np.zeros_like(e)
    for k in range(1, STEPS):
        signal[:, k] = 0.9 * signal[:, k - 1] + 0.05 * e[:, k - 1]
    y = signal + e
    found = {"half": y / 2, "bare": y / 4, "most": 0.9 * y}
    found["IF"] = np.array([reference.theorem1(MODEL, run, np.zeros(STEPS), 3)[1] for run in y])
    return {name: estimate - signal for name, estimate in found.items()}, found


def mean_and_error(values):
    return values.mean(0), stats.sem(values)


def figures(found):
    by_step = found.to_frame().drop(columns="estimator").to_numpy(float)
    parts = by_step, found.summary("bare"), found.difference("most", "IF"), found["half"].error_quantile(0.9)
    return np.hstack([np.ravel(part) for part in parts])


@pytest.mark.slow
def test_every_figure_is_the_plain_loops():
    found, (errors, estimates) = whole(), by_hand()
    for name, error in errors.items():
        own = found[name]
        assert_allclose([own.mse, own.mse_se], mean_and_error(error**2))
        assert_allclose([own.metrics["worst"], own.metrics_se["worst"]], mean_and_error(abs(error).max(1)))
        assert_allclose(own.metrics["ends"], estimates[name][:, ::6, None].mean(0))
        assert_allclose(own.distance, ((estimates[name] - estimates["IF"]) ** 2).mean(0), atol=1e-12)
        assert_allclose(own.error_quantile([0, 0.5, 0.99, 1]), np.quantile(abs(error), [0, 0.5, 0.99, 1], 0), 0.02)
        assert_allclose(own.error_quantile(0.9, overall=True), np.quantile(abs(error), 0.9), 0.02)
        assert_allclose(found.summary().loc[name, ["mse", "mse_se"]], mean_and_error((error**2).mean(1)))
        for other in errors:
            change = error**2 - errors[other] ** 2
            assert_allclose(found.difference(name, other), mean_and_error(change))
            assert_allclose(found.difference(name, other, overall=True), mean_and_error(change.mean(1)))
            worst = abs(error).max(1) - abs(errors[other]).max(1)
            assert_allclose(found.difference(name, other, "worst"), mean_and_error(worst))
    assert np.isnan(found["bare"].prediction_mae).all()
    assert found.to_frame().columns[-2:].tolist() == ["worst", "worst_se"]
    drawn = found.plot("mse", Figure().subplots(), baseline="IF").lines[1]
    assert_allclose(drawn.get_ydata(), found.difference("half", "IF").mean)


@pytest.mark.slow
def test_a_stopped_study_resumes_in_other_blocks_and_refuses_changed_functions(tmp_path, monkeypatch):
    path, save = tmp_path / "c", tally.Tally.save

    def save_and_stop(self, now):
        save(self, True)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(tally.Tally, "save", save_and_stop)
        patch.setattr("jaxmhe.studies.execution._MAX_MOMENTS_PER_CALL", 1)
        with pytest.raises(KeyboardInterrupt):
            study(checkpoint=path, block_size=40)
    stored, table = path.read_bytes(), np.array([4.0])
    with np.load(path) as archive:
        assert archive["data/done"] == 40
    changes = [
        {"estimators": {"half": Shrunk(0.5), "IF": IF, "bare": lambda y, u: y / 5, "most": Shrunk(0.9)}},
        {"estimators": {"half": Shrunk(0.6), "IF": IF, "bare": lambda y, u: y / 4, "most": Shrunk(0.9)}},
        {"estimators": {"half": Shrunk(0.5), "IF": IF, "bare": lambda y, u: y * table, "most": Shrunk(0.9)}},
        {"noise": jax.random.normal},
        {"metrics": METRICS | {"worst": lambda run, found: abs(found.y - run.signal).min()}},
    ]
    for change in changes:
        with pytest.raises(ValueError, match="another study"):
            study(checkpoint=path, **change)
    assert path.read_bytes() == stored
    assert_allclose(figures(study(checkpoint=path)), figures(whole()), 1e-9)


@pytest.mark.slow
def test_block_size_and_devices_change_nothing(python):
    code = "import jax; jax.config.update('jax_enable_x64', True)\nfrom tests.studies.test_own_parts import *\n"
    code += "assert jax.device_count() == 3; print(*figures(study(block_size=20)))"
    printed = python(code, XLA_FLAGS=f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count=3")
    assert_allclose(np.array(printed.split(), float), figures(whole()), 1e-9)


def test_a_changed_step_is_refused_and_a_changed_closure_is_traced_again(tmp_path):
    class Faster(Average):
        def take(self, memory, sample):
            return super().take(memory, sample._replace(y=2 * sample.y))

    options = {"runs": 4, "steps": 2, "checkpoint": tmp_path / "c"}
    jaxmhe.monte_carlo(MODEL, {"own": Average(MODEL, 0.2, jax.random.key(0))}, **options)
    with pytest.raises(ValueError, match="one of your functions has changed"):
        jaxmhe.monte_carlo(MODEL, {"own": Faster(MODEL, 0.2, jax.random.key(0))}, **options)
    level = [0.0]
    estimators = {"own": lambda y, u: 0 * y + level[0]}
    for level[0] in (1.0, 2.0):
        assert_allclose(jaxmhe.monte_carlo(MODEL, estimators, runs=4, steps=2)["own"].mean, level[0])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"estimators": {"IF": lambda y, u: y[1:]}}, r"'IF' must give real ŷ of shape \(7,\)"),
        ({"estimators": {"IF": lambda y, u: np.cumsum(np.asarray(y))}}, "'IF'.*JAX traces it.*jax.numpy"),
        ({"estimators": {"IF": lambda y, u: y if y[0] > 0 else -y}}, "'IF'.*JAX traces it"),
        ({"estimators": {"IF": lambda y: y}}, r"'IF', called as f\(y, u\)"),
        ({"estimators": {"IF": 3}}, "'IF' is a int"),
        ({"noise": lambda key, shape: jax.random.normal(key)}, r"noise.*shape \(7,\)"),
        ({"noise": lambda key, shape: np.random.default_rng(int(key[0])).normal(size=shape)}, "noise.*JAX traces it"),
        ({"metrics": {"mine": lambda run, found: float(found.y[0])}}, "metric 'mine'"),
        ({"metrics": {"mine": lambda run, found: {"a": 1}}}, "metric 'mine'"),
        ({"pairs": [("IF", "nobody")]}, "nobody"),
    ],
)
def test_a_faulty_part_is_named_before_the_study_starts(options, cause):
    with pytest.raises(ValueError, match=cause):
        study(runs=2**31, **options)


def test_a_metric_that_is_not_finite_is_counted():
    metrics = {"first": lambda run, found: run.y[0]}
    with pytest.warns(RuntimeWarning, match=r"'first' was not finite in \d\d runs of 'zero'"):
        found = study(
            estimators={"zero": lambda y, u: jnp.zeros_like(y)}, reference=None, metrics=metrics, gap_rate=0.2
        )
    assert abs(found["zero"].metrics["first"]) < 4 * found["zero"].metrics_se["first"]


def test_histograms_pool_steps_only_when_they_must_and_keep_their_ends():
    assert (histograms.pooled_steps(50, 600), histograms.pooled_steps(2, 10**6)) == (1, 62)
    counts = histograms.add_errors(
        jnp.zeros((1, 3, 2048), jnp.uint32), jnp.array([[[0, 9.0, 1e40]]]), jnp.ones((1, 1), bool)
    )
    assert_allclose(histograms.quantile(np.array(counts[0], int), 0.5), [0, 3, np.inf], 0.02)


def test_contaminated_noise_has_its_distribution_and_its_theory():
    noise = jaxmhe.ContaminatedGaussian(1, 0.1, 8)
    drawn = jaxmhe.simulate(MODEL, key=jax.random.key(0), steps=20_000, noise=noise).e
    assert stats.kstest(drawn, lambda e: 0.9 * stats.norm.cdf(e) + 0.1 * stats.norm.cdf(e / 8)).pvalue > 0.01

    def weighted(e):
        return (2 * e / (1 + e * e / 3)) ** 2 * (0.9 * stats.norm.pdf(e) + 0.1 * stats.norm.pdf(e, 0, 8))

    one = jaxmhe.theory.error_covariance(jaxmhe.InfluenceMHE(MODEL, 1), 1, noise)
    assert_allclose(one, integrate.quad(weighted, -np.inf, np.inf)[0], 1e-7)
    assert_allclose(jaxmhe.theory.error_covariance(jaxmhe.LeastSquaresMHE(MODEL, 1), 1, noise), 0.9 + 6.4)


@pytest.mark.slow
def test_theory_takes_skewed_residuals():
    noise = jaxmhe.Resampled(np.r_[np.random.default_rng(0).exponential(2, 500), np.nan])
    found = jaxmhe.monte_carlo(MODEL, {"IF": IF}, runs=20_000, steps=6, noise=noise)["IF"]

    @jax.jit  # one program, in place of one for each operation
    def theory():
        return jaxmhe.theory.mean(IF, steps=6, actual=noise), jaxmhe.theory.covariance(IF, 6, noise)[:, 0, 0]

    mean, variance = map(np.asarray, theory())
    assert (abs(mean) > 10 * found.mean_se).all()
    assert (abs(found.mean - mean) < 4 * found.mean_se).all()
    assert (abs(found.variance - variance) < 4 * found.variance_se).all()


def test_a_sweep_is_its_separate_studies_from_one_traced_body():
    traces = []

    class Counted(Shrunk):
        def __call__(self, y, u):
            traces.append(1)
            return super().__call__(y, u)

    def swept(values):
        options = {
            "runs": RUNS,
            "steps": STEPS,
            "seed": 5,
            "noise": jax.random.laplace,
            "fixed": {"bare": Shrunk(0.25)},
        }
        return jaxmhe.sweep(MODEL, lambda factor: {"own": Counted(factor)}, {"factor": values}, **options)

    found = swept([0.9, 0.5, *np.linspace(0.01, 0.4, 48)])
    assert len(traces) <= 4
    table, expected = found.to_frame("bare"), whole().summary("bare")
    assert_array_equal(table[["factor", "estimator"]][:2].astype(str), [["0.9", "own"], ["0.9", "bare"]])
    columns = ["mse", "mse_se", "difference", "difference_se", "error_99"]
    assert_allclose(table[columns][:3], expected.loc[["most", "bare", "half"], columns], 1e-9)
    line = found.plot(ax=Figure().subplots()).lines[0]
    assert_allclose(line.get_xydata()[-1], [0.9, expected["mse"]["most"]])
