"""A custom derivative that holds at every order, inside `lax.scan` too.

To run a scan in reverse mode, JAX splits its body into what changes from step to step and what does not. That drops a
`jax.custom_jvp` rule, and leaves the function's own code to the next derivative. A Hessian then comes out wrong without
a word. JAX does not split a `lax.cond` whose condition changes, so the rule is kept inside one.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, PyTree

from jaxmhe.engine import loops, platform
from jaxmhe.engine.branches import anywhere

Value = TypeVar("Value")
Argument = TypeVar("Argument")


def with_tangent(tangent: Callable[[Value, Argument, Argument], Value], value: Value, argument: Argument) -> Value:
    """Make `value`, which was computed from `argument` without a derivative, a differentiable function of it.

    Args:
        tangent: Gives the change of the value, from the value, the argument and the argument's change.
        value: The function's value.
        argument: The function's argument.
    """

    @jax.custom_jvp
    def function(value: Value, _argument: Argument) -> Value:
        return value

    @function.defjvp
    def _(primals: tuple[Value, Argument], tangents: tuple[Value, Argument]) -> tuple[Value, Value]:
        value, argument = primals
        value = with_tangent(tangent, value, argument)  # so that the rule itself can be differentiated
        return value, platform.precise(tangent)(value, argument, tangents[1])

    return _keeping_rule(function, jax.lax.stop_gradient(value), argument)


def as_fixed_point(
    step: Callable[[Value, Argument], tuple[Value, Bool[Array, ""]]], value: Value, argument: Argument
) -> Value:
    """Make `value`, which a Newton `step` leaves where it is, a differentiable function of the step's `argument`.

    A Newton step from a solution lands on the changed problem's solution, to first order, so they share a derivative.
    The step also says whether it is sound. If it is not, the derivative is 0.
    """

    @jax.custom_jvp
    def function(value: Value, _argument: Argument) -> Value:
        return value

    @partial(function.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Value, Argument], tangents: tuple[Value, Argument]) -> tuple[Value, Value]:
        value, argument = primals
        value = as_fixed_point(step, value, argument)  # so that the rule itself can be differentiated
        _, _, change = _sound_derivative(partial(platform.precise(step), value), argument, tangents[1])
        return value, change

    return _keeping_rule(function, jax.lax.stop_gradient(value), argument)


def shielded(function: Callable[..., Value], *arguments: PyTree) -> tuple[Value, Bool[Array, ""]]:
    """Give `function(*arguments)`, and whether it is finite. If it is not, its derivative is 0.

    A `jnp.where` on the result would not do: in reverse mode 0 times NaN reaches what a whole batch shares.
    """

    def checked(arguments: tuple[PyTree, ...]) -> tuple[Value, Bool[Array, ""]]:
        value = function(*arguments)
        is_finite = jnp.isfinite(sum(leaf.sum() for leaf in jax.tree.leaves(value)))
        # Under `vmap`, JAX needs a value to be batched just as its change is, which depends on the flag.
        return jax.tree.map(lambda leaf: jnp.where(is_finite, leaf, leaf), value), is_finite

    protected = jax.custom_jvp(checked)

    @partial(protected.defjvp, symbolic_zeros=True)
    def _(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[PyTree, PyTree]:
        value, is_finite, change = _sound_derivative(platform.precise(checked), primals[0], tangents[0])
        return (value, is_finite), (change, np.zeros((), jax.dtypes.float0))

    return protected(arguments)


def _sound_derivative(
    function: Callable[[Argument], tuple[Value, Bool[Array, ""]]], argument: Argument, change: Argument
) -> tuple[Value, Bool[Array, ""], Value]:
    """Give a value, whether it is sound, and its change, which is 0 if it is not.

    Only what changes is differentiated. Elsewhere a slope may be infinite, as at the root of a time step of 0.
    """
    leaves, structure = jax.tree.flatten(argument)
    changes = structure.flatten_up_to(change)
    moving = [place for place, leaf in enumerate(changes) if not isinstance(leaf, SymbolicZero)]

    def of_moving(*moved: Array) -> tuple[Value, Bool[Array, ""]]:
        replaced = dict(zip(moving, moved, strict=True))
        return function(structure.unflatten(replaced.get(place, leaf) for place, leaf in enumerate(leaves)))

    value, derivative, is_sound = jax.linearize(of_moving, *(leaves[place] for place in moving), has_aux=True)

    def if_sound(leaf: Array) -> Array:
        return leaf if leaf.dtype == jax.dtypes.float0 else jnp.where(is_sound, leaf, 0)

    return value, is_sound, jax.tree.map(if_sound, derivative(*(if_sound(changes[place]) for place in moving)))


def is_differentiated(array: Float[Array, "..."]) -> Bool[Array, ""]:
    """Tell whether a derivative is being taken through `array`."""

    @jax.custom_jvp
    def flag(zero: Array, _array: Array) -> Array:
        return zero

    flag.defjvp(lambda primals, _: (primals[0] + 1, jnp.zeros_like(primals[0])))
    zero = jnp.zeros((), array.dtype) * jnp.isnan(array).any().astype(array.dtype)
    return _keeping_rule(flag, zero, array) > 0


def _keeping_rule(function: Callable[[Value, Argument], Value], value: Value, argument: Argument) -> Value:
    """`function(value, argument)`, in a branch that is always taken. The compiler sees that, and JAX does not."""
    always = anywhere(jnp.isnan(jax.tree.leaves(value)[0])) | True
    return loops.cond(always, function, lambda value, _: value, value, argument)
