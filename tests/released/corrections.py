"""The released numbers that were wrong, and those that replace them.

`python -m tests.released.corrections` writes each release's `corrected.npz` from the present code. It refuses to
replace a number that `WRONG` does not name. Other tests hold the new values to something independent.
"""

import re
import shutil
import tempfile
import warnings
from pathlib import Path

import numpy as np

import jaxmhe

_OBSERVER = "(influence|least-squares|exact|particle)"
WRONG = {
    "bf78df9": [
        # The observer made no allowance for a gap.
        rf"(after )?{_OBSERVER}.*",
        "models/(residuals|costs)",
        ".*study.*",
    ],
    "87da9a6": [
        rf"(filter|forecast|after) armax-{_OBSERVER}.*",
        "study armax/.*",
        # State-space error bars were too narrow, and the density too wide.
        r"(filter|smooth|after) (kalman|mhe|bounded)-.*[/ ](std\d?|covariance|log_density)",
        "forecast (kalman|mhe|bounded)-.*/(lower|upper)",
        "(likelihood|fit)/.*",
        # It depended on the units of the states.
        "models/settled state",
    ],
}


def _folder(release):
    return Path(__file__).parent / release


def _read(path):
    with np.load(path) as archive:
        return dict(archive)


def numbers(release):
    return _read(_folder(release) / "numbers.npz") | _read(_folder(release) / "corrected.npz")


def _of_bf78df9():
    from tests.released import program_bf78df9 as program

    present = {f"{part}/{name}": value for part, run in program.PARTS.items() for name, value in run().items()}
    for name, estimator in program.estimators().items():
        state = jaxmhe.load_state(program.FOLDER / f"{name}.state", estimator)
        present[f"after {name}"] = program.carried_on(estimator, state)
    return present | {"whole study": program.figures(_resumed(program.FOLDER / "half-finished", program.study))}


def _of_87da9a6():
    from tests.released import program_87da9a6 as program

    parts = {part: run() for part, run in program.PARTS.items()}
    for name, stop in program.STOPS.items():
        state = jaxmhe.load_state(program.FOLDER / f"{name}.state", program.ESTIMATORS[stop.estimator])
        parts[f"after {name}"] = program.carried_on(stop, state)
    for kind in program.STUDIES:
        study = _resumed(program.FOLDER / kind, lambda path, kind=kind: program.study(kind, path))
        parts[f"study {kind}"] = program.study_numbers(study)
    return {f"{part}/{name}": value for part, values in parts.items() for name, value in values.items()}


def _resumed(checkpoint, study):
    with tempfile.TemporaryDirectory() as folder:
        return study(shutil.copy(checkpoint.with_suffix(".checkpoint"), folder))


def _store(release, present):
    corrected = {}
    for name, released in _read(_folder(release) / "numbers.npz").items():
        tolerance = 1e-3 if name.startswith(("fit/", "learning/")) else 1e-7
        value = np.asarray(present.get(name, released), float)
        if not np.allclose(value, released, tolerance, tolerance, equal_nan=True):
            assert any(re.fullmatch(pattern, name) for pattern in WRONG[release]), f"{name} has changed"
            corrected[name] = value
    np.savez_compressed(_folder(release) / "corrected.npz", **corrected)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    _store("bf78df9", _of_bf78df9())
    _store("87da9a6", _of_87da9a6())
