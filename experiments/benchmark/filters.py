"""The Kalman, extended and unscented filters under `vmap`, and their gradients, against other JAX filters.

A gradient is that of the log-likelihood in two factors, on the σ of the process and on that of the sensors.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.testing import assert_allclose

import jaxmhe
from experiments.benchmark import filter_peers
from experiments.benchmark.contests import Contest, hold
from experiments.benchmark.filter_peers import Filter, Filtered, System
from experiments.nonlinear import plants
from experiments.timing import Job
from experiments.tracking import plants as tracking

RUNS = 2000
_FEW_RUNS = (
    32  # for cuthbert, whose gradient can deadlock JAX's LAPACK threads on more. It takes them one by one anyway.
)
GOALS = {"a textbook scan": 1, "Dynamax": 1.5, "cuthbert": 1.5}

Run = Callable[[Array, Array], Filtered]  #: filters one run, given the two factors


def _tracker(factors: Array) -> tuple[jaxmhe.StateSpace, System]:
    process = factors[0] * tracking.Q**0.5
    sensor = factors[1] * tracking.R**0.5
    a = jnp.asarray(tracking.A)
    c = jnp.asarray(tracking.C)
    model = jaxmhe.StateSpace(a, None, c, process=jaxmhe.Gaussian(process), sensor=jaxmhe.Gaussian(sensor))
    covariances = process**2 * jnp.eye(4), sensor**2 * jnp.eye(2)
    return model, System(lambda x: a @ x, lambda x: c @ x, *covariances, jnp.asarray(tracking.X0), jnp.eye(4))


def _turning_target(factors: Array) -> tuple[jaxmhe.NonlinearStateSpace, System]:
    sensor = factors[1] * plants.RADAR_SIGMA
    model = jaxmhe.NonlinearStateSpace(
        plants.turn,
        plants.radar,
        states=len(plants.TURN.x0),
        process=jaxmhe.Gaussian(factors[0]),
        g=np.linalg.cholesky(plants.TURN_NOISE),
        sensor=[jaxmhe.Gaussian(sigma) for sigma in sensor],
    )
    return model, System(
        lambda x: jnp.array(plants.turn(x, x[:0], None)),
        lambda x: jnp.array(plants.radar(x, x[:0], None)),
        factors[0] ** 2 * plants.TURN_NOISE,
        jnp.diag(sensor**2),
        jnp.asarray(plants.TURN.x0),
        jnp.asarray(plants.TURN.prior),
    )


def jobs(run: Run, y: Array) -> tuple[Job, Job]:
    """Make the jobs for the states and for the gradient."""

    def states(factors: Array, y: Array) -> Array:
        return jax.vmap(run, (None, 0))(factors, y)[0]

    def log_likelihood(factors: Array, y: Array) -> Array:
        return jax.vmap(run, (None, 0))(factors, y)[1].mean()

    return partial(jax.jit(states), jnp.ones(2), y), partial(jax.jit(jax.grad(log_likelihood)), jnp.ones(2), y)


def ours(kind: type[jaxmhe.Estimator], plant: Callable, factors: Array, y: Array) -> Filtered:
    model, system = plant(factors)
    estimate = kind(model, system.covariance).filter(y, x0=system.mean)
    return estimate.x, estimate.log_density.sum()


def theirs(peer: Filter, plant: Callable, factors: Array, y: Array) -> Filtered:
    return peer(plant(factors)[1], y)


def contests(
    name: str, kind: type[jaxmhe.Estimator], plant: Callable, y: Array, peers: dict[str, Filter]
) -> Iterator[Contest]:
    samples = math.prod(y.shape[:2])
    our_states, our_gradient = jobs(partial(ours, kind, plant), y)
    for label, peer in peers.items():
        their_y = y[:_FEW_RUNS] if label == "cuthbert" else y
        their_samples = math.prod(their_y.shape[:2])
        their_states, their_gradient = jobs(partial(theirs, peer, plant), their_y)
        _assert_close(our_states()[: len(their_y)], their_states())
        yield Contest(name, label, GOALS[label], their_states, our_states, their_samples, samples)
        if their_y is y:
            _assert_close(our_gradient(), their_gradient())
        yield Contest(f"{name}, gradient", label, GOALS[label], their_gradient, our_gradient, their_samples, samples)


def _assert_close(ours: Array, theirs: Array) -> None:
    """Dynamax adds 1e-9 to each variance, which shows beside that of a bearing."""
    assert_allclose(ours, theirs, rtol=1e-3, atol=0.05)


def cases() -> Iterator[tuple]:
    """The target is followed for 20 s, in which its bearing does not wrap."""
    y = jnp.asarray(tracking.doubled(np.random.default_rng(0), RUNS).y[:, :200])
    yield "Kalman", jaxmhe.KalmanFilter, _tracker, y, filter_peers.KALMAN
    y = plants.turns(RUNS, glint=False).y[:, :20]
    yield "extended", jaxmhe.KalmanFilter, _turning_target, y, filter_peers.EXTENDED
    yield "unscented", jaxmhe.UnscentedKalmanFilter, _turning_target, y, filter_peers.UNSCENTED


def main() -> None:
    hold("filters", (contest for case in cases() for contest in contests(*case)))
