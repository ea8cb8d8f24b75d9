"""Every ARMAX estimator on complete data, where no correction may change a number.

`python -m tests.released.complete_87da9a6`, run on that release, wrote `complete.npz`. Never run it on later code.
"""

from pathlib import Path

import numpy as np

import jaxmhe
from tests.released import program_bf78df9 as program

PATH = Path(__file__).parent / "87da9a6" / "complete.npz"
ESTIMATORS = program.estimators()


def numbers(name):
    estimator = ESTIMATORS[name]
    y, u = program.record(gaps=())
    plain = estimator.filter(y, u, program.X0)
    scaled = estimator.filter(y, u, program.X0, scale=1.5 + np.sin(np.arange(len(y))))
    ahead = jaxmhe.forecast(estimator, estimator.catch_up(y, u, program.X0), u[:3])
    columns = [plain.x, plain.prediction, plain.std, scaled.x, scaled.std, ahead.lower, ahead.upper]
    return np.concatenate([np.ravel(column) for column in columns])


if __name__ == "__main__":
    np.savez_compressed(PATH, **{name: numbers(name) for name in ESTIMATORS})
