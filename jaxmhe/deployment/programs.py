"""An estimator's `init` and `step` as two programs of `jax.export`, in an archive that NumPy opens."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxmhe.estimators.base import Estimator
from jaxmhe.estimators.live import State

KIND = "exported estimator"
FORMAT = 1
_PLATFORMS = ("cpu", "cuda")


def programs(estimator: Estimator, notes: list[str]) -> dict[str, np.ndarray]:
    """Give the archive's arrays. The programs take and give only arrays, tuples and dictionaries."""
    model = estimator.model

    def init(x0: Float[Array, " state"], *sample: Array) -> Float[Array, " size"]:
        return estimator.init(x0, sample=sum(sample)).packed

    def step(state: Float[Array, " size"], y: Float[Array, "*outputs"], u: Float[Array, " inputs"]) -> PyTree:
        following, estimate = estimator.step(State(state), y, u)
        fields = {field.name: getattr(estimate, field.name) for field in dataclasses.fields(estimate)}
        return following.packed, {name: value for name, value in fields.items() if value is not None}

    def like(*shape: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, model.dtype)

    start = [like(model.order)] + [jax.ShapeDtypeStruct((), np.int32)] * (model.season is not None)
    state = jax.eval_shape(init, *start)
    return {
        "kind": np.array(KIND),
        "format": np.array(FORMAT),
        "notes": np.array("\n".join(notes)),
        "init": _serialised(init, *start),
        "step": _serialised(step, state, like(*model.output_shape), like(model.inputs)),
    }


def _serialised(function: Callable[..., PyTree], *arguments: jax.ShapeDtypeStruct) -> np.ndarray:
    exported = jax.export.export(jax.jit(function), platforms=_PLATFORMS)(*arguments)
    return np.frombuffer(exported.serialize(), np.uint8)
