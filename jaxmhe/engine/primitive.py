"""The JAX primitive behind `jobs.job`, and its rules.

Unlike `custom_vmap` it has a reverse mode, and it keeps a mesh's types away from the loops inside it.
"""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.core import eval_jaxpr
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir, partial_eval
from jax.sharding import ManualAxisType, PartitionSpec
from jaxtyping import Array

from jaxmhe.engine import lanes, loops, pieces, platform, settings, trees
from jaxmhe.engine.pieces import Scratch
from jaxmhe.engine.platform import Engine

Item = TypeVar("Item")
Internal = Any  #: an object of JAX's whose type has no stable name


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Job:
    run: Callable[..., Sequence[Array]]
    outputs: Sequence[jax.ShapeDtypeStruct]
    scratch: Scratch
    shared: int  #: how many of the first operands `scratch` is for
    settings: settings.Settings  #: those under which it was called, which may have ended when it is traced
    pooled: bool = False
    mesh_axes: tuple[Internal, ...] = ()  #: that the outputs' first axes are sharded over

    def traced(self, *operands: Array, **options: Internal) -> Sequence[Array]:
        with settings.restored(self.settings):
            return platform.specialised(self.run, *operands, **options)


def bind(job: Job, operands: Sequence[Array]) -> list[Array]:
    return _primitive.bind(*operands, job=job)


def _replaced(values: Sequence[Item], places: Sequence[int], new: Sequence[Item]) -> list[Item]:
    changes = dict(zip(places, new, strict=True))
    return [changes.get(place, value) for place, value in enumerate(values)]


def _types(*operands: Internal, job: Job) -> list[Internal]:
    on_mesh = max(operands, key=lambda operand: not operand.sharding.mesh.empty)
    sharding = on_mesh.sharding.update(spec=PartitionSpec(*job.mesh_axes))
    return [on_mesh.update(output.shape, output.dtype, False, sharding=sharding) for output in job.outputs]


def _lower(engine: Engine, context: Internal, *operands: Internal, job: Job) -> Internal:
    def run(*operands: Array) -> list[Array]:
        traced = jax.make_jaxpr(partial(job.traced, engine=engine))(*operands)
        needed, _ = partial_eval.dce_jaxpr(traced.jaxpr, [True] * len(job.outputs), instantiate=True)
        return eval_jaxpr(needed, traced.consts, *operands)

    if not job.mesh_axes:
        size = sum(output.size * output.dtype.itemsize for output in job.outputs)
        platform.require_room(size, "The result", "Lower the number of runs or samples in a call.")
    off_mesh = [operand.update(manual_axis_type=ManualAxisType()) for operand in context.avals_in]
    with settings.restored(job.settings):
        return mlir.lower_fun(run)(context.replace(avals_in=off_mesh), *operands)


def _prune(used: list[bool], *others: Internal) -> tuple[list[bool], JaxprEqn | None]:
    """Results that nobody reads are never computed."""
    equation = others[-1]  # what comes before it depends on the release of JAX
    if not any(used):
        return [False] * len(equation.invars), None

    def kept(values: Sequence[Item]) -> list[Item]:
        return [value for value, is_used in zip(values, used, strict=True) if is_used]

    if not all(used):
        job = equation.params["job"]
        smaller = dataclasses.replace(job, run=lambda *operands: kept(job.run(*operands)), outputs=kept(job.outputs))
        equation = equation.replace(outvars=kept(equation.outvars), params={"job": smaller})
    return [True] * len(equation.invars), equation


def _batch(
    axis: Internal, operands: Sequence[Array], dims: Sequence[int | None], *, job: Job
) -> tuple[Sequence[Array], list[int | None]]:
    mapped = [place for place, dim in enumerate(dims) if dim is not None]
    if not mapped:
        return bind(job, operands), [None] * len(job.outputs)
    operands = [
        array if dim is None else jnp.moveaxis(array, dim, 0) for array, dim in zip(operands, dims, strict=True)
    ]
    in_axes = tuple(None if dim is None else 0 for dim in dims)

    if not isinstance(axis.size, int):  # a symbolic size cannot be cut into pieces
        results = jax.vmap(job.traced, in_axes)(*operands)
    elif axis.explicit_mesh_axis or job.mesh_axes:
        results = bind(_over_mesh(job, axis, in_axes), operands)
    elif _can_pool(job, operands, mapped):
        results = _pool(job, axis.size, operands, mapped)
    else:
        results = bind(_in_pieces(job, axis.size, mapped, in_axes), operands)
    return results, [0] * len(results)


def _over_mesh(job: Job, axis: Internal, in_axes: tuple[int | None, ...]) -> Job:
    """Give each device its share of a batch that is sharded."""

    def on_each_device(*operands: Array) -> list[Array]:
        split = PartitionSpec(axis.explicit_mesh_axis)
        local = jax.shard_map(
            jax.vmap(lambda *operands: bind(job, operands), in_axes),
            mesh=jax.typeof(operands[in_axes.index(0)]).sharding.mesh,
            in_specs=tuple(PartitionSpec() if dim is None else split for dim in in_axes),
            out_specs=split,
            axis_names=set(axis.explicit_mesh_axis),
            check_vma=False,
        )
        return local(*operands)

    run = on_each_device if axis.explicit_mesh_axis else jax.vmap(job.run, in_axes)
    outputs = trees.with_first_axis(job.outputs, axis.size)
    return Job(run, outputs, Scratch(0), 0, job.settings, mesh_axes=(axis.explicit_mesh_axis, *job.mesh_axes))


def _can_pool(job: Job, operands: Sequence[Array], mapped: list[int]) -> bool:
    """Tell whether the batch can join the pool without copying an array that the pool's entries share."""
    if not job.pooled or mapped[0] < job.shared:
        return False
    return all(operands[place].shape[1] == len(job.outputs[0]) for place in mapped)


def _pool(job: Job, size: int, operands: Sequence[Array], mapped: list[int]) -> list[Array]:
    def joined(place: int, operand: Array) -> Array:
        if place not in mapped:
            if place < job.shared or len(operand) == 1:
                return operand
            operand = jnp.broadcast_to(operand, (size, *operand.shape))
        return jax.lax.collapse(operand, 0, 2)

    outputs = [jax.ShapeDtypeStruct((size * len(output), *output.shape[1:]), output.dtype) for output in job.outputs]
    larger = dataclasses.replace(job, outputs=outputs, scratch=job.scratch.times(size))
    results = bind(larger, [joined(place, operand) for place, operand in enumerate(operands)])
    return [result.reshape(size, *output.shape) for result, output in zip(results, job.outputs, strict=True)]


def _in_pieces(job: Job, size: int, mapped: list[int], in_axes: tuple[int | None, ...]) -> Job:
    """Make a loop over pieces of the batch, each of which fits the memory budget."""
    needs_scratch = job.pooled or mapped[0] < job.shared

    def run(*operands: Array) -> Sequence[Array]:
        numbers = job.scratch.numbers + (job.scratch.stored if platform.differentiating() else 0)
        count, width = pieces.cut(size, numbers if needs_scratch else 0, job.scratch.cache)

        def piece(_carry: None, parts: list[Array], _advance: Array) -> tuple[None, Sequence[Array]]:
            if width == 1:
                return None, trees.at(job.run(*_replaced(operands, mapped, trees.at(parts, 0))), None)
            if job.scratch.in_lanes:
                last_axes = tuple(None if axis is None else -1 for axis in in_axes)
                with platform.hot(size >= platform.MANY and not platform.differentiating()):
                    in_lanes = lanes.vmap(job.run, last_axes)(*_replaced(operands, mapped, lanes.to_last(parts)))
                return None, lanes.to_first(in_lanes)
            return None, jax.vmap(job.run, in_axes)(*_replaced(operands, mapped, parts))

        return pieces.in_pieces(piece, None, [operands[place] for place in mapped], count)

    scratch = job.scratch.times(size) if needs_scratch else job.scratch
    shared = len(in_axes) if job.pooled else job.shared
    return Job(run, trees.with_first_axis(job.outputs, size), scratch, shared, job.settings)


def _differentiate(
    primals: Sequence[Array], tangents: Sequence[Internal], *, job: Job
) -> tuple[Sequence[Array], list[Internal]]:
    moving = [place for place, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    smooth = [place for place, output in enumerate(job.outputs) if jnp.issubdtype(output.dtype, jnp.inexact)]

    def jvp(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Sequence[Array], list[Array]]:
        def run(*moved: Array) -> Sequence[Array]:
            return job.traced(*_replaced(primals, moving, moved), differentiating=True)

        results, changes = jax.jvp(run, [primals[place] for place in moving], list(tangents))
        return results, [changes[place] for place in smooth]

    def linear_part(*operands: Array) -> list[Array]:
        return jvp(operands[: len(primals)], operands[len(primals) :])[1]

    nonzero = [tangents[place] for place in moving]
    if loops.varying_axes(primals[0]):  # the derivative has to be a job as well, at the price of a second forward pass
        linear = Job(linear_part, [job.outputs[place] for place in smooth], job.scratch, len(primals), job.settings)
        results = bind(job, primals)
        changes = bind(linear, [*primals, *nonzero])
    else:
        results, changes = jvp(primals, nonzero)
    zeros = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    return results, _replaced(zeros, smooth, changes)


def _transpose(cotangents: Sequence[Internal], *operands: Internal, job: Job) -> list[Array | None]:
    linear = [place for place, operand in enumerate(operands) if ad.is_undefined_primal(operand)]
    known = [place for place in range(len(operands)) if place not in linear]
    like = trees.shapes([operands[place].aval for place in linear])

    def run(*arrays: Array) -> Sequence[Array]:
        values = _replaced(operands, known, arrays[: len(known)])
        transposed = jax.linear_transpose(lambda *parts: job.run(*_replaced(values, linear, parts)), *like)
        return transposed(list(arrays[len(known) :]))

    arrays = [operands[place] for place in known] + [ad.instantiate_zeros(cotangent) for cotangent in cotangents]
    results = bind(Job(run, like, job.scratch, len(known), job.settings), arrays)
    return _replaced([None] * len(operands), linear, results)


_primitive = Primitive("jaxmhe_job")
_primitive.multiple_results = True
_primitive.def_impl(lambda *operands, job: job.traced(*operands))
_primitive.def_abstract_eval(_types)
mlir.register_lowering(_primitive, partial(_lower, Engine.CPU), platform="cpu")
mlir.register_lowering(_primitive, partial(_lower, Engine.ACCELERATOR))
partial_eval.dce_rules[_primitive] = _prune
batching.fancy_primitive_batchers[_primitive] = _batch
ad.primitive_jvps[_primitive] = _differentiate
ad.primitive_transposes[_primitive] = _transpose
