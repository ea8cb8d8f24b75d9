"""Cutting work into pieces must change its memory, and nothing else."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxmhe.engine import packing, pieces, platform, queue, sliding
from jaxmhe.engine.jobs import job
from jaxmhe.engine.pieces import Scratch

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


@pytest.mark.parametrize("queued", [False, True])
def test_loops_of_many_lengths_end_as_each_would_alone(queued, engine):
    def step(multiplier, carry):
        value, count = carry
        following = jnp.where(value % 2 == 1, multiplier * value + 1, value // 2)
        return jnp.where(value > 1, following, value), count + (value > 1)

    def alone(multiplier, value):
        return 0 if value == 1 else 1 + alone(multiplier, multiplier * value + 1 if value % 2 else value // 2)

    collatz = queue.Loop(
        begin=lambda _, start, wanted: (jnp.where(wanted, start, 1), jnp.zeros((), int)),
        unfinished=lambda carry: carry[0] > 1,
        step=step,
        outcome=lambda carry: carry[1],
    )
    multipliers, starts = np.resize([1, 3], 50), 1 + np.arange(200).reshape(50, 4)
    wanted = starts % 3 > 0

    def run(*problem):
        return queue.while_loop(collatz, *problem, platform.HUGE)

    with platform.tracing_job() if queued else contextlib.nullcontext():
        counts = jax.vmap(run)(multipliers, starts, wanted)
    assert_array_equal(counts[wanted], np.vectorize(alone)(multipliers[:, None], starts)[wanted])


@pytest.mark.parametrize(
    ("present", "expected"),
    [("000 11110111", [0, 1, 2, 3, 3, -1, -1, -1, 3]), ("100 1111", [-1, -1, -1, 3, 3]), ("000 011", [0, -1, -1, -1])],
)
def test_only_windows_with_a_gap_need_their_own_design(present, expected):
    flags = jnp.array([flag == "1" for flag in present.replace(" ", "")])
    assert sliding.places_in_table(flags, 3, ~flags[:3].any()).tolist() == expected


def test_any_tree_of_arrays_survives_packing_in_float32():
    tree = {"key": jax.random.key(2**31 + 5), "count": jnp.array([2**40 + 1, -3]), "on": jnp.array([True, False])}
    layout = packing.Layout(jax.eval_shape(lambda: tree))
    found = layout.unpack(np.asarray(packing.pack(tree, np.float32)))
    for name in tree:
        assert_array_equal(packing.as_numbers(found[name]), packing.as_numbers(tree[name]), strict=True)
