"""A plant under a controller. Each estimator closes a loop of its own, and all loops get the same noise."""

from collections.abc import Mapping
from functools import partial

import jax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmhe.estimators import live, seasonal
from jaxmhe.estimators.base import Estimator, algorithm_of
from jaxmhe.estimators.estimate import Estimate
from jaxmhe.estimators.live import Half, State
from jaxmhe.models.protocol import Model
from jaxmhe.models.simulation import Draws, Response, Run
from jaxmhe.studies import user_code
from jaxmhe.studies.groups import Group
from jaxmhe.studies.options import AnyEstimator, Options
from jaxmhe.studies.plants import ModelPlant

Loop = tuple[Float[Array, " state"], State]  #: the plant's state and the estimator's


class ClosedLoop(ModelPlant):
    def draw(self, key: PRNGKeyArray) -> tuple[Float[Array, " state"], Draws]:
        return self.scenario.draw(key)

    def estimate(self, member: Group, drawn: tuple[Array, Draws], key: PRNGKeyArray) -> tuple[Run, Estimate]:
        """At each step: measure, estimate, choose u, and apply it."""
        scenario = self.scenario
        controller = member.controller
        assert controller is not None
        algorithm = algorithm_of(member.estimator(key))
        assumed = algorithm.model
        take = partial(seasonal.step, assumed.season, live.Driver(algorithm))

        def step(loop: Loop, item: tuple[Array, Draws]) -> tuple[Loop, tuple[Response, Estimate]]:
            x, state = loop
            k, now = item
            response = scenario.measure(k, x, scenario.model.u_offset, now)  # no u reaches this y
            y = now.measured(response.signal)
            state, estimate = take(Half.CORRECT, state, y, assumed.u_offset, 1.0)
            estimate = user_code.in_shape_of(y, estimate)
            u = controller(k, estimate).reshape(-1).astype(x.dtype)
            state, _ = take(Half.PREDICT, state, y, u[: assumed.inputs], 1.0)
            return (scenario.move(k, response.x, u, now), state), (response, estimate)

        x0, noise = drawn
        first_state = live.first_state(algorithm, user_code.start_of(assumed, self.start, x0.dtype))
        first_state = seasonal.joined(assumed.season, first_state, 0)
        _, (response, estimate) = jax.lax.scan(step, (x0, first_state), scenario.by_step(noise))
        return noise.run(response), estimate


def require_loop(model: Model, estimators: Mapping[str, AnyEstimator], options: Options) -> None:
    """Refuse what cannot be part of a closed loop."""
    if not callable(options.controller):
        raise ValueError(f"controller must be a function of (k, estimate), not a {type(options.controller).__name__}.")
    if not model.inputs:
        raise ValueError("A controller needs a model with an input, and this one has none.")
    if options.u is not None:
        raise ValueError(
            "The controller chooses the inputs, so give steps in place of u. For a set point or a test signal, let the "
            "controller index a jax.numpy array by k."
        )
    models = {"the model": model} | {f"the model at step {k}": other for k, other in (options.changes or {}).items()}
    for name, estimator in estimators.items():
        if not isinstance(estimator, Estimator):
            raise ValueError(
                f"The estimator {name!r} is a function of a whole record, and a controller needs an estimate at each "
                "step. Write it as a jaxmhe.Estimator."
            )
        models[f"the model of {name!r}"] = estimator.model
    for owner, other in models.items():
        if other.has_feedthrough():
            raise ValueError(
                f"A controller chooses u[k] from y[k], but {owner} has feedthrough: u[k] reaches y[k]. Delay the "
                "input by one sample."
            )
