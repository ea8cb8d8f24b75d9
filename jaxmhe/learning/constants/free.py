"""Which of a model's `params` are fitted, and within which bounds."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxmhe.arguments import checks
from jaxmhe.arguments.checks import Numbers
from jaxmhe.engine.host import EitherArray
from jaxmhe.models.nonlinear import NonlinearStateSpace

Interval = tuple[Numbers | None, Numbers | None]
Free = Collection[str] | Mapping[str, Interval | None] | None

_MAX_CONSTANTS = 100


class Constants(NamedTuple):
    """The fitted numbers of `params`, in one vector."""

    places: tuple[int, ...]  #: of their leaves
    names: list[str]
    start: Float[np.ndarray, " constant"]
    lower: Float[np.ndarray, " constant"]
    upper: Float[np.ndarray, " constant"]
    passed_over: list[str]  #: the whole numbers that "all" leaves out

    @classmethod
    def of(cls, model: NonlinearStateSpace, free: Free) -> "Constants":
        states = {name for name, _, _ in model.equations.augmented}
        leaves = [(_key(path), path, leaf) for path, leaf in jax.tree.leaves_with_path(model.params)]
        fittable = list(
            dict.fromkeys(key for key, _, leaf in leaves if eqx.is_inexact_array(leaf) and key not in states)
        )
        bounds = _bounds_by_name(free, fittable, [key for key, _, _ in leaves])

        places = []
        names = []
        columns = [np.zeros((3, 0))]
        for place, (key, path, leaf) in enumerate(leaves):
            if key in bounds and eqx.is_inexact_array(leaf):
                name = key + jax.tree_util.keystr(path[1:])
                places.append(place)
                names += [f"{name}{list(index)}" if index else name for index in np.ndindex(leaf.shape)]
                columns.append(_checked(name, np.asarray(leaf, float), bounds[key]))
        if len(names) > _MAX_CONSTANTS:
            raise ValueError(
                f"That is {len(names):,} constants, over the limit of {_MAX_CONSTANTS}. Free fewer, or use train."
            )
        start, lower, upper = np.hstack(columns)
        whole = [key for key, _, leaf in leaves if free is None and np.asarray(leaf).dtype.kind in "iu"]
        return cls(tuple(places), names, start, lower, upper, list(dict.fromkeys(whole)))


def filled(params: PyTree, places: tuple[int, ...], values: Float[EitherArray, " constant"]) -> PyTree:
    """Put the values in their places."""
    leaves, structure = jax.tree.flatten(params)
    for place in places:
        size = leaves[place].size
        leaves[place] = values[:size].reshape(leaves[place].shape)
        values = values[size:]
    return structure.unflatten(leaves)


def _key(path: jax.tree_util.KeyPath) -> str:
    """A dictionary's key, or a field's name."""
    name = getattr(path[0], "key", getattr(path[0], "name", None)) if path else None
    return f"params{jax.tree_util.keystr(path[:1])}" if name is None else str(name)


def _bounds_by_name(free: Free, fittable: list[str], present: list[str]) -> dict[str, Interval | None]:
    if free is None:
        if not fittable:
            raise ValueError('The model has no params to fit. Give it some as floats, such as params={"k": 1.0}.')
        return dict.fromkeys(fittable)
    bounds = dict(free) if isinstance(free, Mapping) else dict.fromkeys([free] if isinstance(free, str) else free)
    for name in bounds:
        if name in present and name not in fittable:
            raise ValueError(f"{name!r} is a whole number or a state, so it cannot be fitted. Write 2 as 2.0.")
        if name not in fittable:
            raise ValueError(f"params has no {name!r} to fit. It has {', '.join(map(repr, fittable))}.")
    return bounds


def _checked(name: str, start: np.ndarray, interval: Interval | None) -> Float[np.ndarray, "3 constant"]:
    try:
        low, high = (None, None) if interval is None else interval
        lower = np.broadcast_to(checks.numbers(-np.inf if low is None else low, name), start.shape)
        upper = np.broadcast_to(checks.numbers(np.inf if high is None else high, name), start.shape)
    except (TypeError, ValueError):
        raise ValueError(f"The bounds of {name} must be a pair, such as (0, None); not {interval!r}.") from None
    if not (lower < upper).all():
        raise ValueError(f"The lower bound of {name} must be below its upper one, but they are {interval!r}.")
    if not ((lower <= start) & (start <= upper) & np.isfinite(start)).all():
        raise ValueError(f"{name} starts at {start.tolist()}, outside its bounds {interval!r}. Change one of them.")
    return np.array([start, lower, upper], float).reshape(3, -1)
