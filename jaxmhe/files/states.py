"""Saved live states, format 1."""

import jax.numpy as jnp

from jaxmhe.atomic import PathLike
from jaxmhe.estimators.base import Estimator, require_estimator
from jaxmhe.estimators.live import layout
from jaxmhe.estimators.state import State, pack, unpack
from jaxmhe.files import archives

FORMAT = 1
_KIND = "saved state"


def save_state(path: PathLike, estimator: Estimator, state: State) -> None:
    """Write `state`, so that a restarted process with an equal estimator can carry on from it."""
    memory = unpack(state, layout(require_estimator(estimator)))
    archives.write(path, _KIND, FORMAT, archives.fingerprint(estimator), memory)


def load_state(path: PathLike, estimator: Estimator) -> State:
    """Read a state that `save_state` wrote for an estimator equal to this one."""
    shapes = {name: part.shape for name, part in layout(require_estimator(estimator)).items()}
    memory = archives.read(path, _KIND, FORMAT, shapes, archives.fingerprint(estimator))
    if memory is None:
        raise ValueError(
            f"The state in {path} was saved for another model, estimator, setting or precision. Build the estimator "
            "as it was, or start afresh with init()."
        )
    return pack({name: jnp.asarray(array) for name, array in memory.items()})
