"""How each of JAX's operations on arrays is done with one more axis at the end, for `lanes.vmap`."""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxmhe.engine import linalg, platform
from jaxmhe.engine.traces import Equation, bind

_BATCHED_MATMUL = 4096  # multiplications in one lane's product, above which a call of its own pays
_SHORT_AXIS = 16


class Value(NamedTuple):
    array: Array
    has_lanes: bool

    def in_lanes(self, lanes: int) -> Array:
        if self.has_lanes:
            return self.array
        shape = jnp.shape(self.array)
        return lax.broadcast_in_dim(self.array, (*shape, lanes), tuple(range(len(shape))))


def apply(equation: Equation, operands: list[Value], lanes: int) -> list[Array]:
    """Do an operation that has lanes in some operand. One that has no rule here goes through `jax.vmap`."""
    return _RULES.get(equation.primitive.name, by_vmap)(equation, operands, lanes)


def by_vmap(equation: Equation, operands: list[Value], _lanes: int, out_axes: int | None = -1) -> list[Array]:
    in_axes = [-1 if operand.has_lanes else None for operand in operands]
    arrays = [operand.array for operand in operands]
    return jax.vmap(lambda *arrays: bind(equation, arrays), in_axes, out_axes)(*arrays)


def _elementwise(equation: Equation, operands: list[Value], lanes: int) -> list[Array]:
    """Operands get axes of length 1 where that will do. A gradient would store each in the shape that it is given."""
    shape = (*equation.outvars[0].aval.shape, lanes)
    needs_full_shape = equation.primitive.name in ("select_n", "add_any")

    def aligned(operand: Value) -> Array:
        rank = jnp.ndim(operand.array) - operand.has_lanes
        axes = (*range(rank), len(shape) - 1) if operand.has_lanes else tuple(range(rank))
        if needs_full_shape:
            return lax.broadcast_in_dim(operand.array, shape, axes)
        if not axes:
            return operand.array
        return lax.expand_dims(operand.array, [axis for axis in range(len(shape)) if axis not in axes])

    return bind(equation, [aligned(operand) for operand in operands])


def _on_leading_axes(equation: Equation, operands: list[Value], lanes: int) -> list[Array]:
    """For an operation whose parameters count axes from the front, so that one more at the end changes nothing."""
    return bind(equation, [operand.in_lanes(lanes) for operand in operands])


def _reduction(equation: Equation, operands: list[Value], lanes: int) -> list[Array]:
    """A CPU's compiler vectorises neither a reduction nor what it fuses with one, so a hot one is written out."""
    result = operands[0].array
    axes = sorted(equation.params["axes"], reverse=True)
    if not (platform.is_hot() and platform.on_cpu() and all(0 < result.shape[axis] <= _SHORT_AXIS for axis in axes)):
        return _on_leading_axes(equation, operands, lanes)
    for axis in axes:
        result = linalg.once(functools.reduce(_REDUCTIONS[equation.primitive.name], jnp.unstack(result, axis=axis)))
    return [result]


def _bitcast(equation: Equation, operands: list[Value], lanes: int) -> list[Array]:
    keeps_shape = equation.invars[0].aval.shape == equation.outvars[0].aval.shape
    return (_elementwise if keeps_shape else by_vmap)(equation, operands, lanes)


def _broadcast(equation: Equation, operands: list[Value], lanes: int) -> list[Array]:
    shape = equation.params["shape"]
    axes = equation.params["broadcast_dimensions"]
    return [lax.broadcast_in_dim(operands[0].array, (*shape, lanes), (*axes, len(shape)))]


def _reshape(equation: Equation, operands: list[Value], lanes: int) -> list[Array]:
    if equation.params["dimensions"] is not None:
        return by_vmap(equation, operands, lanes)
    return [operands[0].array.reshape(*equation.params["new_sizes"], lanes)]


def _transpose(equation: Equation, operands: list[Value], _lanes: int) -> list[Array]:
    order = equation.params["permutation"]
    return [lax.transpose(operands[0].array, (*order, len(order)))]


def _slice(equation: Equation, operands: list[Value], lanes: int) -> list[Array]:
    starts = (*equation.params["start_indices"], 0)
    limits = (*equation.params["limit_indices"], lanes)
    strides = equation.params["strides"]
    return [lax.slice(operands[0].array, starts, limits, None if strides is None else (*strides, 1))]


def _dynamic_slice(equation: Equation, operands: list[Value], lanes: int) -> list[Array]:
    whole, *places = operands
    if any(place.has_lanes for place in places):
        return by_vmap(equation, operands, lanes)
    starts = [place.array for place in places]
    starts.append(jnp.zeros_like(starts[0]))
    sizes = (*equation.params["slice_sizes"], lanes)
    return [lax.dynamic_slice(whole.array, starts, sizes, allow_negative_indices=False)]


def _dynamic_update_slice(equation: Equation, operands: list[Value], lanes: int) -> list[Array]:
    whole, update, *places = operands
    if any(place.has_lanes for place in places):
        return by_vmap(equation, operands, lanes)
    starts = [place.array for place in places]
    starts.append(jnp.zeros_like(starts[0]))
    return [
        lax.dynamic_update_slice(whole.in_lanes(lanes), update.in_lanes(lanes), starts, allow_negative_indices=False)
    ]


def _gather(equation: Equation, operands: list[Value], lanes: int) -> list[Array]:
    whole, places = operands
    if places.has_lanes:
        return by_vmap(equation, operands, lanes)
    numbers = equation.params["dimension_numbers"]
    numbers = numbers._replace(offset_dims=(*numbers.offset_dims, equation.outvars[0].aval.ndim))
    sizes = (*equation.params["slice_sizes"], lanes)
    options = {name: equation.params[name] for name in ("mode", "fill_value", "unique_indices")}
    return [lax.gather(whole.array, places.array, numbers, slice_sizes=sizes, **options)]


def _pad(equation: Equation, operands: list[Value], lanes: int) -> list[Array]:
    whole, filler = operands
    if filler.has_lanes:
        return by_vmap(equation, operands, lanes)
    return [lax.pad(whole.array, filler.array, (*equation.params["padding_config"], (0, 0, 0)))]


def _product(equation: Equation, operands: list[Value], lanes: int) -> list[Array]:
    """A matrix that all lanes share makes one matrix product. Each lane's own small product is written out."""
    (left_axes, right_axes), (batch_axes, _) = equation.params["dimension_numbers"]
    left, right = operands
    if batch_axes or len(left_axes) != 1:
        return by_vmap(equation, operands, lanes)
    terms = equation.invars[0].aval.shape[left_axes[0]]
    if not left.has_lanes and lanes > 1:
        matrix = linalg.once(left.array)  # or XLA would fold a transposition into a slower kind of product
        columns = right.array
        if not platform.on_cpu():  # XLA can fail to compile a float32 product that it has fused with a concatenation
            # With one barrier for both, reverse mode could not tell a tangent from its factor.
            matrix = lax.optimization_barrier(matrix)
            columns = lax.optimization_barrier(columns)
        return [jnp.tensordot(matrix, columns, (left_axes, right_axes), precision="highest")]
    result = equation.outvars[0].aval
    if terms == 0 or (result.ndim > 1 and terms * result.size > _BATCHED_MATMUL):
        return by_vmap(equation, operands, lanes)
    left_terms = jnp.moveaxis(left.in_lanes(lanes), left_axes[0], 0)
    right_terms = jnp.moveaxis(right.in_lanes(lanes), right_axes[0], 0)
    left_rank = left_terms.ndim - 1
    right_rank = right_terms.ndim - 1
    left_terms = jnp.expand_dims(left_terms, range(left_rank, left_rank + right_rank - 1))
    right_terms = jnp.expand_dims(right_terms, range(1, left_rank))
    return [linalg.sum_of_products(left_terms, right_terms)]


ELEMENTWISE = (
    "abs acos add add_any and asin atan atan2 convert_element_type cos cosh div eq erf exp expm1 ge gt integer_pow "
    "is_finite le log log1p logistic lt max min mul ne neg not or pow round rsqrt select_n shift_left "
    "shift_right_arithmetic sign sin sinh sqrt square sub tan tanh"
)
_ON_LEADING_AXES = "argmax argmin concatenate cumsum name pvary rev split squeeze stack stop_gradient unstack"
_REDUCTIONS = {
    "reduce_and": lax.bitwise_and,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_sum": lax.add,
}
_RULES: Mapping[str, Callable[[Equation, list[Value], int], list[Array]]] = {
    **dict.fromkeys(ELEMENTWISE.split(), _elementwise),
    **dict.fromkeys(_ON_LEADING_AXES.split(), _on_leading_axes),
    **dict.fromkeys(_REDUCTIONS, _reduction),
    "bitcast_convert_type": _bitcast,
    "broadcast_in_dim": _broadcast,
    "dot_general": _product,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "jaxmhe_once": _elementwise,
    "jaxmhe_sum_of_products": _elementwise,
    "pad": _pad,
    "reshape": _reshape,
    "slice": _slice,
    "transpose": _transpose,
}
