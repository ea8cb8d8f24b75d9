"""A call that stays whole until it is compiled, so that it knows its platform and the size of its batch.

Code under `vmap` sees one run, and under `jit` it cannot tell where it will execute. A job is a JAX primitive that
collects the batch axes, and traces its function only when it is lowered or differentiated. Unlike `custom_vmap`, it
has a reverse mode, and it keeps a mesh's types away from the loops inside it.
"""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import eval_jaxpr
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval
from jax.sharding import ManualAxisType, PartitionSpec
from jaxtyping import Array

from jaxmhe.engine import pieces, platform, trees


@dataclasses.dataclass(frozen=True)
class Scratch:
    """The memory that one element of a batch needs."""

    numbers: int
    stored: int = 0  #: more, for a gradient
    cache: int = platform.HUGE  #: the budget on a CPU


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Job:
    run: Callable[..., Sequence[Array]]
    outputs: Sequence[jax.ShapeDtypeStruct]
    scratch: Scratch
    shared: int  #: how many of the first operands `scratch` is for
    pooled: bool = False
    mesh_axes: tuple[Any, ...] = ()  #: that the outputs' first axes are sharded over
    double: bool = dataclasses.field(default_factory=lambda: jax.config.read("jax_enable_x64"))


def job(
    function: Callable[..., Any], shared: Any, own: Any, scratch: Scratch, like: Any = None, *, pooled: bool = False
) -> Any:
    """`function(*shared, *own)`, which must not close over traced values.

    A `vmap` over any of `shared` runs in pieces that fit the budget. One over `own` alone reaches `function`: as a
    `vmap`, or if `pooled` as more entries on the first axis of `own` and of the results.
    A function that asks for the platform must come with `like`, the shapes of its results.
    """
    if like is None:
        function = trees.compiled(function)
        like = function.result_shapes(*shared, *own)
    (operands, skeleton), (outputs, structure) = trees.split((*shared, *own)), jax.tree.flatten(like)

    def run(*operands: Array) -> list[Array]:
        return structure.flatten_up_to(function(*skeleton.filled(operands)))

    return structure.unflatten(
        _bind(_Job(run, outputs, scratch, len(trees.split(shared)[0]), pooled), alike(*operands))
    )


def alike(*arrays: Any) -> list[Array]:
    """Inside `shard_map`, the arrays typed as varying along every axis that any of them varies along."""
    axes = frozenset().union(*map(_varying, arrays))
    return [jax.lax.pcast(part, tuple(axes - _varying(part)), to="varying") for part in map(jnp.asarray, arrays)]


def by_gaps(gaps: bool | None, with_gaps: Callable[..., Any], complete: Callable[..., Any], *arguments: Any) -> Any:
    """`complete(parameters, *series)`, unless a value is missing. Under `vmap` one choice holds for the whole batch."""
    if gaps is not None:
        return (with_gaps if gaps else complete)(*arguments)
    data, skeleton = trees.split(arguments)
    flat = pieces.squeezed(alike(*data))  # or a gradient would sum over devices in a branch that only some take

    def branch(function: Callable[..., Any]) -> Callable[[], Any]:
        return lambda: function(
            *skeleton.filled([part.reshape(jnp.shape(a)) for part, a in zip(flat, data, strict=True)])
        )

    missing = _anywhere(~jnp.isfinite(sum(series.sum() for series in arguments[1:])))
    # Without the checkpoints, a gradient would allocate each path's intermediates on the other path too.
    return jax.lax.cond(missing, jax.checkpoint(branch(with_gaps)), jax.checkpoint(branch(complete)))


_anywhere = custom_vmap(lambda flags: flags.any())  # a batched condition would make `cond` run both branches
_anywhere.def_vmap(lambda _size, _batched, flags: (_anywhere(flags), False))


def _bind(job: _Job, operands: Sequence[Any]) -> list[Array]:
    return _primitive.bind(*operands, job=job)


def _varying(operand: Any) -> frozenset[Any]:
    """The axes of an enclosing `shard_map` along which `operand` differs."""
    return jax.typeof(operand).manual_axis_type.varying


def _replaced(values: Sequence[Any], places: Sequence[int], new: Sequence[Any]) -> list[Any]:
    changes = dict(zip(places, new, strict=True))
    return [changes.get(i, value) for i, value in enumerate(values)]


def _types(*operands: Any, job: _Job) -> list[Any]:
    first = max(operands, key=lambda operand: not operand.sharding.mesh.empty)
    place = first.sharding.update(spec=PartitionSpec(*job.mesh_axes))
    return [first.update(part.shape, part.dtype, False, sharding=place) for part in job.outputs]


def _lower(cpu: bool, context: Any, *operands: Any, job: _Job) -> Any:
    def run(*operands: Array) -> list[Array]:
        traced = jax.make_jaxpr(partial(platform.specialised, job.run, cpu=cpu))(*operands)
        wanted = partial_eval.dce_jaxpr(traced.jaxpr, [True] * len(job.outputs), instantiate=True)[0]
        return eval_jaxpr(wanted, traced.consts, *operands)

    needed = sum(part.size * part.dtype.itemsize for part in job.outputs)
    platform.require_room(needed * (not job.mesh_axes), "The result", "Lower the number of runs or samples in a call.")
    plain = [operand.update(manual_axis_type=ManualAxisType()) for operand in context.avals_in]
    with jax.enable_x64(job.double):
        return mlir.lower_fun(run)(context.replace(avals_in=plain), *operands)


def _prune(used: list[bool], *others: Any) -> tuple[list[bool], Any]:
    """Results that nobody reads are never computed."""
    equation = others[-1]  # what comes before it depends on the release of JAX
    job, kept = equation.params["job"], [i for i, wanted in enumerate(used) if wanted]

    def pick(values: Sequence[Any]) -> list[Any]:
        return [values[i] for i in kept]

    if kept and not all(used):
        smaller = dataclasses.replace(job, run=lambda *operands: pick(job.run(*operands)), outputs=pick(job.outputs))
        equation = equation.replace(outvars=pick(equation.outvars), params={"job": smaller})
    return [bool(kept)] * len(equation.invars), equation if kept else None


def _batch(axis: Any, operands: Sequence[Array], dims: Sequence[Any], *, job: _Job) -> tuple[list[Array], list[Any]]:
    mapped, size = [i for i, dim in enumerate(dims) if dim is not None], axis.size
    if not mapped:
        return _bind(job, operands), [None] * len(job.outputs)
    operands = _replaced(operands, mapped, [jnp.moveaxis(operands[i], dims[i], 0) for i in mapped])
    outputs = [jax.ShapeDtypeStruct((size, *part.shape), part.dtype) for part in job.outputs]
    in_axes, bounded = [None if dim is None else 0 for dim in dims], mapped[0] < job.shared
    grown = Scratch(size * job.scratch.numbers, size * job.scratch.stored, job.scratch.cache)

    def on_each_device(*operands: Array) -> list[Array]:
        split, mesh = PartitionSpec(axis.explicit_mesh_axis), jax.typeof(operands[mapped[0]]).sharding.mesh
        specs = tuple(PartitionSpec() if dim is None else split for dim in dims)
        local, names = jax.vmap(lambda *operands: _bind(job, operands), tuple(in_axes)), set(axis.explicit_mesh_axis)
        return jax.shard_map(local, mesh=mesh, in_specs=specs, out_specs=split, axis_names=names, check_vma=False)(
            *operands
        )

    def piece_by_piece(*operands: Array) -> list[Array]:
        numbers = bounded * (job.scratch.numbers + job.scratch.stored * platform.differentiating())
        count, width = pieces.cut(size, numbers, job.scratch.cache)

        def some(_carry: None, parts: list[Array], _advance: Any) -> tuple[None, Any]:
            if width == 1:
                return None, [part[None] for part in job.run(*_replaced(operands, mapped, [p[0] for p in parts]))]
            return None, jax.vmap(job.run, tuple(in_axes))(*_replaced(operands, mapped, parts))

        return pieces.in_pieces(some, None, [operands[i] for i in mapped], count)

    if axis.explicit_mesh_axis or job.mesh_axes:
        run = on_each_device if axis.explicit_mesh_axis else jax.vmap(job.run, tuple(in_axes))
        found = _bind(_Job(run, outputs, Scratch(0), 0, False, (axis.explicit_mesh_axis, *job.mesh_axes)), operands)
    elif job.pooled and not bounded:
        own = [part if i in mapped else jnp.broadcast_to(part, (size, *part.shape)) for i, part in enumerate(operands)]
        own = [jax.lax.collapse(part, 0, 2) for part in own[job.shared :]]
        flat = [jax.ShapeDtypeStruct((size * part.shape[0], *part.shape[1:]), part.dtype) for part in job.outputs]
        found = _bind(dataclasses.replace(job, outputs=flat, scratch=grown), [*operands[: job.shared], *own])
        found = [part.reshape(like.shape) for part, like in zip(found, outputs, strict=True)]
    else:
        shared = len(operands) if job.pooled else job.shared
        found = _bind(_Job(piece_by_piece, outputs, grown if bounded else job.scratch, shared), operands)
    return found, [0] * len(found)


def _differentiate(primals: Sequence[Array], tangents: Sequence[Any], *, job: _Job) -> tuple[Any, Any]:
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    smooth = [i for i, part in enumerate(job.outputs) if jnp.issubdtype(part.dtype, jnp.inexact)]

    def both(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        def run(*moved: Array) -> list[Array]:
            return platform.specialised(job.run, *_replaced(primals, moving, moved), derivative=True)

        found, changes = jax.jvp(run, [primals[i] for i in moving], list(tangents))
        return found, [changes[i] for i in smooth]

    given, count = [tangents[i] for i in moving], len(primals)
    if _varying(primals[0]):  # the derivative has to be a job as well, at the price of a second forward pass
        linear = _Job(lambda *a: both(a[:count], a[count:])[1], [job.outputs[i] for i in smooth], job.scratch, count)
        found, changes = _bind(job, primals), _bind(linear, [*primals, *given])
    else:
        found, changes = both(primals, given)
    return found, _replaced([ad.Zero(jax.typeof(part).to_tangent_aval()) for part in found], smooth, changes)


def _transpose(cotangents: Sequence[Any], *operands: Any, job: _Job) -> list[Array | None]:
    linear = [i for i, operand in enumerate(operands) if ad.is_undefined_primal(operand)]
    known, like = [i for i in range(len(operands)) if i not in linear], trees.shapes([operands[i].aval for i in linear])

    def run(*given: Array) -> Sequence[Array]:
        values = _replaced(operands, known, given[: len(known)])
        transposed = jax.linear_transpose(lambda *parts: job.run(*_replaced(values, linear, parts)), *like)
        return transposed(list(given[len(known) :]))

    given = [*(operands[i] for i in known), *map(ad.instantiate_zeros, cotangents)]
    return _replaced([None] * len(operands), linear, _bind(_Job(run, like, job.scratch, len(known)), given))


_primitive = Primitive("jaxmhe_job")
_primitive.multiple_results = True
_primitive.def_impl(lambda *operands, job: platform.specialised(job.run, *operands))
_primitive.def_abstract_eval(_types)
mlir.register_lowering(_primitive, partial(_lower, True), platform="cpu")
mlir.register_lowering(_primitive, partial(_lower, False))
partial_eval.dce_rules[_primitive] = _prune
batching.fancy_primitive_batchers[_primitive] = _batch
ad.primitive_jvps[_primitive] = _differentiate
ad.primitive_transposes[_primitive] = _transpose
