"""A setting that a sweep or a grid varies, and its values."""

import dataclasses
import itertools
import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxmhe.arguments import limits
from jaxmhe.engine import packing
from jaxmhe.studies.options import AnyEstimator

_LONGEST_LABEL = 60


@dataclasses.dataclass(frozen=True, eq=False)
class Setting:
    name: str
    values: tuple[Any, ...]

    @classmethod
    def of(cls, name: str, values: Iterable[Any]) -> "Setting":
        """Check the values. Numbers become Python's own, and the rest stay as they are."""
        if not isinstance(values, Iterable) or getattr(values, "ndim", 1) == 0:
            raise ValueError(f"The values of {name} must be a list, such as [0.5, 1, 2], not {values!r}.")
        setting = cls(name, tuple(map(_plain, itertools.islice(values, limits.MAX_CELLS + 1))))
        if len(setting.values) > limits.MAX_CELLS:
            raise ValueError(f"{name} has too many values: the limit is {limits.MAX_CELLS:,}.")
        if not setting.values or len(setting._places) < len(setting.values):
            raise ValueError(f"Give at least one value of {name}, and none twice.")
        return setting

    def at(self, places: Iterable[int]) -> "Setting":
        return Setting(self.name, tuple(self.values[place] for place in places))

    def place(self, value: object) -> int | None:
        """Find the index of a value, or of its label."""
        if isinstance(value, str) and value not in self._places and value in self.labels:
            return self.labels.index(value)
        return self._places.get(_key(_plain(value)))

    @cached_property
    def labels(self) -> list[str]:
        """The values as short texts: in full if two would look the same, and numbered if that is not enough."""
        for write in (_short_text, _text):
            labels = [write(value) for value in self.values]
            if len(set(labels)) == len(labels):
                return labels
        return [f"{_short_text(value)} #{number}" for number, value in enumerate(self.values, 1)]

    @cached_property
    def entries(self) -> Sequence[object]:
        """What stands for each value in a table. An array or a model has its label."""
        return self.values if all(map(_is_hashable, self.values)) else self.labels

    @property
    def is_numeric(self) -> bool:
        return all(isinstance(value, numbers.Real) and not isinstance(value, bool) for value in self.values)

    @property
    def order(self) -> list[int]:
        """The indices of the values as a plot has them: numbers in rising order, and others as given."""
        places = range(len(self.values))
        return sorted(places, key=self.values.__getitem__) if self.is_numeric else list(places)

    @cached_property
    def _places(self) -> dict[Hashable, int]:
        return {_key(value): place for place, value in enumerate(self.values)}


def by_name(built: Mapping[str, AnyEstimator] | AnyEstimator) -> Mapping[str, AnyEstimator]:
    """A `build` function may give one estimator without a name."""
    if isinstance(built, Mapping):
        return built
    return {getattr(built, "__name__", type(built).__name__): built}


def _plain(value: Any) -> Any:
    is_number = isinstance(value, np.generic | np.ndarray | jax.Array) and value.ndim == 0 and not packing.is_key(value)
    return value.item() if is_number else value


def _is_hashable(value: object) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def _key(value: object) -> Hashable:
    """A value that holds arrays, such as a noise, is known by its structure and numbers."""
    if _is_hashable(value):
        return value
    leaves, structure = jax.tree.flatten(value)

    def of_leaf(leaf: Any) -> Hashable:
        if isinstance(leaf, np.ndarray | jax.Array):
            return leaf.shape, np.asarray(packing.as_numbers(leaf)).tobytes()
        return leaf if _is_hashable(leaf) else id(leaf)

    return structure, *map(of_leaf, leaves)


def _text(value: object) -> str:
    return " ".join(str(getattr(value, "__name__", value)).split())


def _short_text(value: object) -> str:
    if isinstance(value, float):
        return f"{value:g}"
    text = _text(value)
    return text if isinstance(value, str) or len(text) <= _LONGEST_LABEL else type(value).__name__
