"""`jax.vmap` that keeps the batch on the last axis of every array, where a compiler vectorises it.

The code above the engine is written for one small problem. `jax.vmap` would put the batch first, and leave the
innermost loops a handful of entries. Here the function is traced once, and each of its operations is done again with
one more axis at the end. An entry of that axis is a *lane*. An operation that has no rule here goes through `jax.vmap`.
"""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jaxmhe.engine import linalg, platform

Result = TypeVar("Result")
Tree = TypeVar("Tree")
Equation = Any  #: one operation of a trace; JAX has no stable name for its type
Jaxpr = Any

_BATCHED_MATMUL = 4096  # multiplications in one lane's product, above which a call of its own pays


class _Value(NamedTuple):
    array: Array
    has_lanes: bool

    def in_lanes(self, lanes: int) -> Array:
        if self.has_lanes:
            return self.array
        shape = jnp.shape(self.array)
        return lax.broadcast_in_dim(self.array, (*shape, lanes), tuple(range(len(shape))))


def vmap(function: Callable[..., Result], in_axes: PyTree = -1) -> Callable[..., Result]:
    """`jax.vmap(function, in_axes, out_axes=-1)`, where each of `in_axes` is −1 or None."""
    if platform.is_plain():
        return jax.vmap(function, in_axes, -1)

    def mapped(*arguments: PyTree) -> Result:
        leaves, structure = jax.tree.flatten(arguments)
        flags = jax.tree.map(lambda axis: axis is not None, in_axes, is_leaf=lambda axis: axis is None)
        has_lanes = jax.tree.leaves(jax.tree.broadcast(flags, arguments))
        batched = [leaf for leaf, flag in zip(leaves, has_lanes, strict=True) if flag]
        lanes = batched[0].shape[-1]

        def of_one_lane(*entries: Array) -> Result:
            remaining = iter(entries)
            filled = [next(remaining) if flag else leaf for leaf, flag in zip(leaves, has_lanes, strict=True)]
            return function(*structure.unflatten(filled))

        one_lane = [lax.index_in_dim(leaf, 0, -1, keepdims=False) for leaf in batched]
        traced, like = jax.make_jaxpr(of_one_lane, return_shape=True)(*one_lane)
        results = _evaluate(traced, [_Value(leaf, True) for leaf in batched], lanes)
        return jax.tree.structure(like).unflatten(result.in_lanes(lanes) for result in results)

    return mapped


def to_first(tree: Tree) -> Tree:
    """Move the lanes to the first axis."""
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), tree)


def to_last(tree: Tree) -> Tree:
    """Move the first axis to the lanes."""
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), tree)


def _evaluate(traced: Jaxpr, arguments: Sequence[_Value], lanes: int) -> list[_Value]:
    jaxpr = traced.jaxpr
    values = {name: _Value(constant, False) for name, constant in zip(jaxpr.constvars, traced.consts, strict=True)}
    values.update(zip(jaxpr.invars, arguments, strict=True))

    def read(name: PyTree) -> _Value:
        is_literal = hasattr(name, "val")
        return _Value(name.val, False) if is_literal else values[name]

    for equation in jaxpr.eqns:
        operands = [read(name) for name in equation.invars]
        values.update(zip(equation.outvars, _apply(equation, operands, lanes), strict=True))
    return [read(name) for name in jaxpr.outvars]


def _apply(equation: Equation, operands: list[_Value], lanes: int) -> list[_Value]:
    name = equation.primitive.name
    if not any(operand.has_lanes for operand in operands):
        return [_Value(result, False) for result in _bind(equation, [operand.array for operand in operands])]
    if name == "jit":
        return _evaluate(equation.params["jaxpr"], operands, lanes)
    if name == "custom_vmap_call":
        with contextlib.suppress(ValueError):  # a rule such as that of `branches.anywhere` leaves no lanes
            return [_Value(result, False) for result in _by_vmap(equation, operands, lanes, out_axes=None)]
    results = _RULES.get(name, _by_vmap)(equation, operands, lanes)
    return [_Value(result, True) for result in results]


def _bind(equation: Equation, arrays: Sequence[Array]) -> list[Array]:
    primitive = equation.primitive
    results = primitive.bind(*arrays, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def _by_vmap(equation: Equation, operands: list[_Value], _lanes: int, out_axes: int | None = -1) -> list[Array]:
    in_axes = [-1 if operand.has_lanes else None for operand in operands]
    arrays = [operand.array for operand in operands]
    return jax.vmap(lambda *arrays: _bind(equation, arrays), in_axes, out_axes)(*arrays)


def _elementwise(equation: Equation, operands: list[_Value], lanes: int) -> list[Array]:
    """Operands get axes of length 1 where that will do. A gradient would store each in the shape that it is given."""
    shape = (*equation.outvars[0].aval.shape, lanes)
    needs_full_shape = equation.primitive.name in ("select_n", "add_any")

    def aligned(operand: _Value) -> Array:
        rank = jnp.ndim(operand.array) - operand.has_lanes
        axes = (*range(rank), len(shape) - 1) if operand.has_lanes else tuple(range(rank))
        if needs_full_shape:
            return lax.broadcast_in_dim(operand.array, shape, axes)
        if not axes:
            return operand.array
        return lax.expand_dims(operand.array, [axis for axis in range(len(shape)) if axis not in axes])

    return _bind(equation, [aligned(operand) for operand in operands])


def _on_leading_axes(equation: Equation, operands: list[_Value], lanes: int) -> list[Array]:
    """For an operation whose parameters count axes from the front, so that one more at the end changes nothing."""
    return _bind(equation, [operand.in_lanes(lanes) for operand in operands])


def _bitcast(equation: Equation, operands: list[_Value], lanes: int) -> list[Array]:
    keeps_shape = equation.invars[0].aval.shape == equation.outvars[0].aval.shape
    return (_elementwise if keeps_shape else _by_vmap)(equation, operands, lanes)


def _broadcast(equation: Equation, operands: list[_Value], lanes: int) -> list[Array]:
    shape = equation.params["shape"]
    axes = equation.params["broadcast_dimensions"]
    return [lax.broadcast_in_dim(operands[0].array, (*shape, lanes), (*axes, len(shape)))]


def _reshape(equation: Equation, operands: list[_Value], lanes: int) -> list[Array]:
    if equation.params["dimensions"] is not None:
        return _by_vmap(equation, operands, lanes)
    return [operands[0].array.reshape(*equation.params["new_sizes"], lanes)]


def _transpose(equation: Equation, operands: list[_Value], _lanes: int) -> list[Array]:
    order = equation.params["permutation"]
    return [lax.transpose(operands[0].array, (*order, len(order)))]


def _slice(equation: Equation, operands: list[_Value], lanes: int) -> list[Array]:
    starts = (*equation.params["start_indices"], 0)
    limits = (*equation.params["limit_indices"], lanes)
    strides = equation.params["strides"]
    return [lax.slice(operands[0].array, starts, limits, None if strides is None else (*strides, 1))]


def _dynamic_slice(equation: Equation, operands: list[_Value], lanes: int) -> list[Array]:
    whole, *places = operands
    if any(place.has_lanes for place in places):
        return _by_vmap(equation, operands, lanes)
    starts = [place.array for place in places]
    starts.append(jnp.zeros_like(starts[0]))
    sizes = (*equation.params["slice_sizes"], lanes)
    return [lax.dynamic_slice(whole.array, starts, sizes, allow_negative_indices=False)]


def _gather(equation: Equation, operands: list[_Value], lanes: int) -> list[Array]:
    whole, places = operands
    if places.has_lanes:
        return _by_vmap(equation, operands, lanes)
    numbers = equation.params["dimension_numbers"]
    numbers = numbers._replace(offset_dims=(*numbers.offset_dims, equation.outvars[0].aval.ndim))
    sizes = (*equation.params["slice_sizes"], lanes)
    options = {name: equation.params[name] for name in ("mode", "fill_value", "unique_indices")}
    return [lax.gather(whole.array, places.array, numbers, slice_sizes=sizes, **options)]


def _pad(equation: Equation, operands: list[_Value], lanes: int) -> list[Array]:
    whole, filler = operands
    if filler.has_lanes:
        return _by_vmap(equation, operands, lanes)
    return [lax.pad(whole.array, filler.array, (*equation.params["padding_config"], (0, 0, 0)))]


def _product(equation: Equation, operands: list[_Value], lanes: int) -> list[Array]:
    """A matrix that all lanes share makes one matrix product. Each lane's own small product is written out."""
    (left_axes, right_axes), (batch_axes, _) = equation.params["dimension_numbers"]
    left, right = operands
    if batch_axes or len(left_axes) != 1:
        return _by_vmap(equation, operands, lanes)
    terms = equation.invars[0].aval.shape[left_axes[0]]
    if not left.has_lanes and lanes > 1:
        matrix = linalg.once(left.array)  # or XLA would fold a transposition into a slower kind of product
        columns = right.array
        if not platform.on_cpu():  # XLA can fail to compile a float32 product that it has fused with a concatenation
            matrix, columns = lax.optimization_barrier((matrix, columns))
        return [jnp.tensordot(matrix, columns, (left_axes, right_axes), precision="highest")]
    result = equation.outvars[0].aval
    if terms == 0 or (result.ndim > 1 and terms * result.size > _BATCHED_MATMUL):
        return _by_vmap(equation, operands, lanes)
    left_terms = jnp.moveaxis(left.in_lanes(lanes), left_axes[0], 0)
    right_terms = jnp.moveaxis(right.in_lanes(lanes), right_axes[0], 0)
    left_rank = left_terms.ndim - 1
    right_rank = right_terms.ndim - 1
    left_terms = jnp.expand_dims(left_terms, range(left_rank, left_rank + right_rank - 1))
    right_terms = jnp.expand_dims(right_terms, range(1, left_rank))
    return [linalg.total(left_terms * right_terms)]


def _scan(equation: Equation, operands: list[_Value], lanes: int) -> list[Array]:
    """The whole carry gets lanes. The items and the outputs are told by their extra axis."""
    body = equation.params["jaxpr"]
    items_count = sum(a.aval.ndim > b.aval.ndim for a, b in zip(equation.invars, body.jaxpr.invars, strict=True))
    carry_count = sum(a.aval.ndim == b.aval.ndim for a, b in zip(equation.outvars, body.jaxpr.outvars, strict=True))
    first_item = len(operands) - items_count
    constants = operands[: first_item - carry_count]
    start = operands[first_item - carry_count : first_item]
    items = operands[first_item:]

    def step(carry: list[Array], entries: list[Array]) -> tuple[list[Array], list[Array]]:
        arguments = [*constants, *(_Value(array, True) for array in carry)]
        arguments += [_Value(entry, item.has_lanes) for entry, item in zip(entries, items, strict=True)]
        results = [result.in_lanes(lanes) for result in _evaluate(body, arguments, lanes)]
        return results[:carry_count], results[carry_count:]

    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    carry, outputs = lax.scan(step, [v.in_lanes(lanes) for v in start], [item.array for item in items], **options)
    return [*carry, *outputs]


_ELEMENTWISE = (
    "abs acos add add_any and asin atan atan2 convert_element_type cos cosh div eq erf exp expm1 ge gt integer_pow "
    "is_finite le log log1p logistic lt max min mul ne neg not or pow round rsqrt select_n shift_left "
    "shift_right_arithmetic sign sin sinh sqrt square sub tan tanh"
)
_ON_LEADING_AXES = (
    "argmax argmin concatenate cumsum name pvary reduce_and reduce_max reduce_min reduce_or reduce_sum rev split "
    "squeeze stack stop_gradient unstack"
)
_RULES: Mapping[str, Callable[[Equation, list[_Value], int], list[Array]]] = {
    **dict.fromkeys(_ELEMENTWISE.split(), _elementwise),
    **dict.fromkeys(_ON_LEADING_AXES.split(), _on_leading_axes),
    "bitcast_convert_type": _bitcast,
    "broadcast_in_dim": _broadcast,
    "dot_general": _product,
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
    "pad": _pad,
    "reshape": _reshape,
    "scan": _scan,
    "slice": _slice,
    "transpose": _transpose,
}
