"""The manual's examples must run, and print what their page says or what an independent calculation gives."""

import io
import json
import re
import shlex
import shutil
import subprocess
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats
from scipy.signal import lfilter
from typer.testing import CliRunner

import jaxmhe
from jaxmhe.cli.app import app
from tests import reference

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


class Examples(NamedTuple):
    """A page's Python examples, after they have run."""

    text: str  #: of the page
    names: SimpleNamespace  #: that the examples left behind
    printed: list[tuple]  #: the arguments of each call of `print`


@pytest.fixture
def run_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(page_name):
        (page,) = (page for page in PAGES if page.stem == page_name)
        printed = []
        names = {"print": lambda *values: printed.append(values)}
        exec("\n".join(blocks(page, "python")), names)
        for values in printed:
            assert "nan" not in " ".join(map(str, values)).lower()
        return Examples(page.read_text(encoding="utf-8"), SimpleNamespace(**names), printed)

    yield run
    pyplot.close("all")


def influence_correction(residuals, pole, nu, sigma=1.0):
    """Theorem 1 for a model with one state: what each row's window of residuals adds to its last output."""
    regressors = pole ** np.arange(residuals.shape[-1])
    influence = (nu + 3) * sigma**2 * residuals / (nu * sigma**2 + residuals**2)
    return regressors[-1] * (influence @ regressors) / (regressors @ regressors)


def assert_agrees_with_simulation(mean, standard_error, draws):
    both_errors = np.hypot(standard_error, stats.sem(draws))
    assert abs(mean - draws.mean()) < 4 * both_errors
    assert 0 < standard_error < 0.2 * abs(mean)


def test_every_page_with_python_examples_has_a_test():
    pages = [page.stem.lower().replace("-", "_") for page in PAGES if blocks(page, "python")]
    assert [page for page in pages if f"test_{page}_examples" not in globals()] == []


def test_readme_examples(run_examples):
    _, names, printed = run_examples("README")
    ((estimate, truth, outlier),) = printed
    y = np.asarray(names.run.y)
    assert_allclose(outlier, truth - 10)

    states, residuals, *_ = reference.observe(names.model, y, names.u)
    regressors = 0.85 ** np.arange(10)
    deviations = np.linspace(-5, 5, 10_001)
    log_likelihoods = stats.t.logpdf(residuals[20:30] - np.outer(deviations, regressors), 3).sum(1)
    assert_allclose(estimate, states[29, 0] + regressors[-1] * deviations[log_likelihoods.argmax()], atol=1e-3)
    assert_allclose(np.asarray(names.many.y)[7], reference.theorem1(names.model, y, names.u, 10)[1], atol=1e-8)


def test_guide_examples(run_examples):
    text, names, printed = run_examples("guide")
    (model,), standard_errors, (forecast,) = printed
    y = np.asarray(names.run.y)
    u = names.u
    assert f"print(model)  # {model}\n" in text

    expected = reference.theorem1(model, y, u, 10)[1]
    assert_allclose(names.table["estimate"], expected, atol=1e-8)

    regressors = 0.6 ** np.arange(10)
    information = (3 + 1) / (3 + 3)
    std = regressors[-1] / np.sqrt(information * regressors @ regressors)
    assert_allclose(standard_errors, [std, 4 * std])

    applied = np.r_[u[:191], -0.1 * expected[191], 0]
    next_output = reference.theorem1(model, y[:193], applied, 10)[2][192]
    assert_allclose(forecast["forecast"], next_output * 0.9 ** np.arange(10), atol=1e-8)
    assert_allclose(forecast["upper"].iloc[0] - next_output, stats.t.ppf(0.95, 3), rtol=0.05)

    def error(sigma):
        design = jaxmhe.ARMAX(model.a, model.b, model.c, jaxmhe.StudentT(3, sigma))
        return np.mean((reference.theorem1(design, y, u, 10)[1] - np.asarray(names.run.signal)) ** 2)

    slopes = [(error(sigma + 1e-4) - error(sigma - 1e-4)) / 2e-4 for sigma in (0.5, 1.0, 2.0)]
    assert_allclose(names.slopes, slopes, rtol=1e-4)


def test_subclassing_examples(run_examples):
    _, names, (follower_outputs,) = run_examples("subclassing")
    level = 0.0
    for value in np.asarray(names.run.y):
        level += 0.5 * influence_correction(np.array([value - level]), pole=1.0, nu=3)
    assert_allclose(follower_outputs, [level, level])


def test_other_libraries_examples(run_examples):
    _, names, _ = run_examples("other-libraries")
    assert str(names.same) == str(names.model)


@pytest.mark.slow
def test_dirty_log_examples(run_examples):
    _, names, printed = run_examples("dirty-log")
    (summary,), (counts,) = printed
    assert counts.splitlines()[1].split()[:6] == ["level", "375", "372", "3", "0", "25"]
    assert len(names.frame) == 400
    assert np.flatnonzero(names.found.spike).tolist() == [50, 51, 300]
    assert "3 spikes replaced" in summary
    assert "No jumps" in summary
    assert "1 gap filled, 15 samples in all; the longest is 15 samples from sample 155" in summary
    assert "382 of 385 measurements are unchanged" in summary
    assert_allclose(names.found.cleaned, lfilter([0, 0.5], [1, -0.9], names.valve), atol=4 * 0.05)


@pytest.mark.slow
def test_learning_examples(run_examples):
    _, names, printed = run_examples("learning")
    (summary,), (last_loss, prior), (best_step, validation_loss) = printed
    for parameter, truth in {"a1": -0.8, "b1": 1, "c1": 0.4, "y_offset": 10, "sigma": 0.5, "nu": 3}.items():
        row = re.search(rf"(?m)^{parameter} +(\S+) +(\S+)$", summary)
        assert abs(float(row[1]) - truth) < 3 * float(row[2]), parameter

    u = names.u[:30]
    runs = zip(np.asarray(names.runs.y), np.asarray(names.runs.signal), strict=True)
    first_loss = np.mean([(reference.theorem1(names.true, y, u, None, 1.0)[1] - signal) ** 2 for y, signal in runs])
    assert 0 < last_loss < first_loss / 2
    assert prior > 1  # every run starts four of the first prior's standard deviations out

    assert best_step == 10 * np.argmin(names.trained.validation_losses)
    assert_allclose(validation_loss, names.prediction_error(names.module, names.runs.y[48:]))


@pytest.mark.slow
def test_studies_examples(run_examples):
    _, names, printed = run_examples("studies")
    (mse, standard_error), (cell_mse,), (bound, state_mse, nees) = printed
    windows = np.random.default_rng(0).standard_t(6, (100_000, 3))  # from a known start, the residuals are the noise
    windows[:, -1] = -10
    assert_agrees_with_simulation(mse, standard_error, influence_correction(windows, pole=0.85, nu=6) ** 2)

    simulated = names.study["IF"]
    assert abs(np.asarray(names.mean)[29] - simulated.mean[29]) < 4 * simulated.mean_se[29]
    assert abs(np.asarray(names.variance)[28] - simulated.variance[28]) < 4 * simulated.variance_se[28]
    assert abs(cell_mse - simulated.mse[-1]) < 4 * names.cells[6, 3]["IF"].mse_se[-1]

    def settled_variance(sensor_variance):
        return np.sqrt(0.01**2 / 4 + 0.01 * sensor_variance) - 0.01 / 2

    assert_allclose(bound, settled_variance((3 + 3) / (3 + 1)), rtol=1e-3)
    gain = settled_variance(1)  # the filter takes σ for the standard deviation, and the noise's variance is 3
    assert_allclose([state_mse, nees], [(3 * gain**2 + 0.01 * (1 - gain) ** 2) / (1 - (1 - gain) ** 2), 1], rtol=0.1)


@pytest.mark.slow
def test_feedback_examples(run_examples):
    text, names, printed = run_examples("feedback")
    (influence, kalman), (difference,), (first_cost, _), (best,), (gain, sigma, cost) = printed

    def numpy_loops(gain, sigma):
        """Give each run's cost, and its last squared error."""
        noise = np.random.default_rng(0).standard_t(3, (60, 20_000))
        level, observer, costs, residuals = 0, 0, [], []
        for k, e in enumerate(noise):
            residuals.append(level + e - observer)
            estimate = observer + influence_correction(np.transpose(residuals[-5:]), 0.9, 3, sigma)
            u = -gain * estimate
            costs.append(level**2 + 0.1 * u**2)
            error = estimate - level
            level = 0.95 * level + 0.2 * (u + (k >= 20)) + 0.05 * e
            observer = 0.95 * observer + 0.2 * u + 0.05 * residuals[-1]
        return np.mean(costs, 0), error**2

    assert_agrees_with_simulation(influence, names.changed["IF"].mse_se[-1], numpy_loops(0, 1)[1])
    assert_allclose(kalman, (2 * (1 - 0.9**39)) ** 2, rtol=0.02)  # the observer's bias
    assert difference.mean < -4 * difference.se
    assert_agrees_with_simulation(first_cost, names.closed["IF"].metrics_se["cost"], numpy_loops(1, 1)[0])

    least = numpy_loops(gain, sigma)[0]
    assert_agrees_with_simulation(cost, names.tuned["IF"].metrics_se["cost"], least)
    for factors in ((1.2, 1), (1 / 1.2, 1), (1, 1.2), (1, 1 / 1.2)):
        assert least.mean() < numpy_loops(*np.multiply(factors, (gain, sigma)))[0].mean()
    assert list(best[["gain", "sigma"]]) == [1, 4]
    assert f"a gain of {gain:.1f} and a σ of {sigma:.1f}" in text
    assert f"from {first_cost:.2f} to {cost:.2f}" in text


@pytest.mark.slow
def test_own_estimator_examples(run_examples):
    _, _, printed = run_examples("own-estimator")
    worst, (overall_difference,), (worst_difference,), (quantile,), (table,) = printed

    random = np.random.default_rng(0)
    runs = 20_000
    noise = random.normal(size=(runs, 40)) * np.where(random.random((runs, 40)) < 0.1, 10, 1)
    observer_errors = np.outer(random.normal(size=runs), 0.97 ** np.arange(40))
    residuals = noise + observer_errors
    windows = [residuals[:, max(time - 8, 0) : time + 1] for time in range(40)]
    median = np.abs(np.column_stack([np.median(window, 1) for window in windows]) - observer_errors)
    influence = np.abs(np.column_stack([influence_correction(window, 0.97, 3) for window in windows]) - observer_errors)

    assert_agrees_with_simulation(*worst, median.max(1))
    assert_agrees_with_simulation(*overall_difference, (median**2 - influence**2).mean(1))
    assert_agrees_with_simulation(*worst_difference, median.max(1) - influence.max(1))
    assert_allclose(quantile, np.quantile(influence[:, -1], 0.99), rtol=0.1)
    assert_agrees_with_simulation(table.loc["IF", "mse"], table.loc["IF", "mse_se"] + 5e-4, (influence**2).mean(1))


@pytest.mark.slow
def test_state_space_examples(run_examples):
    _, names, printed = run_examples("state-space")
    ((estimate, truth, weight),) = printed
    level_std = np.sqrt(names.estimate.covariance[51, 0, 0])
    assert abs(estimate[0] - truth[0]) < 3 * level_std

    without_spike = names.y.copy()
    without_spike[51, 0] = np.nan
    assert_allclose(estimate, names.estimator.filter(without_spike, x0=[5, 5]).x[51], atol=0.05)

    error = names.y[51, 0] - estimate[0]
    assert_allclose(weight, (4 + 1) / (4 + error**2 / 0.5**2))
    assert weight < 0.15


@pytest.mark.slow
def test_two_heaters_examples(run_examples, data, tmp_path):
    shutil.copy(data / "tclab.txt", tmp_path)
    text, names, (_, *distances, (_, set_aside)) = run_examples("two-heaters")
    constants = names.board.params
    prose = " ".join(text.split())

    def stated(pattern):
        return float(re.search(pattern, prose)[1])

    # The page rounds to two or three digits.
    assert_allclose(constants["gain"][0], stated(r"first heater warms by (\S+) °C/s"), rtol=0.03)
    assert_allclose(constants["gain"][1], stated(r"the second by ([\d.]+\d)"), rtol=0.03)
    assert_allclose(constants["cooling"], stated(r"time constant of (\d+) s"), rtol=0.03)
    assert_allclose(constants["exchange"], stated(r"has one of (\d+) s"), rtol=0.03)
    assert_allclose(constants["lag"], stated(r"lag by (\d+) s"), rtol=0.03)
    assert len(distances) == 4
    for name, distance in distances:
        assert_allclose(float(distance), stated(rf"\| {name} \| (\S+) \|"), rtol=0.05)
    assert set_aside.sum() == stated(r"all (\d+) such readings")


@pytest.mark.slow
def test_plant_test_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = ROOT / "docs" / "plant-test.md"
    write_logs, run_live = blocks(page, "python")
    printed = []
    names = {"print": lambda *values: printed.extend(values)}
    exec(write_logs, names)
    commands = [shlex.split(line.split(">")[0])[1:] for line in blocks(page, "sh")]
    *reports, live = (CliRunner().invoke(app, words, catch_exceptions=False).stdout for words in commands)
    jax.config.update("jax_compilation_cache_dir", None)

    number = r"-?\d+\.?\d*"
    for report, shown in zip(reports, blocks(page, "text"), strict=True):
        for line in shown.splitlines():
            if line.startswith(("level", "temperature", " level", " temperature", "valve", "heater → t")):
                (found,) = (own for own in report.splitlines() if own.startswith(re.split(number, line)[0][:20]))
                assert_allclose(*(np.array(re.findall(number, own), float) for own in (found, line)), rtol=0.02)
    assert_allclose(np.array(re.findall(r"gain (\S+),", reports[0]), float), [2, 0, -0.3, 4], atol=0.3)

    exec(run_live, names)
    assert_allclose(
        pd.read_csv(io.StringIO(live))["estimate_level"][50:], np.array(names["estimates"])[50:, 0], atol=0.05
    )
    (level, temperature), _ = printed
    assert f"{level:.2f} in the level and {temperature:.3f} in the temperature" in " ".join(
        page.read_text("utf-8").split()
    )


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("gcc"), reason="gcc is not installed")
def test_deployment_examples(run_examples):
    text, names, (gains, (last_state,)) = run_examples("deployment")
    assert_allclose(gains, [1, 0.5], atol=0.05)
    assert_allclose(last_state[1], names.gain[-1], atol=1e-6)

    page = ROOT / "docs" / "deployment.md"
    Path("main.c").write_text(blocks(page, "c")[0])
    export, *others = blocks(page, "sh")[0].splitlines()
    follow = re.search(r"jaxmhe (filter - .*) >>", text)[1]
    CliRunner().invoke(app, shlex.split(export)[1:], catch_exceptions=False)
    live = CliRunner().invoke(app, shlex.split(follow), input=Path("log.csv").read_text(), catch_exceptions=False)
    jax.config.update("jax_compilation_cache_dir", None)
    subprocess.run(" && ".join(others), shell=True, check=True)
    estimates = pd.read_csv(io.StringIO(live.stdout))
    assert_allclose(np.loadtxt("estimates.txt"), estimates["estimate"], atol=1e-8)
    assert 400 < estimates["misfit"].idxmax() < 430


@pytest.mark.slow
def test_reactor_examples(run_examples, optimised):
    text, _, ((rate, standard_error), (mean, worst, coverage)) = run_examples("reactor")
    assert abs(rate - 0.16) < 2 * standard_error < 0.03
    assert f"{mean:.3f} on average, and {worst:.2f} in the worst batch" in " ".join(text.split())
    assert 0.92 < coverage < 0.98


@pytest.mark.slow
def test_uwb_examples(run_examples, optimised, data, tmp_path):
    shutil.copy(data / "uwb-walk-1.csv", tmp_path)
    text, _, printed = run_examples("uwb")
    assert len(printed) == 3
    for name, error in printed:
        assert f"| {name} | {error:.2f} |" in text


@pytest.mark.slow
def test_command_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, (y, u) = ROOT / "docs" / "command-line.md", reference.record(reference.example2(), 120)
    pd.DataFrame({"stamp": range(120), "valve": u[:, 0], "level": y}).to_csv("log.csv", index=False)
    for line in blocks(page, "sh")[0].splitlines():
        result = CliRunner().invoke(app, shlex.split(line)[1:], catch_exceptions=False)
        assert result.exit_code == 0, result.stderr
    jax.config.update("jax_compilation_cache_dir", None)
    assert len(pd.read_csv("clean.csv")["cleaned"]) == 120
    (example,) = blocks(ROOT / "docs" / "formats.md", "json")
    Path("example.json").write_text(example)
    assert str(jaxmhe.load("example.json")) == str(reference.example2())
    assert json.loads(Path("model.json").read_text()).keys() == {*json.loads(example), "estimator"}


def test_every_public_name_is_documented_and_every_link_leads_somewhere():
    api = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    modules = "convert", "logs", "plot", "theory"
    names = [name for name in jaxmhe.__all__ if name not in modules]
    names += [f"{module}.{name}" for module in modules for name in import_module(f"jaxmhe.{module}").__all__]
    assert [name for name in names if not re.search(rf"`{re.escape(name)}[`(]", api)] == []
    links = [
        (page, link) for page in PAGES for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    ]
    assert [link for page, link in links if not (page.parent / link).exists()] == []
