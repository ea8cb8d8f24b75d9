"""A user's own estimator, which has only `start` and `take`."""

import dataclasses
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmhe
from tests import reference
from tests.estimators.test_interface import assert_same, stacked

MODEL = reference.plant()
Y, U = reference.record(MODEL)
GAPPY = reference.with_gaps(Y)


class Average(jaxmhe.Estimator):
    """A running mean of y, which each input then moves. Its memory has an integer, a flag and a random key."""

    model: jaxmhe.ARMAX
    rate: float
    key: jax.Array
    dither: float = 0.0

    def start(self, x0):
        return {"level": x0[0], "count": 0, "sound": True, "key": self.key}

    def take(self, memory, sample):
        before, count = memory["level"], memory["count"] + sample.observed
        key, now = jax.random.split(memory["key"])
        error = jnp.where(sample.observed, sample.y - before, 0)
        level = before + jnp.maximum(self.rate, 1 / jnp.maximum(count, 1).astype(float)) * error
        level += self.dither * jax.random.normal(now)
        after = {"level": level + sample.u.sum() / 10, "count": count, "sound": sample.observed, "key": key}
        return after, jaxmhe.Estimate(level[None], level, before, sample.y - before, memory["sound"] | True)


OWN = Average(MODEL, 0.2, jax.random.key(0))


def by_hand(y, u, rate=0.2):
    level, count, found = 0.0, 0, []
    for value, drive in zip(y, u, strict=True):
        if not np.isnan(value):
            count += 1
            level += max(rate, 1 / count) * (value - level)
        found.append(level)
        level += drive.sum() / 10
    return np.array(found)


def test_filter_is_the_plain_loop_alone_in_a_batch_and_in_its_gradient(engine):
    assert_allclose(OWN.filter(GAPPY, U).y, by_hand(GAPPY, U))
    batch = jax.jit(jax.vmap(OWN.filter, (0, None)))(np.array([Y, GAPPY]), U)
    assert_allclose(batch.y, [by_hand(Y, U), by_hand(GAPPY, U)])
    slope = jax.grad(lambda rate: Average(MODEL, rate, OWN.key).filter(GAPPY, U).y.sum())(0.23)
    assert_allclose(slope, (by_hand(GAPPY, U, 0.23 + 1e-6) - by_hand(GAPPY, U, 0.23 - 1e-6)).sum() / 2e-6, 1e-6)


def test_live_steps_halves_and_a_saved_state_follow_the_filter(tmp_path):
    model = reference.example2()
    estimator, (y, u) = Average(model, 0.2, jax.random.key(2**32 - 1), 0.1), reference.record(model)
    y = reference.with_gaps(y)
    state, found = estimator.catch_up(y[:5], u[:5]), []
    for k in range(5, len(y)):
        state, estimate = estimator.update(state, y[k]) if k % 2 else estimator.step(state, y[k], u[k])
        jaxmhe.save_state(tmp_path / "state", estimator, state)
        state = jaxmhe.load_state(tmp_path / "state", estimator)
        state = estimator.advance(state, u[k]) if k % 2 else state
        found.append(estimate)
    assert_same(stacked(found), jax.tree.map(lambda part: part[5:], estimator.filter(y, u)))


def test_a_state_outlives_new_names_but_not_new_numbers(tmp_path):
    class Renamed(Average):
        extra: float | None = None

    class Influence(jaxmhe.InfluenceMHE):
        pass

    for old, new in [(OWN, Renamed(MODEL, 0.2, OWN.key)), (jaxmhe.InfluenceMHE(MODEL, 6), Influence(MODEL, 6))]:
        state = old.catch_up(Y, U)
        jaxmhe.save_state(tmp_path / "state", old, state)
        assert_allclose(jaxmhe.load_state(tmp_path / "state", new).packed, state.packed)
    jaxmhe.save_state(tmp_path / "state", OWN, OWN.init())
    with pytest.raises(ValueError, match="another model, estimator, setting"):
        jaxmhe.load_state(tmp_path / "state", Average(MODEL, 0.3, OWN.key))


def test_a_study_takes_it_and_gives_each_run_its_own_random_numbers(tmp_path):
    quiet = jaxmhe.ARMAX([1, -0.5], None, [1], jaxmhe.Gaussian(1e-9))
    estimators = {"own": Average(quiet, 1.0, jax.random.key(0), dither=2.0)}
    study = jaxmhe.monte_carlo(quiet, estimators, runs=4000, steps=3, checkpoint=tmp_path / "checkpoint")
    assert_allclose(study["own"].variance, 4, 0.1)


def test_overriding_the_step_of_a_library_estimator_changes_every_form():
    class Doubled(jaxmhe.InfluenceMHE):
        def take(self, memory, sample):
            memory, estimate = super().take(memory, sample)
            return memory, dataclasses.replace(estimate, y=2 * estimate.y)

    estimator, expected = Doubled(MODEL, 6), 2 * reference.theorem1(MODEL, Y, U, 6)[1]
    assert_allclose(estimator.filter(Y, U).y, expected)
    assert_allclose(estimator.step(estimator.init(), Y[0], U[0])[1].y, expected[0])


def test_a_step_can_print(capsys):
    class Talking(Average):
        def take(self, memory, sample):
            jax.debug.print("seen {}", sample.y)
            return super().take(memory, sample)

    jax.block_until_ready(Talking(MODEL, 0.2, OWN.key).filter([1.5, 2.5], U[:2]))
    jax.effects_barrier()
    assert sorted(capsys.readouterr().out.splitlines()) == ["seen 1.5", "seen 2.5"]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda memory, estimate: estimate, "its memory and a jaxmhe.Estimate"),
        (lambda memory, estimate: (memory | {"level": jnp.zeros(2)}, estimate), "keep the shapes"),
        (lambda memory, estimate: (memory, dataclasses.replace(estimate, y=estimate.x)), "the rest as scalars"),
    ],
)
def test_a_faulty_step_is_named(change, cause):
    class Faulty(Average):
        def take(self, memory, sample):
            return change(*super().take(memory, sample))

    for use in (lambda estimator: estimator.filter(Y, U), Faulty.init):
        with pytest.raises(ValueError, match=f"Faulty.take must .*{cause}"):
            use(Faulty(MODEL, 0.2, OWN.key))


def test_a_forecast_says_why_it_cannot():
    with pytest.raises(ValueError, match="Average does not tell it"):
        jaxmhe.forecast(OWN, OWN.init(), U)


def test_a_method_is_a_pytree_that_jit_can_hash_and_pickle_can_store():
    estimator = jaxmhe.InfluenceMHE(MODEL, 6)
    through_method = eqx.filter_grad(lambda method: method(Y, U).y.sum())(estimator.filter)
    direct = jax.grad(lambda estimator: estimator.filter(Y, U).y.sum())(estimator)
    assert direct.model.noise.sigma != 0
    assert_allclose(*(np.hstack([np.ravel(a) for a in jax.tree.leaves(tree)]) for tree in (through_method, direct)))
    assert_same(jax.jit(estimator.filter)(Y, U), pickle.loads(pickle.dumps(estimator.filter))(Y, U))
