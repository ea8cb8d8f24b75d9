"""`lanes.vmap` is `jax.vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmhe.engine import lanes, linalg, platform

RANDOM = np.random.default_rng(0)
MATRICES, VECTORS = RANDOM.normal(size=(3, 3, 5)), RANDOM.normal(size=(3, 5))


def recursion(a, x):
    def step(carry, sample):
        row, place = sample
        return jnp.tanh(a @ carry) + row, (carry[place], row.sum())

    return jax.lax.scan(step, x, (a, jnp.arange(3)), reverse=True)


def turn(_, x):
    return jax.lax.cond(x[0] > 0, jnp.sin, abs, x)


def partly_shared(a, x):
    """Where `a` is shared, so is the first part of the carry. The last gets lanes only in the second step."""

    def step(carry, row):
        matrix, state, earlier = carry
        return (jnp.tanh(matrix @ a), matrix @ state + row * x, state), (matrix[0], earlier)

    return jax.lax.scan(step, (jnp.eye(3), jnp.zeros(3), jnp.ones(3)), a)


@jax.custom_jvp
def odd_slope(a, x):
    return a @ x


@odd_slope.defjvp
def _(primals, tangents):
    return odd_slope(*primals), 2 * tangents[0] @ primals[1] + 3 * primals[0] @ tangents[1]


FUNCTIONS = {
    "products": lambda a, x: (a @ x, x @ a, a @ a.T, x @ x, linalg.dot(a, a), jnp.outer(x, x), a[:, :0] @ x[:0]),
    "a large product": lambda a, x: jnp.tile(a, (10, 10)) @ jnp.tile(a * x[0], (10, 10)),
    "shapes": lambda a, x: (a.T.reshape(-1), jnp.pad(x, (1, 2)), jnp.stack([x, a[0]], 1), a[::-1, ::2], list(x)),
    "selections": lambda a, x: (jnp.where(x[0] > 0, a, 0), a[np.array([2, 0])], a[x.argmax()], a.at[0].set(x)),
    "reductions": lambda a, x: (a.sum(0), (a > x[None]).any(1), x.cumsum(), x.max(), x.view(jnp.int32) % 2 == 2),
    "a scan": recursion,
    "a carry that is partly shared": partly_shared,
    "branches": lambda a, x: [jax.lax.cond(a[0, 0] > at, lambda: (a[0], x), lambda: (x, x**2)) for at in (-9, 0, 9)],
    "a rule for the derivative": lambda a, x: (odd_slope(a, x), odd_slope(jnp.eye(3), x)),
    "a checkpoint": jax.checkpoint(lambda a, x: (jnp.sin(a @ x), a.T)),
    "updates": lambda a, x: [jax.lax.dynamic_update_slice(a, x[None], (at, 0)) for at in (1, x.argmax().astype(int))],
    "other loops": lambda a, x: jax.lax.fori_loop(0, x.argmax(), turn, x),
    "nested": lambda a, x: lanes.vmap(lambda column: column * x.sum())(a),
    "constants": lambda a, x: (1.0, jnp.eye(2), None),
}


ARGUMENTS = {(-1, -1): (MATRICES, VECTORS), (None, -1): (MATRICES[..., 0], VECTORS)}


def assert_as_with_vmap(use):
    """`use` gets a `vmap`, its `in_axes` and the arguments."""

    def by(vmap):
        return [use(vmap, in_axes, *map(jnp.asarray, values)) for in_axes, values in ARGUMENTS.items()]

    fast, plain = jax.jit(lambda: (by(lanes.vmap), by(lambda *given: jax.vmap(*given, out_axes=-1))))()
    for result, expected in zip(jax.tree.leaves(fast), jax.tree.leaves(plain), strict=True):
        assert_allclose(result, expected, atol=1e-12, strict=True)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_results_are_those_of_vmap(name):
    assert_as_with_vmap(lambda vmap, in_axes, a, x: vmap(FUNCTIONS[name], in_axes)(a, x))


def test_hot_reductions_are_those_of_vmap():
    with platform.hot(True):
        assert_as_with_vmap(lambda vmap, in_axes, a, x: vmap(FUNCTIONS["reductions"], in_axes)(a, x))
        assert "reduce_sum" not in str(jax.make_jaxpr(lanes.vmap(lambda a: a.sum()))(MATRICES))


@pytest.mark.parametrize(
    "name", ["a carry that is partly shared", "branches", "a rule for the derivative", "a checkpoint"]
)
def test_gradients_are_those_of_vmap(name):
    def total(vmap, in_axes, a, x):
        return sum(jnp.sin(leaf).sum() for leaf in jax.tree.leaves(vmap(FUNCTIONS[name], in_axes)(a, x)))

    assert_as_with_vmap(jax.grad(total, (2, 3)))


def test_a_shared_carry_is_computed_once():
    traced = jax.make_jaxpr(lanes.vmap(partly_shared, (None, -1)))(*ARGUMENTS[None, -1])
    (scan,) = (equation for equation in traced.eqns if equation.primitive.name == "scan")
    assert [carry.aval.shape for carry in scan.outvars[:3]] == [(3, 3), (3, 5), (3, 5)]


def test_a_recursion_keeps_its_lanes_last():
    program = str(jax.make_jaxpr(lanes.vmap(recursion))(MATRICES, VECTORS))
    assert "f64[3,5]" in program
    assert "f64[5," not in program
