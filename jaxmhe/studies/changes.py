"""A plant whose model changes during a run. The state carries over, and the noise keeps its random numbers."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmhe.arguments import limits
from jaxmhe.engine import trees
from jaxmhe.models.protocol import Model
from jaxmhe.studies import parts
from jaxmhe.studies.parts import Part

Result = TypeVar("Result")


class Schedule(NamedTuple):
    """The model that is in force at each step. Both the models and the times are data, and not part of the program."""

    stacks: tuple[Part[Model], ...]  #: each of models that differ only in numbers
    stack_at: Int[Array, " steps"]
    place_at: Int[Array, " steps"]  #: in that stack

    @classmethod
    def of(cls, first: Model, changes: Mapping[int, Model], steps: int) -> "Schedule":
        """Arrange checked changes, which are in order of time."""
        models = [Part.of(model) for model in (first, *changes.values())]
        groups = parts.group_by_program(models)
        places = np.zeros((len(models), 2), np.int32)
        for stack, group in enumerate(groups):
            places[group] = [(stack, place) for place in range(len(group))]
        in_force = np.searchsorted(list(changes), np.arange(steps), "right")
        stacks = tuple(parts.stack([models[index] for index in group]) for group in groups)
        return cls(stacks, *places[in_force].T)

    @property
    def has_changes(self) -> bool:
        return sum(map(trees.length, self.stacks)) > 1

    def apply(self, k: Int[Array, ""], function: Callable[[Model], Result]) -> Result:
        """Call `function` on the model that is in force at step k."""

        def branch(stack: Part[Model]) -> Result:
            return function(trees.at(stack, self.place_at[k]).value)

        return jax.lax.switch(self.stack_at[k], [partial(branch, stack) for stack in self.stacks])

    def spliced(self, draw: Callable[[Model], Float[Array, "steps *entries"]]) -> Float[Array, "steps *entries"]:
        """Let each model draw noise for the whole run, and keep that of the steps at which it is in force."""

        def overlay(index: int, place: Array, noise: Array) -> Array:
            own = draw(trees.at(self.stacks[index], place).value)
            return jax.vmap(jnp.where)((self.stack_at == index) & (self.place_at == place), own, noise)

        noise = draw(trees.at(self.stacks[0], 0).value)
        for index, stack in enumerate(self.stacks if self.has_changes else ()):
            noise = jax.lax.fori_loop(0 if index else 1, trees.length(stack), partial(overlay, index), noise)
        return noise


def checked(changes: Mapping[int, Model] | None, first: Model, steps: int) -> dict[int, Model]:
    """Check the `changes` of a study, and put them in order of time."""
    if not isinstance(changes, Mapping | None):
        raise ValueError("changes must map a step to the model from that step on, such as {100: other_model}.")
    by_step = {limits.count(step, "The step of a change", 0): model for step, model in (changes or {}).items()}
    for step, model in by_step.items():
        if step >= steps:
            raise ValueError(f"The change at step {step} is past the last step, {steps - 1}. Steps count from 0.")
        if not isinstance(model, Model):
            raise ValueError(f"The change at step {step} must be to a model, not to a {type(model).__name__}.")
        if _sizes(model) != _sizes(first):
            raise ValueError(
                f"The change at step {step} is to {_sizes(model)}, but the run starts with {_sizes(first)}. The state "
                "carries over, so the kinds and sizes must agree. Pad the smaller model with zeros, or write a plant."
            )
    return dict(sorted(by_step.items()))


def _sizes(model: Model) -> str:
    sizes = f"{model.order} state(s) and {model.inputs} input(s)"
    if model.is_innovation_form:
        return f"a {model.dtype} ARMAX model with {sizes}"
    noises = model.process_noise.sigma.size
    return f"a {model.dtype} state-space model with {model.y_offset.size} sensor(s), {noises} process noise(s), {sizes}"
