"""Bounds on the states, by a primal-dual interior-point method around another problem's Newton step.

Each bound has a slack s > 0 that should equal the state's distance d from it, and adds (s − d)²/2δ − μ log s to the
cost. As μ falls, that becomes the bound itself. To the Newton step, a bound is one more measurement of its state. The
tiny regularisation δ keeps a minimum in existence when the bounds cannot be met, and the remaining distance shows it.
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxmhe.engine import linalg
from jaxmhe.solvers import newton
from jaxmhe.solvers.newton import Descent, Minimum, Trial

Sides = Float[Array, "2 time state"]  #: for the lower and the upper bounds
States = Float[Array, "time state"]

_FIRST_MU = 0.1
_MU_FACTOR = 0.05  # by which a whole step lowers μ
_TO_BOUNDARY = 0.995  # the share of the way that a step may go


class PseudoMeasurements(NamedTuple):
    """One of each state."""

    value: States
    precision: States


class Boundable(Protocol):
    """A problem whose points are trees with `states`."""

    def newton_point(
        self, point: PyTree, damping: Float[Array, ""], pseudo_measurements: PseudoMeasurements, /
    ) -> tuple[PyTree, Bool[Array, ""]]: ...

    def judge(
        self, descent: Descent, whole: PyTree, share: Array, is_minimum: Bool[Array, ""], extra_cost: Array, /
    ) -> Trial: ...

    def begin(self, start: PyTree, /) -> Descent: ...

    def scratch(self) -> int: ...


class Barrier(NamedTuple):
    bounds: Float[Array, "2 1 state"]  #: 0 in place of one that is not active
    is_active: Bool[Array, "2 time state"]
    unit: Float[Array, "1 1 state"]  #: of the distances; about each state's standard error
    regularisation: Float[Array, "2 1 state"]

    @classmethod
    def around(
        cls, states: States, variances: States, bounds: Float[Array, "2 state"], is_real: Bool[Array, " time"]
    ) -> "Barrier":
        """Size the barrier for a trajectory whose states have these variances."""
        eps = jnp.finfo(states.dtype).eps
        size = jnp.abs(states).max(0)[None, None]
        least_variance = jnp.where(variances > 0, variances, jnp.inf).min(0)[None, None]
        unit = jnp.where(least_variance < jnp.inf, jnp.sqrt(least_variance), jnp.where(size == 0, 1, size))

        # A bound such as 1e20 stands for none, and would only add its rounding.
        widest = jnp.maximum(unit, jnp.sqrt(jnp.abs(variances).max(0))[None, None])
        is_near = (_inward(states[None] - bounds[:, None]) / widest).min(1, keepdims=True) < eps**-0.5
        bounds = jnp.where(is_near, bounds[:, None], 0)
        regularisation = eps * (1000 + 50 * (size + jnp.abs(bounds)) / unit)
        return cls(bounds, is_near & is_real[None, :, None], *jax.lax.stop_gradient((unit, regularisation)))

    def distance(self, states: States) -> Sides:
        """Measure how far inside each bound the states are."""
        return jnp.where(self.is_active, _inward(states[None] - self.bounds) / self.unit, 1)

    def is_met(self, states: States, unbounded: States) -> Bool[Array, ""]:
        """Tell whether states are within the bounds, to the accuracy that a descent from `unbounded` can reach."""
        worst_breach = -self.distance(unbounded).min((0, 1), keepdims=True).clip(max=0)
        return (self.distance(states) > -(self.regularisation**0.4) * (1 + worst_breach)).all()

    def pseudo_measurements(self, stiffness: Sides, distance: Sides) -> PseudoMeasurements:
        """Make measurements that draw the states to a `distance` from the bounds."""
        stiffness = jnp.where(self.is_active, stiffness, 0)
        total = linalg.total(stiffness)
        shares = stiffness / jnp.where(total > 0, total, 1)[None]
        targets = self.bounds + _inward(distance) * self.unit
        return PseudoMeasurements(linalg.total(shares * targets), total / self.unit[0] ** 2)

    def holding(self, is_binding: Bool[Array, "2 time state"]) -> PseudoMeasurements:
        """Make measurements that keep states on the bounds that hold them back."""
        stiffness = jnp.where(is_binding, 1 / self.regularisation, 0)
        return self.pseudo_measurements(stiffness, jnp.zeros_like(stiffness))


class InteriorPoint(NamedTuple):
    primal: PyTree
    slack: Sides
    multiplier: Sides
    mu: Sides
    is_binding: Bool[Array, "2 time state"]  #: the bounds that hold the states back
    is_idle: Bool[Array, ""] | None = None  #: whether μ is still too small to matter; None if it never was


class BarrierProblem(NamedTuple):
    problem: Boundable
    barrier: Barrier

    def begin(self, unbounded: Minimum) -> Descent[InteriorPoint]:
        """Start from a minimum that ignores the bounds. A bound that it breaks by far starts with a wide barrier."""
        distance = self.barrier.distance(unbounded.point.states)
        slack = 1 + jnp.abs(distance)
        mu = _FIRST_MU * (1 + jnp.maximum(-distance, 0)) ** 2
        point = InteriorPoint(unbounded.point, slack, mu / slack, mu, mu / slack > slack)
        return newton.starting_at(point, unbounded.cost, damping=1.0)

    def try_step(self, descent: Descent[InteriorPoint]) -> Trial[InteriorPoint]:
        barrier = self.barrier
        primal, slack, multiplier, mu, _, is_idle = descent.point

        # The whole Newton step, with the slacks and the multipliers eliminated.
        stiffness = 1 / (slack / multiplier + barrier.regularisation)
        target = slack + mu / multiplier
        pseudo_measurements = barrier.pseudo_measurements(stiffness, target)
        whole, is_minimum = self.problem.newton_point(primal, descent.damping, pseudo_measurements)
        whole_multiplier = jnp.where(
            barrier.is_active, stiffness * (target - barrier.distance(whole.states)), mu / slack
        )
        slack_change = (mu - whole_multiplier * slack) / multiplier

        # As much of it as keeps them positive.
        longest = _longest_share(slack, slack_change)
        wakes = False if is_idle is None else is_idle & (longest < 1)
        share = descent.step_length * jnp.where(wakes, longest / 2, longest)
        dual_share = _longest_share(multiplier, whole_multiplier - multiplier)
        next_states = primal.states + share * (whole.states - primal.states)
        next_slack = slack + share * slack_change
        next_multiplier = multiplier + dual_share * (whole_multiplier - multiplier)

        penalty_change = self._penalty(next_states, next_slack, mu) - self._penalty(primal.states, slack, mu)
        extra_cost = linalg.total(jnp.where(barrier.is_active, penalty_change, 0)).sum()
        trial = self.problem.judge(descent._replace(point=primal), whole, share, is_minimum, extra_cost)

        least_mu = _least_mu(slack)
        complementarity = jnp.where(barrier.is_active, jnp.abs(next_slack * whole_multiplier), 0)
        has_closed = (share > 0.9) & (complementarity <= 3 * least_mu).all()

        # Lower μ by as much as the step was whole, and keep each multiplier near the central path.
        # From inside the bounds, μ can fall faster and faster.
        least_factor = _MU_FACTOR if is_idle is None else jnp.minimum(_MU_FACTOR, jnp.sqrt(mu.max()))
        highest_mu = mu.max() * jnp.maximum(1 - jnp.minimum(share, dual_share) ** 2, least_factor)
        next_mu = jnp.where(wakes, _FIRST_MU, jnp.minimum(mu, jnp.maximum(highest_mu, least_mu)))
        next_multiplier = jnp.maximum(next_multiplier, next_mu / next_slack / 10)
        is_idle = None if is_idle is None else is_idle & ~wakes
        point = InteriorPoint(trial.point, next_slack, next_multiplier, next_mu, next_multiplier > next_slack, is_idle)
        return trial._replace(point=point, is_negligible=trial.is_negligible & has_closed)

    def _penalty(self, states: States, slack: Sides, mu: Sides) -> Sides:
        mismatch = slack - self.barrier.distance(states)
        return mismatch**2 / (2 * self.barrier.regularisation) - mu * jnp.log(slack)

    @staticmethod
    def solution(point: InteriorPoint) -> tuple[PyTree, Bool[Array, "2 time state"]]:
        return point.primal, point.is_binding

    def scratch(self) -> int:
        return 4 * self.problem.scratch()


class InsideProblem(BarrierProblem):
    """A descent that starts within the bounds, and so never leaves them.

    Most never meet one, so the barrier is idle until a step would cross a bound. That step goes half of the way to it.
    """

    def begin(self, start: PyTree) -> Descent[InteriorPoint]:  # pyright: ignore[reportIncompatibleMethodOverride]
        descent = self.problem.begin(start)
        distance = self.barrier.distance(descent.point.states)
        slack = jnp.where(distance > 0, distance, 1)  # there is no inside between equal bounds
        mu = jnp.full_like(slack, _least_mu(slack))
        is_idle = (distance > 0).all()
        mu = jnp.where(is_idle, mu, _FIRST_MU)
        return descent._replace(point=InteriorPoint(descent.point, slack, mu / slack, mu, mu / slack > slack, is_idle))

    def scratch(self) -> int:
        return self.problem.scratch()


def _least_mu(like: Array) -> float:
    return 100 * float(jnp.finfo(like.dtype).eps)


def _longest_share(positive: Sides, change: Sides) -> Float[Array, ""]:
    """Find the share of a step, up to all of it, that leaves every entry positive."""
    return 1 / jnp.maximum((-change / positive).max() / _TO_BOUNDARY, 1)


def _inward(sides: Sides) -> Sides:
    return sides * jnp.array([1, -1], sides.dtype)[:, None, None]
