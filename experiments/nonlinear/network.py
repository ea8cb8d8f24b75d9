"""A network learns a plant's unknown force through the estimator, from spiky measurements alone."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jaxmhe
from experiments import report
from jaxmhe import Gaussian, NonlinearStateSpace, StateSpaceMHE, StudentT

DT = 0.15
STEPS = 30
PRIOR = 1.0


def mass(force: Callable[[Array], Array]) -> NonlinearStateSpace:
    """A mass whose position is measured. `force` may be a network."""

    def move(x: Array, _u: Array, force: Callable[[Array], Array]) -> list:
        speed = x[1] + DT * force(x)
        return [x[0] + DT * speed, speed]

    noise = {"process": Gaussian(0.1), "g": [0, 1], "sensor": StudentT(4, 0.2)}
    return NonlinearStateSpace(move, lambda x, _u, _force: x[:1], ["position", "speed"], params=force, **noise)


def true_force(x: Array) -> Array:
    """A stiffening spring, and friction."""
    return -2 * x[0] - x[0] ** 3 - 0.3 * jnp.tanh(2 * x[1])


def runs(count: int, seed: int) -> jaxmhe.Run:
    plant = mass(true_force)

    def simulate(key: Array) -> jaxmhe.Run:
        start_key, run_key = jax.random.split(key)
        return jaxmhe.simulate(plant, key=run_key, steps=STEPS, x0=jax.random.normal(start_key, (2,)), spike_rate=0.03)

    return jax.vmap(simulate)(jax.random.split(jax.random.key(seed), count))


def loss(estimator: StateSpaceMHE, y: Array) -> Array:
    return -jax.vmap(estimator.filter)(y).log_density.mean()


@eqx.filter_jit
def errors(estimator: StateSpaceMHE, runs: jaxmhe.Run) -> Array:
    """Give each run's root mean square error of the states."""
    return jnp.sqrt(((jax.vmap(estimator.filter)(runs.y).x - runs.x) ** 2).mean((1, 2)))


def untrained() -> StateSpaceMHE:
    network = eqx.nn.MLP(2, "scalar", 12, 1, jnp.tanh, key=jax.random.key(0))
    return StateSpaceMHE(mass(network), 4, PRIOR, restarts=False)


def trained(steps: int = 300) -> StateSpaceMHE:
    optimiser = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(optax.cosine_decay_schedule(0.05, steps)))
    y = runs(128, seed=0).y
    return jaxmhe.train(untrained(), loss, y, optimiser, learn="params", steps=steps, batch_size=8).estimator


def main() -> None:
    fresh = runs(500, seed=1)
    knowing = StateSpaceMHE(mass(true_force), 4, PRIOR, restarts=False)
    rows = []
    for name, estimator in {"untrained": untrained(), "trained": trained(), "the true force": knowing}.items():
        each = np.asarray(errors(estimator, fresh))
        rows.append([name, f"{each.mean():.2f}", f"{each.max():.2f}"])
    report.table("network", "The states' error in 500 fresh runs", ["force", "mean", "worst run"], rows)
