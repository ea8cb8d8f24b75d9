"""What makes a study's data. A plant draws a run from a key, and then lets each estimator estimate that run."""

import abc
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxmhe.arguments import checks
from jaxmhe.engine import trees
from jaxmhe.engine.lifting import Lifted
from jaxmhe.estimators.estimate import Estimate
from jaxmhe.models import samplers, series, simulation
from jaxmhe.models.protocol import Model
from jaxmhe.models.samplers import Distribution, Sampler
from jaxmhe.models.simulation import Draws, Response, Run
from jaxmhe.studies import changes, draws
from jaxmhe.studies.changes import Schedule
from jaxmhe.studies.groups import Group
from jaxmhe.studies.options import Options


class RunShapes(NamedTuple):
    run: Run
    u: Float[Array, "steps inputs"]


class Plant(eqx.Module):
    @property
    @abc.abstractmethod
    def shapes(self) -> RunShapes: ...

    @property
    @abc.abstractmethod
    def start(self) -> Float[Array, " state"] | None:
        """The first state that the estimators of a state-space model expect. None is 0."""

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray) -> PyTree:
        """Draw all that the estimators share of one run."""

    @abc.abstractmethod
    def estimate(self, member: Group, drawn: PyTree, key: PRNGKeyArray) -> tuple[Run, Estimate]:
        """Give the run as one estimator meets it, and its estimate."""


class Scenario(NamedTuple):
    """A model, and all that happens to it in a run."""

    model: Model
    schedule: Schedule
    u: Float[Array, "steps inputs"]
    x0: Float[Array, " state"]
    x0_covariance: Float[Array, "..."] | None
    disturbances: simulation.Disturbances
    noise: Sampler | None  #: in place of the model's

    @classmethod
    def of(cls, model: Model, options: Options) -> "Scenario":
        u = simulation.driving_inputs(model, options.u, options.steps)
        steps = len(u)
        x0 = series.initial_state(options.x0, model, u.dtype)
        model.check_start(x0, u, slopes=False)
        x0_covariance = options.x0_covariance
        if x0_covariance is not None:
            x0_covariance = checks.covariance(x0_covariance, "x0_covariance", model.order)
        faults = options.gap_rate, options.spike_rate, options.jump_rate, options.fault_scale
        return cls(
            model=model,
            schedule=Schedule.of(model, changes.checked(options.changes, model, steps), steps),
            u=u,
            x0=x0,
            x0_covariance=x0_covariance,
            disturbances=simulation.disturbances(model, steps, options.outliers, *faults),
            noise=None if options.noise is None else _traced_noise(options.noise, (steps, *model.output_shape)),
        )

    def draw(self, key: PRNGKeyArray) -> tuple[Float[Array, " state"], Draws]:
        """Draw a run's first state and its noise, as `simulate` does."""
        steps = len(self.u)
        if self.noise is None:
            e = self.schedule.spliced(lambda model: simulation.sensor_draws(model, key, steps))
        else:
            e = simulation.noise_of(self.noise, key, (steps, *self.model.output_shape))
        w = None
        if not self.model.is_innovation_form:
            w = self.schedule.spliced(lambda model: simulation.process_draws(model, key, steps))  # pyright: ignore[reportArgumentType]
        x0 = draws.first_state(key, self.x0, self.x0_covariance, self.u.dtype)
        return x0, simulation.all_draws(self.model, self.disturbances, key, e.astype(self.u.dtype), w)

    def by_step(self, drawn: Draws) -> tuple[Array, Draws]:
        """Give the items of a scan that calls `measure` and `move`. Only an ARMAX model's jumps stay apart from w."""
        if not self.model.is_innovation_form:
            drawn = drawn._replace(w=simulation.with_jumps(drawn.w, drawn.jumps), jumps=None)
        return jnp.arange(len(self.u), dtype=jnp.int32), drawn

    def measure(self, k: Array, x: Float[Array, " state"], u: Float[Array, " inputs"], drawn: Draws) -> Response:
        """Give the state after any jump, and the noise-free output."""
        if drawn.jumps is not None:
            x = self.model.equations.jumped(x, drawn.jumps)
        return Response(x, self.schedule.apply(k, partial(_signal, k, x, u)))

    def move(self, k: Array, x: Float[Array, " state"], u: Float[Array, " inputs"], drawn: Draws) -> Array:
        return self.schedule.apply(k, lambda model: model.equations.transition(x, u, drawn.w))


class ModelPlant(Plant):
    """A plant that is simulated from a model."""

    scenario: Scenario

    @property
    def shapes(self) -> RunShapes:
        model, _, u, x0, _, disturbances, _ = self.scenario
        return RunShapes(simulation.draw.result_shapes(model, u, x0, disturbances, draws.key_shape()), trees.shapes(u))

    @property
    def start(self) -> Float[Array, " state"] | None:
        return None if self.scenario.model.is_innovation_form else self.scenario.x0


class OpenLoop(ModelPlant):
    """Every run has the same inputs."""

    def draw(self, key: PRNGKeyArray) -> Run:
        scenario = self.scenario
        x0, drawn = scenario.draw(key)
        if not scenario.schedule.has_changes:  # a linear model then has faster forms
            response = simulation.respond(scenario.model, scenario.u, drawn.w, x0, drawn.jumps)
            return drawn.run(simulation.in_season(scenario.model, response))

        def step(x: Array, item: tuple[Array, Array, Draws]) -> tuple[Array, Response]:
            u, k, now = item
            response = scenario.measure(k, x, u, now)
            return scenario.move(k, response.x, u, now), response

        return drawn.run(jax.lax.scan(step, x0, (scenario.u, *scenario.by_step(drawn)))[1])

    def estimate(self, member: Group, drawn: Run, key: PRNGKeyArray) -> tuple[Run, Estimate]:
        gaps = False if self.scenario.disturbances.gap_rate is None else None
        return drawn, member.filter(key, drawn.y, self.scenario.u, gaps, self.start)


def _signal(k: Array, x: Array, u: Array, model: Model) -> Float[Array, "*outputs"]:
    signal = model.equations.measurement(x, u)
    return signal if model.season is None else signal + model.season.at(k).astype(signal.dtype)


def _traced_noise(noise: Sampler, shape: tuple[int, ...]) -> Sampler:
    if isinstance(noise, Distribution):
        return noise
    traced = Lifted.of(lambda key: samplers.draws(noise, key, shape), draws.key_shape())
    return jax.tree_util.Partial(_draw_traced, traced)


def _draw_traced(noise: Lifted[Array], key: PRNGKeyArray, _shape: tuple[int, ...]) -> Array:
    return noise(key)
