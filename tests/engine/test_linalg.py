import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmhe.engine import entries, factors, linalg, platform
from jaxmhe.engine.selection import place_of_least, selected


@pytest.mark.parametrize("size", [1, 5, 8, 9])
def test_solving_agrees_with_numpy_and_notices_a_saddle(size):
    random = np.random.default_rng(size)
    roots, right = random.normal(size=(4, size, size + 2)), random.normal(size=(4, size, 1))
    matrices = roots @ roots.swapaxes(1, 2)
    matrices[3, 0, 0] *= -1
    solve = jax.jit(jax.vmap(lambda matrix, right: factors.solve_triangle(factors.triangle(matrix), right)))
    solution, is_definite = solve(matrices, right[..., 0])
    assert_allclose(solution[:3], np.linalg.solve(matrices, right)[:3, :, 0])
    assert is_definite.tolist() == [True, True, True, False]


def test_a_square_root_allows_a_singular_covariance():
    covariance = np.outer([1.0, 2, 0], [1, 2, 0]) + np.diag([0, 0, 3])
    root = factors.square_root(jax.numpy.asarray(covariance), 3)
    assert_allclose(root @ root.T, covariance)


def test_the_least_of_each_lane_is_numpys():
    values = np.random.default_rng(0).exponential(size=(17, 50)).astype(np.float32)
    place = jax.jit(place_of_least)(values)
    assert place.tolist() == values.argmin(0).tolist()
    assert_allclose(selected(values, place), values.min(0))


@pytest.mark.parametrize("shapes", [((3,), (3,)), ((2, 3), (3,)), ((3,), (3, 20)), ((20, 3), (3, 2))])
def test_a_written_out_product_has_the_derivatives_of_jaxs(shapes):
    random = np.random.default_rng(0)
    lefts = random.normal(size=(4, *shapes[0]))
    right = random.normal(size=shapes[1])

    def derivatives(product):
        def total(left, right):
            return jnp.sin(product(left, right)).sum()

        return jax.jit(jax.vmap(lambda left: jax.jacfwd(jax.grad(total, (0, 1)), 1)(left, right)))

    with platform.tracing_job(platform.Engine.CPU, differentiating=True):
        ours = derivatives(lambda left, right: linalg.once(linalg.dot(left, right))).trace(lefts)
    assert "jaxmhe_sum_of_products" in str(ours.jaxpr)
    for found, expected in zip(ours.lower().compile()(lefts), derivatives(jnp.matmul)(lefts), strict=True):
        assert_allclose(found, expected, atol=1e-12)


def test_once_changes_no_bit():
    values = np.array([0.0, -0.0, 1e-300, -3.7, np.inf, np.nan])
    assert np.asarray(jax.jit(linalg.once)(values)).tobytes() == values.tobytes()
    assert jax.jit(linalg.once)(values > 0).tolist() == (values > 0).tolist()


def assert_same_by_entries(function):
    random = np.random.default_rng(0)
    arguments = random.normal(size=(3, 3)), random.normal(size=3)
    by_entries = jax.jit(lambda *given: entries.one_by_one(function, 1000, *given))
    for found, expected in zip(by_entries(*arguments), function(*map(jnp.asarray, arguments)), strict=True):
        assert_allclose(found, expected, strict=True)
    assert "[3,3] = mul" not in str(by_entries.trace(*arguments).jaxpr)


def test_entry_by_entry_gives_the_same_with_no_operation_on_arrays():
    def function(a, x):
        return jnp.where(a > 0, a.T, x[None]) * jnp.stack([x, x[::-1], a[0]]), jnp.tanh(x).cumsum(), x[:0]

    assert_same_by_entries(function)
    assert "[3,3] = mul" in str(
        jax.make_jaxpr(lambda *given: entries.one_by_one(function, 5, *given))(np.eye(3), np.ones(3))
    )


def test_entry_by_entry_reaches_into_a_loop_and_leaves_a_large_table_whole():
    def function(a, x):
        repeated, _ = jax.lax.scan(lambda carry, _: (carry * a.T + x[None], None), a, length=3)
        return repeated, jax.lax.scan(lambda total, row: (total + row, total), x, a)[1]

    assert_same_by_entries(function)

    table = jnp.arange(2000.0)
    assert len(jax.make_jaxpr(lambda place: entries.one_by_one(lambda at: table[at], 1000, place))(3).eqns) < 10
