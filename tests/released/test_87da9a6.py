"""What users of release 87da9a6 hold, programs and files, must give the numbers that it gave."""

import json
import shutil
from contextlib import nullcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmhe
from tests.released import complete_87da9a6, corrections, interface
from tests.released import program_87da9a6 as program
from tests.released.program_87da9a6 import ESTIMATORS, FOLDER, STOPS

NUMBERS = corrections.numbers("87da9a6")
INTERFACE = json.loads((FOLDER / "interface.json").read_text(encoding="utf-8"))

QUICK_PARTS = ("models", "filter kalman-", "smooth kalman-", "filter own")
QUICK_STOPS = ("kalman-", "mhe-regular", "mhe-singular", "armax-influence", "own")


def marked(names, quick_prefixes):
    return [name if name.startswith(quick_prefixes) else pytest.param(name, marks=pytest.mark.slow) for name in names]


def assert_as_released(part, numbers, tolerance=1e-7):
    released = {key.removeprefix(f"{part}/"): value for key, value in NUMBERS.items() if key.startswith(f"{part}/")}
    assert released
    for name, expected in released.items():
        actual = np.asarray(numbers[name], float)
        assert_allclose(actual, expected, tolerance, tolerance, err_msg=name, strict=True)


@pytest.mark.parametrize("part", marked(program.PARTS, QUICK_PARTS))
def test_a_released_program_gives_its_numbers(part):
    tolerance = 1e-3 if part == "fit" else 1e-7  # a fit stops within a small part of a standard error
    assert_as_released(part, program.PARTS[part](), tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("name", complete_87da9a6.ESTIMATORS)
def test_an_armax_estimator_keeps_its_numbers_on_complete_data(name):
    with np.load(complete_87da9a6.PATH) as released:
        assert_allclose(complete_87da9a6.numbers(name), released[name], 1e-9, 1e-9)


@pytest.mark.parametrize("name", marked(STOPS, QUICK_STOPS))
def test_a_stored_state_carries_on_and_can_be_stored_again(name, tmp_path):
    stop = STOPS[name]
    estimator = ESTIMATORS[stop.estimator]
    state = jaxmhe.load_state(FOLDER / f"{name}.state", estimator)
    assert_as_released(f"after {name}", program.carried_on(stop, state))

    jaxmhe.save_state(tmp_path / "again", estimator, state)
    state = jaxmhe.load_state(tmp_path / "again", estimator)
    assert_as_released(f"after {name}", program.carried_on(stop, state))


@pytest.mark.parametrize("name", ["armax-influence-moving-full", "armax-exact-moving-prior-full", "own-full"])
def test_a_state_with_scales_is_written_as_it_was(name, tmp_path):
    estimator = ESTIMATORS[STOPS[name].estimator]
    jaxmhe.save_state(tmp_path / "again", estimator, jaxmhe.load_state(FOLDER / f"{name}.state", estimator))
    with np.load(tmp_path / "again") as written, np.load(FOLDER / f"{name}.state") as stored:
        assert stored["format"] == 2
        np.testing.assert_equal(dict(written), dict(stored))


@pytest.mark.slow
@pytest.mark.parametrize("kind", program.STUDIES)
def test_a_half_finished_checkpoint_resumes(kind, tmp_path):
    path = shutil.copy(FOLDER / f"{kind}.checkpoint", tmp_path)
    with np.load(path) as stored:
        assert stored["format"] == 2
        assert stored["data/done"] == 2048
    with pytest.warns(RuntimeWarning, match="far off after a gap") if kind == "armax" else nullcontext():
        resumed = program.study(kind, path, block_size=256)
    assert_as_released(f"study {kind}", program.study_numbers(resumed), 1e-6)


def test_a_trained_module_opens():
    module = jaxmhe.load_trained(FOLDER / "module.trained", program.untrained())
    assert_as_released("trained", program.trained_numbers(module), 0)


@pytest.mark.parametrize("name", program.models())
def test_a_state_space_model_file_opens_and_is_written_as_it_was(name, tmp_path):
    stored = json.loads((FOLDER / f"{name}.json").read_text())
    assert stored["format"] == 3
    model = jaxmhe.load(FOLDER / f"{name}.json")
    assert model == program.models()[name]
    jaxmhe.save(tmp_path / "model.json", model)
    assert json.loads((tmp_path / "model.json").read_text()) == stored


@pytest.mark.parametrize(("name", "output"), [("logarithm", "np.log"), ("angle", "np.unwrap")])
def test_a_model_file_of_a_transformed_output_opens(name, output):
    stored = json.loads((FOLDER / f"{name}.json").read_text())
    assert stored["format"] == 2
    with pytest.warns(UserWarning, match=output):
        model = jaxmhe.load(FOLDER / f"{name}.json")
    assert model.a.tolist() == stored["a"]
    assert model.y_offset == stored["y_offset"]
    assert model.noise.sigma == stored["noise"]["sigma"]


def assert_accepts_released_calls(function, released):
    """Positional parameters keep their places, and any new parameter is optional. An old one may gain a default."""
    current = [bare if (bare := text.split("=")[0]) in released else text for text in interface.parameters(function)]
    positional = [text for text in released if text.startswith("POSITIONAL")]
    assert current[: len(positional)] == positional
    assert set(current) >= set(released)
    for text in set(current) - set(released):
        assert "=" in text or text.startswith("VAR_"), f"{text} is new, and has no default"


@pytest.mark.parametrize("name", INTERFACE["names"])
def test_a_public_name_keeps_its_signature_and_members(name):
    released = INTERFACE["names"][name]
    value = interface.resolve(name)
    assert callable(value)
    if "parameters" in released:
        assert_accepts_released_calls(value, released["parameters"])
    if "members" in released:
        assert interface.members(value) >= set(released["members"])
        assert list(getattr(value, "_fields", ()))[: len(released["tuple"])] == released["tuple"]
        for method, parameters in released["methods"].items():
            assert_accepts_released_calls(getattr(value, method), parameters)


@pytest.mark.parametrize("command", INTERFACE["flags"])
def test_a_command_keeps_its_flags_and_their_defaults(command):
    assert interface.flags(command).items() >= INTERFACE["flags"][command].items()
