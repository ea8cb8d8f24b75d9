"""What an estimator does about its model's season. A live state then ends with the next sample's place in it."""

import dataclasses

from jaxtyping import Array, Float

from jaxmhe.arguments.checks import Numbers
from jaxmhe.engine import host
from jaxmhe.estimators.estimate import Estimate
from jaxmhe.estimators.live import Driver, Half, State, require_state
from jaxmhe.models import series
from jaxmhe.models.season import Season


def joined(season: Season | None, state: State, sample: Numbers) -> State:
    if season is None:
        return state
    xp = host.namespace(state, sample)
    return State(xp.append(state.packed, xp.asarray(sample % season.length, state.packed.dtype)))


def split(season: Season | None, state: State) -> tuple[State, Float[Array, ""] | int]:
    """Give the estimator's own state, and the next sample's place in the season."""
    if season is None:
        return state, 0
    packed = host.namespace(state).asarray(require_state(state).packed)
    return State(packed[:-1]), packed[-1]


def restored(estimate: Estimate, profile: Float[Numbers, "*time"]) -> Estimate:
    """Put the season back on an estimate."""

    def add(values: Array) -> Array:
        return host.elementwise(lambda _, values, profile: values + profile.astype(values.dtype), values, profile)

    return dataclasses.replace(estimate, y=add(estimate.y), prediction=add(estimate.prediction))


def step(
    season: Season | None, driver: Driver, half: Half, state: State, y: Numbers, u: Numbers, scale: Numbers
) -> tuple[State, Estimate]:
    if season is None:
        return driver(half, state, y, u, scale)
    state, sample = split(season, state)
    profile = season.at(sample)
    state, estimate = driver(half, state, series.one_output(1, y).reshape(()) - profile, u, scale)
    state = joined(season, state, sample if half is Half.CORRECT else sample + 1)
    return state, estimate if half is Half.PREDICT else restored(estimate, profile)
