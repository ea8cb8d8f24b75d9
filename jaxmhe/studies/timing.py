"""The time that each estimator of a study takes by itself."""

import time
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from jaxmhe.engine import trees
from jaxmhe.estimators.estimate import Estimate
from jaxmhe.studies import block
from jaxmhe.studies.groups import Group
from jaxmhe.studies.plan import Plan
from jaxmhe.studies.plants import Plant

_LEAST_CALLS = 2  # the first may compile
_LEAST_SECONDS = 0.1

_draw = trees.compiled(block.draw_block)


def seconds_per_run(plan: Plan, block_size: int) -> list[float]:
    """Time each estimator on the first block, on one device. Drawing and scoring do not count."""
    drawn, keys = _draw(plan.plant, plan.seed, np.arange(block_size, dtype=np.uint32))
    seconds = {}
    for group, members in zip(plan.groups, plan.layout.groups, strict=True):
        for place, index in enumerate(members):
            call = partial(_estimate, plan.plant, group.member(place)._replace(metrics=()), drawn, keys)
            seconds[index] = _shortest_time(call) / block_size
    return [seconds[index] for index in range(plan.layout.estimators)]


@trees.compiled
def _estimate(plant: Plant, member: Group, drawn: PyTree, keys: PRNGKeyArray) -> Estimate:
    return block.estimate_block(plant, member, drawn, keys)[1]


def _shortest_time(call: Callable[[], object]) -> float:
    times: list[float] = []
    while len(times) < _LEAST_CALLS or sum(times[1:]) < _LEAST_SECONDS:
        started = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - started)
    return min(times)
