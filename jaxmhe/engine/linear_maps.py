"""The primitives behind `linalg.once` and `linalg.dot`. Each one's derivative, in either mode, is that primitive again.

JAX's own derivatives of their code are slow on a CPU. That of a sum which is written out has a reduction and a padding
for each term, and that of `once` computes its argument a second time.
"""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

Internal = Any  #: an object of JAX's whose type has no stable name

SHORT = 16  #: the most terms that are written out


def once(x: Array) -> Array:
    return _once.bind(x)


def _divided_by_one(x: Array) -> Array:
    if x.dtype == bool:
        return _divided_by_one(x.astype(jnp.float32)) > 0
    bits = x.view(f"i{x.dtype.itemsize}")
    return lax.div(x, ((bits | 1) & 1).astype(x.dtype))


_once = Primitive("jaxmhe_once")
_once.def_impl(lambda x: x)
_once.def_abstract_eval(lambda x: x)
mlir.register_lowering(_once, mlir.lower_fun(_divided_by_one, multiple_results=False), platform="cpu")
mlir.register_lowering(_once, lambda _context, x: [x])
batching.fancy_primitive_batchers[_once] = lambda _axis, operands, dims: (once(*operands), *dims)
ad.deflinear2(_once, lambda cotangent, _x: [once(cotangent)])


def summed(left: Array, right: Array, axis: int) -> Array:
    """`(left * right).sum(axis, keepdims=True)`, for arrays of one rank and type that both have the whole `axis`."""
    return _summed.bind(left, right, axis=axis)


def _written_out(left: Array, right: Array, *, axis: int) -> Array:
    lefts, rights = (jnp.split(factor, factor.shape[axis], axis) for factor in (left, right))
    return functools.reduce(operator.add, map(operator.mul, lefts, rights))


def _type(left: Internal, right: Internal, *, axis: int) -> Internal:
    shape = list(jnp.broadcast_shapes(left.shape, right.shape))
    shape[axis] = 1
    return left.update(shape=tuple(shape), weak_type=False)


def _pulled_back(cotangent: Array, other: Array, shape: tuple[int, ...]) -> Array:
    """Give the cotangent of the factor that has this `shape`."""
    whole = jnp.broadcast_shapes(cotangent.shape, other.shape)
    spread_over = [axis for axis, length in enumerate(shape) if length != whole[axis]]
    if spread_over and whole[spread_over[0]] <= SHORT:
        return summed(cotangent, other, spread_over[0]).sum(spread_over[1:], keepdims=True)
    return (cotangent * other).sum(spread_over, keepdims=True)


def _transpose(cotangent: Internal, left: Internal, right: Internal, *, axis: int) -> list[Array | None]:
    cotangent = ad.instantiate_zeros(cotangent)
    if ad.is_undefined_primal(left):
        return [_pulled_back(cotangent, right, left.aval.shape), None]
    return [None, _pulled_back(cotangent, left, right.aval.shape)]


def _batch(
    _axis: Internal, factors: Sequence[Array], dims: Sequence[int | None], *, axis: int
) -> tuple[Array, int | None]:
    if all(dim is None for dim in dims):
        return summed(*factors, axis=axis), None
    left, right = (
        factor[None] if dim is None else jnp.moveaxis(factor, dim, 0) for factor, dim in zip(factors, dims, strict=True)
    )
    return summed(left, right, axis + 1), 0


_summed = Primitive("jaxmhe_sum_of_products")
_summed.def_impl(_written_out)
_summed.def_abstract_eval(_type)
mlir.register_lowering(_summed, mlir.lower_fun(_written_out, multiple_results=False))
batching.fancy_primitive_batchers[_summed] = _batch
ad.defjvp(
    _summed,
    lambda change, _left, right, axis: summed(change, right, axis),
    lambda change, left, _right, axis: summed(left, change, axis),
)
ad.primitive_transposes[_summed] = _transpose
