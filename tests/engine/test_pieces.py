"""Cutting work into pieces must change its memory, and nothing else."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxmhe.engine import packing, pieces, platform, sliding
from jaxmhe.engine.jobs import Scratch, job
from jaxmhe.engine.queue import iterate_all

RANDOM = np.random.default_rng(0)


def spread(scale, x):
    return jnp.sort(jnp.sin(scale * jnp.outer(x, x)).ravel())[:3] * x.sum()


def as_job(scale, x):
    return job(spread, (scale, x), (), Scratch(platform.HUGE // 4))


def test_a_job_in_pieces_is_its_function_under_every_transformation(engine):
    x, scales = RANDOM.normal(size=(37, 5)), np.array([0.5, 2.0])

    def results(function):
        many = jax.vmap(function, (None, 0))
        return jax.tree.leaves(
            [
                jax.vmap(many, (0, None))(scales, x),
                jax.grad(lambda scale, x: (many(scale, x) ** 2).sum(), (0, 1))(0.5, x),
                jax.vmap(jax.grad(lambda x: function(0.5, x).sum()))(x),
                jax.hessian(lambda scale: many(scale, x).sum())(0.5),
            ]
        )

    for found, expected in zip(results(as_job), results(spread), strict=True):
        assert_allclose(found, expected, atol=1e-10)


def test_the_scratch_memory_of_a_job_does_not_grow_with_its_batch():
    def scratch(function, runs):
        program = jax.jit(jax.vmap(function, (None, 0))).lower(1.0, np.zeros((runs, 100))).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert scratch(as_job, 4000) < 2 * scratch(as_job, 40) < scratch(spread, 4000) / 100


def test_only_the_chosen_lanes_change(engine):
    chosen, before = RANDOM.random(100) < 0.3, RANDOM.normal(size=100)
    found = pieces.where_chosen(lambda lanes: lanes * 1.0, jnp.asarray(chosen), jnp.asarray(before), platform.HUGE)
    assert_array_equal(found, np.where(chosen, np.arange(100), before))


def test_queued_iterations_end_as_each_would_alone(engine):
    class Count(tuple):
        busy = property(lambda self: self[0] > 1)

    jax.tree_util.register_pytree_node(Count, lambda count: (tuple(count), None), lambda _, parts: Count(parts))

    def collatz(now):
        value = jnp.where(now[0] % 2, 3 * now[0] + 1, now[0] / 2)
        return Count((jnp.where(now.busy, value, now[0]), now[1] + now.busy))

    def alone(value):
        return 0 if value == 1 else 1 + alone(3 * value + 1 if value % 2 else value // 2)

    def begin(task, real):
        return Count((jnp.where(real, task + 1.0, 1), jnp.zeros(len(task))))

    wanted = np.arange(200) % 3 > 0
    found = iterate_all(begin, lambda _: collatz, jnp.stack, jnp.asarray(wanted), platform.HUGE)
    assert_array_equal(found[wanted, 1], [alone(task + 1) for task in np.flatnonzero(wanted)])


@pytest.mark.parametrize(
    ("present", "expected"),
    [("000 11110111", [0, 1, 2, 3, 3, -1, -1, -1, 3]), ("100 1111", [-1, -1, -1, 3, 3]), ("000 011", [0, -1, -1, -1])],
)
def test_only_windows_with_a_gap_need_their_own_design(present, expected):
    flags = jnp.array([flag == "1" for flag in present.replace(" ", "")])
    assert sliding.places_in_table(flags, 3)[0].tolist() == expected


def test_any_tree_of_arrays_survives_packing_in_float32():
    tree = {"key": jax.random.key(2**31 + 5), "count": jnp.array([2**40 + 1, -3]), "on": jnp.array([True, False])}
    layout = packing.Layout(jax.eval_shape(lambda: tree))
    found = layout.unpack(np.asarray(packing.pack(tree, np.float32)))
    for name in tree:
        assert_array_equal(packing.as_numbers(found[name]), packing.as_numbers(tree[name]), strict=True)


@pytest.mark.parametrize("rate", [0.02, 0.5])  # at a half, the patterns are more than the slots
def test_a_design_for_each_pattern_is_a_design_for_each_lane(rate):
    present, weights = jnp.asarray(RANDOM.random((20, 700)) > rate), jnp.asarray(RANDOM.normal(size=(3, 20)))

    def plain(weights):
        return jnp.sin(weights @ present)

    def shared(weights):
        return sliding.once_for_each_pattern(lambda some: jnp.sin(weights @ some), present, 1000)

    def with_derivative(function):
        return jax.jvp(function, (weights,), (weights,))

    assert_allclose(with_derivative(shared), with_derivative(plain), atol=1e-12)
