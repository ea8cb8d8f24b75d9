"""A plant that is the user's own function of a random key."""

import math
from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxmhe.arguments import checks, limits
from jaxmhe.engine.lifting import Lifted
from jaxmhe.estimators.estimate import Estimate
from jaxmhe.models.simulation import Run
from jaxmhe.studies import draws
from jaxmhe.studies.groups import Group
from jaxmhe.studies.options import Options, PlantFunction
from jaxmhe.studies.plants import Plant, RunShapes

# What a study does to a model's runs. A function does that itself.
_FOR_MODELS = ("u", "changes", "controller", "outliers", "x0_covariance", "fault_scale", "noise")
_RATES = ("gap_rate", "spike_rate", "jump_rate")


class OwnPlant(Plant):
    function: Lifted[tuple[Run, Array | None]]
    x0: Float[Array, " state"] | None

    @classmethod
    def of(cls, plant: PlantFunction, options: Options) -> "OwnPlant":
        _require_no_simulation(options)
        with checks.tracing("The plant, called as plant(key),"):
            function = Lifted.of(partial(call, plant), draws.key_shape())
        run, u = function.result_shapes
        _require_shapes(run, u, options.steps)
        return cls(function, _checked_start(options.x0, run))

    @property
    def shapes(self) -> RunShapes:
        return RunShapes(*Lifted.of(self.draw, draws.key_shape()).result_shapes)

    @property
    def start(self) -> Float[Array, " state"] | None:
        return self.x0

    def draw(self, key: PRNGKeyArray) -> tuple[Run, Float[Array, "steps inputs"]]:
        return _completed(*self.function(key))

    def estimate(self, member: Group, drawn: tuple[Run, Array], key: PRNGKeyArray) -> tuple[Run, Estimate]:
        run, u = drawn
        return run, member.filter(key, run.y, u, None, self.x0)


def call(plant: PlantFunction, key: PRNGKeyArray) -> tuple[Run, Array | None]:
    returned = plant(key)
    if isinstance(returned, Run):
        raise TypeError("it must return (run, u), not the run alone. Without inputs, u is None")
    if not (isinstance(returned, tuple | list) and len(returned) == 2 and isinstance(returned[0], Run)):
        raise TypeError("it must return a jaxmhe.Run and the inputs u")
    run, u = returned
    return Run(*map(_as_array, run)), _as_array(u)  # pyright: ignore[reportArgumentType]


def _as_array(value: ArrayLike | None) -> Array | None:
    return None if value is None else jnp.asarray(value)


def _completed(run: Run, u: Array | None) -> tuple[Run, Float[Array, "steps inputs"]]:
    """Fill in what a plant may leave as None, and give all of it the precision of y."""
    y = checks.as_inexact(run.y, float)
    signal = run.signal.astype(y.dtype)

    def as_table(series: Array | None) -> Array:
        if series is None:
            return jnp.zeros((len(y), 0), y.dtype)
        return (series[:, None] if series.ndim == 1 else series).astype(y.dtype)

    e = y - signal if run.e is None else run.e
    spikes, jumps = (jnp.zeros_like(y) if faults is None else faults for faults in (run.spikes, run.jumps))
    return Run(y, as_table(run.x), e, signal, spikes, jumps), as_table(u)


def _require_no_simulation(options: Options) -> None:
    given = [name for name in _FOR_MODELS if getattr(options, name) is not None]
    given += [name for name in _RATES if np.any(getattr(options, name))]
    if given:
        raise ValueError(
            f"{given[0]} goes with a model. A plant function makes its whole run, so put that inside the function."
        )


def _require_shapes(run: Run, u: Array | None, steps: int | None) -> None:
    if run.y is None or run.signal is None:
        raise ValueError("The plant's run needs y and signal. Its other fields may be None.")
    shape = run.y.shape
    if len(shape) not in (1, 2) or not math.prod(shape):
        raise ValueError(f"The plant's y has shape {shape}, but it must be one run: (steps,) or (steps, outputs).")
    limits.count(shape[0], "The number of the plant's steps", 1, limits.MAX_STEPS)
    if steps not in (None, shape[0]):
        raise ValueError(f"steps is {steps}, but the plant's run has {shape[0]}. With a plant, steps can be left out.")
    if run.signal.shape != shape:
        raise ValueError(f"The plant's signal has shape {run.signal.shape}, but its y has {shape}. They must agree.")
    for name, series in (run._asdict() | {"u": u}).items():
        if series is not None and (series.ndim not in (1, 2) or series.shape[0] != shape[0]):
            raise ValueError(
                f"The plant's {name} has shape {series.shape}, but needs a row for each of {shape[0]} steps."
            )
        if series is not None and series.dtype.kind == "c":
            raise ValueError(f"The plant's {name} must hold real numbers, not complex ones.")


def _checked_start(x0: ArrayLike | None, run: Run) -> Float[Array, " state"] | None:
    if x0 is None:
        return None
    start = checks.finite(x0, "x0")
    order = 0 if run.x is None else math.prod(run.x.shape[1:])
    if start.ndim > 1 or order not in (0, start.size):
        raise ValueError(f"x0 has shape {start.shape}, but the plant's state has length {order}.")
    return checks.floats(start.reshape(-1), run.y.dtype if run.y.dtype.kind == "f" else float)
