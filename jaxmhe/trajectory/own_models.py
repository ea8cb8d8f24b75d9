"""Each sample's own model. Between live steps, a program may pass an estimator with another one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmhe.engine import trees
from jaxmhe.models.noise import NoiseVector
from jaxmhe.models.protocol import Equations, Linearisation, Model
from jaxmhe.trajectory.problem import TrajectoryProblem


class OwnModels(NamedTuple):
    """Every array has a first axis for the samples, except in the model of one sample."""

    equations: Equations
    process_noise: NoiseVector
    sensor_noise: NoiseVector

    @classmethod
    def of(cls, model: Model) -> "OwnModels":
        noises = (NoiseVector(noise.sigma, noise.inverse_nu) for noise in (model.process_noise, model.sensor_noise))
        return cls(model.equations, *noises)

    def repeated(self, count: int) -> "OwnModels":
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), self)

    def applied_to(self, problem: TrajectoryProblem) -> TrajectoryProblem:
        return problem._replace(
            equations=_EachItsOwn(self.equations),
            process_noise=self.process_noise,
            sensor_noise=self.sensor_noise.standard,
            inverse_scale=problem.samples.inverse_scale(self.sensor_noise.sigma),
        )


class _EachItsOwn(NamedTuple):
    each: Equations

    def linearise(self, states: Float[Array, "time state"], u: Float[Array, "time inputs"]) -> Linearisation:
        def of_one(equations: Equations, x: Array, u: Array) -> Linearisation:
            return trees.at(equations.linearise(x[None], u[None]), 0)

        return jax.vmap(of_one)(self.each, states, u)
