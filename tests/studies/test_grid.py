import itertools
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import jax
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import jaxmhe
from jaxmhe.engine import memory
from tests.studies import loops
from tests.test_compilations import counting

GRID = """
import jax, jaxmhe
jax.config.update("jax_enable_x64", True)
def build(size, gain):
    def plant(key):
        y = 1 + size * jax.random.normal(key, (4,))
        return jaxmhe.Run(y, None, None, jax.numpy.ones(4), None, None), None
    return plant, {"raw": lambda y, u: y, "shrunk": lambda y, u: gain * y}

def of_each_kind(gain, kind):
    model = jaxmhe.ARMAX([1, -0.8], [0, 1], [1, -0.3], jaxmhe.StudentT(4, 0.5))
    if kind == "own":
        return build(2.0, gain)
    other = jaxmhe.ARMAX([1, -0.5], [0, 2 * gain], [1, -0.3], jaxmhe.StudentT(4, 0.5))
    options = {"steps": 6, "changes": {3: other}, "controller": lambda k, estimate: -gain * estimate.y}
    return model, {"Kalman": jaxmhe.KalmanFilter(model, 1.0)}, options

def mixed(**options):
    cells = jaxmhe.grid(of_each_kind, {"gain": [0.2, 0.4], "kind": ["own", "loop"]}, runs=20_011, **options)
    return cells.to_frame().select_dtypes("number").fillna(-1).to_numpy(float).ravel()
"""
SCOPE = {}
exec(GRID, SCOPE)
build, mixed = SCOPE["build"], SCOPE["mixed"]
SIZES, GAINS, RUNS = [2.0, 0.5, 1.0], [0.5, 0.9], 11


@cache
def cells():
    return jaxmhe.grid(build, {"size": SIZES, "gain": np.array(GAINS)}, runs=RUNS, block_size=4)


@cache
def draws():
    return np.array([jax.random.normal(key, (4,)) for key in loops.keys(RUNS)])


def errors(size, gain):
    """Each run's mean squared error."""
    return ((gain * (1 + size * draws()) - 1) ** 2).mean(1)


def test_each_cell_is_the_plain_loop_on_the_same_draws():
    table = cells().to_frame(baseline="raw")
    assert list(table.columns[:5]) == ["size", "gain", "estimator", "mse", "mse_se"]
    assert list(cells()) == list(itertools.product(SIZES, GAINS))
    for row in table.query("estimator == 'shrunk'").to_dict("records"):
        own = errors(row["size"], row["gain"])
        paired = own - errors(row["size"], 1)
        found = [row[column] for column in ("mse", "mse_se", "difference", "difference_se")]
        assert_allclose(found, [own.mean(), stats.sem(own), paired.mean(), stats.sem(paired)])
        assert_allclose(cells()[row["size"], row["gain"]]["shrunk"].mse.mean(), own.mean())
    assert (3.0, 0.5) not in cells()
    assert 2.0 not in cells()


@pytest.mark.slow
def test_cells_that_differ_in_numbers_share_one_program_and_one_checkpoint(tmp_path):
    cells()
    values = {"gain": np.linspace(0.1, 1, 5), "size": np.linspace(1, 3, 4)}  # not in the order of build's arguments
    with counting() as compiled:
        more = jaxmhe.grid(build, values, runs=RUNS, block_size=4, checkpoint=tmp_path / "c")
    assert not compiled
    assert_allclose(more[0.1, 3]["shrunk"].mse.mean(), errors(3, 0.1).mean())
    assert jaxmhe.grid(build, values, runs=RUNS, checkpoint=tmp_path / "c").to_frame().equals(more.to_frame())
    with pytest.raises(ValueError, match="another study"):
        jaxmhe.grid(build, values | {"size": [1.0, 1.5, 2.0, 3.0]}, runs=RUNS, checkpoint=tmp_path / "c")


def test_heat_maps_hold_the_figures_in_the_order_of_the_values():
    own, raw = (
        np.array([[errors(size, gain).mean() for gain in gains] for size in sorted(SIZES)]) for gains in (GAINS, (1, 1))
    )
    ax = cells().plot("mse", Figure().subplots(), baseline="raw")
    assert_allclose(ax.images[0].get_array(), own - raw)
    assert [text.get_text() for text in ax.get_yticklabels()] == ["0.5", "1", "2"]
    assert (ax.get_ylabel(), ax.get_xlabel(), ax.get_title()) == ("size", "gain", "shrunk")
    assert ax.images[0].norm(0) == 0.5
    assert_allclose(
        cells().plot("mse", Figure().subplots(), baseline="raw", relative=True).images[0].get_array(), own / raw
    )
    assert_allclose(cells().plot().figure.axes[1].images[0].get_array(), own)
    pyplot.close("all")

    curves = cells().select(gain=0.9).plot("mse", Figure().subplots(), baseline="raw")
    assert_allclose(curves.lines[-1].get_xydata().T, [sorted(SIZES), (own - raw)[:, 1]])
    assert curves.lines[-1].get_color() == cells()[2, 0.5].plot("mse", Figure().subplots()).lines[1].get_color()


def test_a_third_setting_gives_a_map_for_each_value_and_may_hold_arrays():
    noises = [jaxmhe.Gaussian(1), jaxmhe.Gaussian(3)]
    values = {"a": [1.0, 2.0], "$b": GAINS, "noise": noises}
    found = jaxmhe.grid(lambda a, b, noise: build(a * float(noise.sigma), b), values, runs=RUNS, block_size=4)
    assert_allclose(found[2, 0.5, jaxmhe.Gaussian(3)]["shrunk"].mse.mean(), errors(6, 0.5).mean())
    assert list(found.to_frame()["noise"].unique()) == [repr(noise) for noise in noises]
    panels = Figure().subplots(1, 2)
    found.plot("mse", panels, baseline="raw").figure.draw_without_rendering()
    assert panels[1].get_title() == f"shrunk, noise={noises[1]}"
    assert_allclose(panels[1].images[0].get_array()[0, 1], (errors(3, 0.9) - errors(3, 1)).mean())


def test_lost_runs_give_one_warning():
    with pytest.warns(RuntimeWarning, match="cell size=1, gain=inf: 11 of 11 runs.*1 other cell") as caught:
        found = jaxmhe.grid(build, {"size": [1.0, 2.0], "gain": [1.0, np.inf]}, runs=RUNS, block_size=4)
    assert len(caught) == 1
    assert list(found.to_frame()["non_finite"]) == [0, 0, 0, RUNS] * 2


def by_length(steps):
    return lambda key: (jaxmhe.Run(*[jax.numpy.ones(steps)] * 6), None), {"raw": lambda y, u: y}


@pytest.mark.parametrize(
    ("function", "values", "options", "cause"),
    [
        (build, {"size": range(101), "gain": range(100)}, {}, "101 × 100 cells, and the limit is 10,000"),
        (build, {"size": range(10**12), "gain": [1]}, {}, "limit is 10,000"),
        (by_length, {"steps": range(1, 5)}, {}, "programs than the limit of 3"),
        (build, {"size": [1, 1.0], "gain": [1]}, {}, "none twice"),
        (build, {"size": [], "gain": [1]}, {}, "at least one value of size"),
        (build, {"size": 1, "gain": [1]}, {}, "values of size must be a list"),
        (build, [1, 2], {}, "must map names"),
        (build, {"size": [1]}, {}, "build must take"),
        (build, {"gain": [1], "scale": [1]}, {}, "build must take"),
        (by_length, {"mse": [1]}, {}, "column 'mse'"),
        (lambda size: build(size, 1)[1], {"size": [1]}, {}, "build must give"),
        (by_length, {"steps": [4, 5]}, {"steps": 4}, "In the cell steps=5: steps is 4"),
        (by_length, {"steps": [4]}, {"sede": 4}, "no argument 'sede'"),
    ],
)
def test_a_wrong_grid_is_refused_before_any_run(function, values, options, cause, monkeypatch):
    monkeypatch.setattr("jaxmhe.studies.execution.run", None)
    monkeypatch.setattr("jaxmhe.arguments.limits.MAX_PROGRAMS", 3)
    with pytest.raises(ValueError, match=cause):
        jaxmhe.grid(function, values, runs=RUNS, **options)


def test_results_that_would_not_fit_are_refused(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "100")
    with pytest.raises(ValueError, match=r"results of this grid's 3 cells can take .* may use 0\.105 GB"):
        jaxmhe.grid(by_length, {"steps": [10**5, 10**5 + 1, 10**5 + 2]}, runs=RUNS)


@pytest.mark.parametrize(
    ("use", "cause"),
    [
        (lambda cells: cells.plot("speed"), "Choose from mse"),
        (lambda cells: cells.plot("seconds"), "timed=True"),
        (lambda cells: cells.plot(relative=True), "needs a baseline"),
        (lambda cells: cells.plot("mse", Figure().subplots()), "2 panel"),
        (lambda cells: cells.to_frame("exact"), "none of the estimators"),
        (lambda cells: cells.select(size=3), "It has: 2, 0.5, 1"),
        (lambda cells: cells.select(nu=3), "no setting 'nu'"),
    ],
)
def test_a_wrong_question_names_the_choices(use, cause):
    with pytest.raises(ValueError, match=cause):
        use(cells())


@pytest.mark.slow
def test_a_timed_grid_gives_seconds_and_the_same_figures():
    timed = jaxmhe.grid(build, {"size": SIZES, "gain": GAINS}, runs=RUNS, timed=True).to_frame()
    assert (timed["seconds"] > 0).all()
    assert_allclose(timed["mse"], cells().to_frame()["mse"])


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits memory maps")
def test_programs_are_dropped_before_the_memory_maps_run_out(monkeypatch, clear_caches):
    def maps_after(lengths):
        jaxmhe.grid(by_length, {"steps": lengths}, runs=2)
        return len(Path("/proc/self/maps").read_text().splitlines())

    monkeypatch.setattr(memory, "_SHARE_OF_MAPS", 0)
    with_one = maps_after([2])
    with_last_of_four = maps_after([3, 4, 5, 6])
    monkeypatch.undo()
    assert with_last_of_four - with_one < (maps_after([7, 8, 9, 10]) - with_one) / 2


@pytest.mark.slow
def test_a_killed_grid_resumes_on_other_devices_and_in_other_blocks(tmp_path, python):
    path = tmp_path / "c"
    code = GRID + f"mixed(checkpoint={str(path)!r}, block_size=8)"
    with subprocess.Popen([sys.executable, "-c", code], cwd=Path(__file__).parents[2]) as child:
        while child.poll() is None and not (path.exists() and np.count_nonzero(np.load(path)["data/done"]) > 1):
            time.sleep(0.01)
        child.send_signal(signal.SIGKILL)
    with np.load(path) as stored:
        assert 20_011 < stored["data/done"].sum() < 4 * 20_011
    other_hardware = {"JAX_NUM_CPU_DEVICES": "3", "JAXMHE_ENGINE": "accelerator"}
    resumed = python(GRID + f"print(*mixed(checkpoint={str(path)!r}, block_size=500))", **other_hardware)
    assert_allclose(np.array(resumed.split(), float), mixed(), 1e-9, 1e-12)


@pytest.mark.slow
def test_two_processes_give_the_same_grid_and_keep_the_preemption_handler(python, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    work = f"""
print(*mixed(checkpoint={str(tmp_path / "c")!r}))
import signal, time
from jax.experimental import multihost_utils
signal.raise_signal(signal.SIGTERM)  # which ends the process, unless JAX's handler is still there
for step in range(2000):
    if multihost_utils.reached_preemption_sync_point(step):
        print("preempted")
        break
    time.sleep(0.01)
"""

    def process(number):
        join = f"import jax; jax.distributed.initialize({address!r}, 2, {number}, coordinator_bind_address={address!r})"
        return python(join + GRID + work, no_proxy="127.0.0.1").splitlines()[-2:]

    with ThreadPoolExecutor(2) as pool:
        for figures, last_word in pool.map(process, (0, 1)):
            assert_allclose(np.array(figures.split(), float), mixed(), 1e-9, 1e-12)
            assert last_word == "preempted"


@pytest.mark.slow
def test_a_noise_function_has_one_digest_on_all_hardware(tmp_path, python):
    code = f"""
import jax, jaxmhe
model = jaxmhe.ARMAX([1, -0.8], None, [1], jaxmhe.StudentT(4, 0.5))
def noise(key, shape):
    return jaxmhe.StudentT(3, 1).sample(key, shape)
path = {str(tmp_path / "c")!r}
study = jaxmhe.monte_carlo(model, {{"raw": lambda y, u: y}}, runs=9, steps=3, noise=noise, checkpoint=path)
print(study["raw"].mse)
"""
    assert python(code, JAXMHE_ENGINE="cpu") == python(code, JAXMHE_ENGINE="accelerator")
