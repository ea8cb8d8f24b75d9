"""Each sample's own model. Between live steps, a program may pass an estimator with another one."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxmhe.engine import trees
from jaxmhe.models.angles import Periods
from jaxmhe.models.noise import Gaussian, Noise, NoiseVector
from jaxmhe.models.protocol import Equations, LinearOutput, LinearTransition, Model
from jaxmhe.trajectory.problem import States, TrajectoryProblem
from jaxmhe.trajectory.sensors import Sensors

Result = TypeVar("Result")


class OwnModels(NamedTuple):
    """Every array has a first axis for the samples, except in the model of one sample."""

    equations: Equations
    process_noise: Noise
    sensor_noise: Noise

    @classmethod
    def of(cls, model: Model) -> "OwnModels":
        """A Gaussian noise is kept as a t noise is, so that one may follow the other."""
        noises = model.process_noise, model.sensor_noise
        noises = (NoiseVector(each.sigma, each.inverse_nu) if isinstance(each, Gaussian) else each for each in noises)
        return cls(model.equations, *noises)

    def repeated(self, count: int) -> "OwnModels":
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), self)

    def applied_to(self, problem: TrajectoryProblem) -> TrajectoryProblem:
        return problem._replace(
            equations=_EachItsOwn(self.equations),
            process_noise=self.process_noise,
            sensor_noise=self.sensor_noise,
            sensors=Sensors.of(self.sensor_noise, problem.samples),
        )


class _EachItsOwn(NamedTuple):
    each: Equations

    @property
    def is_linear(self) -> bool:
        return self.each.is_linear

    @property
    def has_gain_of_state(self) -> bool:
        return self.each.has_gain_of_state

    @property
    def wrap(self) -> Periods:
        return self.each.wrap

    def linear_transition(self, states: States, u: Array, w: Array) -> LinearTransition:
        def of_one(equations: Equations, *sample: Array) -> LinearTransition:
            return trees.at(equations.linear_transition(*trees.at(sample, None)), 0)

        return self.for_each_sample(of_one, states, u, w)

    def linear_output(self, states: States, u: Array) -> LinearOutput:
        def of_one(equations: Equations, *sample: Array) -> LinearOutput:
            return trees.at(equations.linear_output(*trees.at(sample, None)), 0)

        return self.for_each_sample(of_one, states, u)

    def for_each_sample(self, function: Callable[..., Result], *arguments: PyTree) -> Result:
        return jax.vmap(function)(self.each, *arguments)
