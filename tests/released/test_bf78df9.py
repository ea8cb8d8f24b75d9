"""What users of release bf78df9 hold, programs and files, must give the numbers that it gave."""

import json
import shutil

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmhe
from tests.released import corrections
from tests.released import program_bf78df9 as program
from tests.released.program_bf78df9 import FOLDER, STOP, X0

NUMBERS = corrections.numbers("bf78df9")
ESTIMATORS = program.estimators()
QUICK = ("models", "influence-moving", "kalman", "particle", "fault-tolerant")


def marked(names):
    return [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in names]


@pytest.mark.parametrize("part", marked(program.PARTS))
def test_a_released_program_gives_its_numbers(part):
    found = {f"{part}/{name}": value for name, value in program.PARTS[part]().items()}
    assert set(found) >= {name for name in NUMBERS if name.startswith(f"{part}/")}
    tolerance = 1e-3 if part == "learning" else 1e-7  # a fit stops within a small part of a standard error
    for name in found.keys() & NUMBERS.keys():
        assert_allclose(np.asarray(found[name], float), NUMBERS[name], tolerance, tolerance, err_msg=name)


@pytest.mark.parametrize("name", marked(ESTIMATORS))
def test_a_stored_state_carries_on(name):
    state = jaxmhe.load_state(FOLDER / f"{name}.state", ESTIMATORS[name])
    assert_allclose(program.carried_on(ESTIMATORS[name], state), NUMBERS[f"after {name}"], atol=1e-7)


@pytest.mark.parametrize("name", marked([name for name in ESTIMATORS if "kalman" not in name]))
def test_a_state_stored_just_after_a_gap_joins_an_unbroken_run(name):
    """It knows nothing of the noise that went unseen before it was stored, so it takes a window to forget that."""
    estimator = ESTIMATORS[name]
    y, u = program.record(steps=24)
    state = jaxmhe.load_state(FOLDER / f"{name}.state", estimator)
    for sample in zip(y[STOP:], u[STOP:], strict=True):
        state, last = estimator.step(state, *sample)
    assert_allclose(last.x, estimator.filter(y, u, X0).x[-1], atol=1e-3)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_stored_state_opens_whole_and_is_written_as_it_was(name, tmp_path):
    jaxmhe.save_state(tmp_path / "s", ESTIMATORS[name], jaxmhe.load_state(FOLDER / f"{name}.state", ESTIMATORS[name]))
    with np.load(tmp_path / "s") as written, np.load(FOLDER / f"{name}.state") as stored:
        np.testing.assert_equal(dict(written), dict(stored))


def test_a_state_stored_between_the_halves_of_a_step_carries_on():
    estimator = ESTIMATORS["influence-moving"]
    state = jaxmhe.load_state(FOLDER / "between-halves.state", estimator)
    state = estimator.advance(state, program.record()[1][STOP - 1])
    assert_allclose(program.carried_on(estimator, state), NUMBERS["after influence-moving"], atol=1e-7)


def test_a_float32_state_opens():
    y, u = program.record()
    with jax.enable_x64(False):
        estimator = jaxmhe.InfluenceMHE(program.plant(), 6)
        _, found = estimator.step(jaxmhe.load_state(FOLDER / "float32.state", estimator), y[STOP], u[STOP])
    assert found.x.dtype == np.float32
    estimator = ESTIMATORS["influence-moving"]
    _, precise = estimator.step(jaxmhe.load_state(FOLDER / "influence-moving.state", estimator), y[STOP], u[STOP])
    assert_allclose(found.x, precise.x, atol=1e-4)


@pytest.mark.slow
def test_a_half_finished_checkpoint_resumes(tmp_path):
    path = shutil.copy(FOLDER / "half-finished.checkpoint", tmp_path)
    with np.load(path) as stored:
        assert stored["data/done"] == 40
    with pytest.warns(RuntimeWarning, match="far off after a gap"):
        resumed = program.study(path, block_size=20)
    assert_allclose(program.figures(resumed), NUMBERS["whole study"], 1e-6, 1e-9)


@pytest.mark.parametrize("name", program.models())
def test_a_model_file_opens_and_is_written_as_it_was(name, tmp_path):
    model = jaxmhe.load(FOLDER / f"{name}.json")
    assert model == program.models()[name]
    jaxmhe.save(tmp_path / "model.json", model)
    assert json.loads((tmp_path / "model.json").read_text()) == json.loads((FOLDER / f"{name}.json").read_text())
