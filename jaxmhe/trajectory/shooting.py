"""The Newton step of a nonlinear model's trajectory, by multiple shooting.

Every state is a variable, so a step never has to simulate an unstable plant, and can keep each state within bounds.
After a step, a state misses the transition that leads to it by a *defect*, which the next step closes. A step is judged
by its true cost, plus a price for its defects.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmhe.engine import linalg
from jaxmhe.kalman import smoother
from jaxmhe.models import angles
from jaxmhe.models.protocol import Equations
from jaxmhe.solvers import newton
from jaxmhe.solvers.barrier import PseudoMeasurements
from jaxmhe.solvers.newton import Descent, Trial
from jaxmhe.trajectory import curvature, parabolas
from jaxmhe.trajectory.curvature import Curvature
from jaxmhe.trajectory.problem import (
    Errors,
    LinearModel,
    Path,
    QuadraticModel,
    States,
    TrajectoryProblem,
    part_way,
    rounding_of,
    squared_change,
    verdict,
)

# In units of the cost. Both were chosen on simulated plants.
_LEAST_PRICE = 0.1  # of a defect of one standard error
_SLIGHT = 0.1  # below this price, the surcharge on defects is quadratic
_UNDEFINED = 1e6  # of a sample at which the model is not finite

# In σ.
_NEAR = 2.0
_MOST_ROUNDING = 0.03  # a longer step is never negligible, however coarse one sensor's digits are


class Shot(NamedTuple):
    """A path that need not obey the model yet."""

    path: Path
    multipliers: States  #: of the transition into each state; the first is the arrival cost's
    w: Float[Array, "time noise"]  #: about which the transitions are linearised
    defects: States
    undefined: Float[Array, ""]  #: at how many samples the model is not finite

    @property
    def states(self) -> States:
        return self.path.states


class Start(NamedTuple):
    shot: Shot
    cost: Float[Array, "*start"]  #: infinite for a mere guess at the errors, from which any first step is taken


class ShootingProblem(NamedTuple):
    base: TrajectoryProblem
    units: Float[Array, " state"]  #: about each state's standard error

    def newton_point(
        self, shot: Shot, damping: Float[Array, ""], pseudo_measurements: PseudoMeasurements | None = None
    ) -> tuple[Shot, Bool[Array, ""]]:
        """Find where a whole step leads, and whether that is the minimum of its quadratic model.

        At `damping` 1 the model's curvature is left out, as the noises' is, and the step is Gauss–Newton's.
        """
        return self._newton_point(shot, damping, pseudo_measurements, is_exact=False)[:2]

    def exact_newton_point(
        self, shot: Shot, damping: Float[Array, ""], pseudo_measurements: PseudoMeasurements | None
    ) -> tuple[Shot, Bool[Array, ""]]:
        """Use every digit of the curvature, as a derivative must. Tell whether all is finite at `shot`."""
        whole, _, is_defined = self._newton_point(shot, damping, pseudo_measurements, is_exact=True)
        return whole, is_defined & jnp.isfinite(whole.states.sum())

    def _newton_point(
        self, shot: Shot, damping: Float[Array, ""], pseudo_measurements: PseudoMeasurements | None, is_exact: bool
    ) -> tuple[Shot, Bool[Array, ""], Bool[Array, ""]]:
        base = self.base
        linear, bending = self._expanded(shot)
        quadratic = base.quadratic_model(linear, shot.path.errors, damping)
        is_defined = jnp.asarray(linear.is_defined)
        if bending is None:
            more = [] if pseudo_measurements is None else [parabolas.of_each_state(*pseudo_measurements)]
            readings = parabolas.joined(quadratic.readings, *more)
            smoothed = smoother.smooth(base.arrival, readings, quadratic.motions, base.ceiling)
        else:
            smoothed = self._smoothed_with_curvature(shot, quadratic, bending, damping, pseudo_measurements, is_exact)
            is_defined &= bending.is_defined.all()
        path = base.path_of(linear, smoothed, quadratic.noise_basis)
        w = base.process_sigma * path.errors.process
        whole = Shot(path, smoothed.costates, w, jnp.zeros_like(shot.defects), jnp.zeros_like(shot.undefined))
        return whole, smoothed.is_minimum, is_defined

    def _expanded(self, shot: Shot) -> tuple[LinearModel, Curvature | None]:
        base = self.base
        samples = base.samples
        states, errors, _ = shot.path
        if base.equations.is_linear:
            return base.linearised(states, errors), None
        sensor = base.sensor_loss.parabolas(errors.sensor, None)
        scores = base.sensors.slopes_in_misses(sensor.weights * sensor.errors)
        leading_out = jnp.where(samples.is_real[:, None], jnp.pad(shot.multipliers[1:], ((0, 1), (0, 0))), 0)
        output, transition, bending = base.equations.for_each_sample(
            curvature.expansion, states, samples.u, samples.applied_u, shot.w, leading_out, scores
        )
        return base.linear_model(states, output, transition), bending

    def _smoothed_with_curvature(
        self,
        shot: Shot,
        quadratic: QuadraticModel,
        bending: Curvature,
        damping: Float[Array, ""],
        pseudo_measurements: PseudoMeasurements | None,
        is_exact: bool,
    ) -> smoother.Smoothed:
        base = self.base
        readings, motions, basis = quadratic
        of_states = (1 - damping) * bending.of_states
        slope = jnp.zeros_like(shot.states)
        feedback = None
        if bending.across is not None:
            across = (1 - damping) * bending.across
            noises = shot.w
            if basis is not None:
                across = jax.vmap(linalg.dot)(basis.mT, across)
                noises = jnp.pad(shot.w / base.process_sigma, ((0, 0), (0, basis.shape[2] - basis.shape[1])))
            motions, of_states, slope, feedback = curvature.uncoupled(motions, of_states, across, shot.states, noises)

        squares, remainder = curvature.as_readings(of_states, slope, shot.states, self.units, pseudo_measurements)
        readings = parabolas.joined(readings, squares, *([remainder] if is_exact else []))
        smoothed = smoother.smooth(base.arrival, readings, motions, base.ceiling)
        if feedback is None:
            return smoothed
        return smoothed._replace(noises=smoothed.noises - jax.vmap(linalg.dot)(feedback, smoothed.states - shot.states))

    def evaluated(self, path: Path, multipliers: States) -> tuple[Shot, Float[Array, "time sensor"]]:
        """Find the true sensor errors and defects of some states and process noises. Give their outputs too."""
        base = self.base
        samples = base.samples
        w = base.process_sigma * path.errors.process
        outputs, following = base.equations.for_each_sample(_values, path.states, samples.u, samples.applied_u, w)
        has_output = jnp.isfinite(outputs)
        moves = jnp.isfinite(following).all(1)
        undefined = (samples.is_real & ~(has_output.all(1) & moves)).sum(dtype=w.dtype)

        following = jnp.where((samples.is_real & moves)[:, None], following, path.states)
        first = base.arrival.mean + linalg.dot(base.arrival.covariance, path.costate)
        defects = path.states - jnp.concatenate([first[None], following[:-1]])
        misses = jnp.where(has_output, angles.shortest(samples.y - outputs, base.equations.wrap), 0)
        path = path._replace(errors=Errors(base.sensors.standardised(misses), path.errors.process))
        return Shot(path, multipliers, w, defects, undefined), jnp.where(has_output, outputs, 0)

    def try_step(self, descent: Descent[Shot]) -> Trial[Shot]:
        whole, is_minimum = self.newton_point(descent.point, descent.damping)
        return self.judge(descent, whole, descent.step_length, is_minimum)

    def judge(
        self,
        descent: Descent[Shot],
        whole: Shot,
        share: Float[Array, ""],
        is_minimum: Bool[Array, ""],
        extra_cost: Array | float = 0.0,
    ) -> Trial[Shot]:
        """Try a `share` of the step to `whole`. A step out of the model's domain is rejected."""
        before = descent.point
        shot, outputs = self.evaluated(part_way(before.path, whole.path, share), whole.multipliers)
        cost = self.base.cost(shot.path)
        extra_cost = extra_cost + self.penalty(shot) - self.penalty(before._replace(multipliers=whole.multipliers))

        moves = self._beyond_rounding(whole.states - before.states, shot) / self.units[None]
        defects = self._beyond_rounding(shot.defects, shot) / self.units[None]
        squared_size = squared_change(before.path.errors, whole.path.errors) + (moves**2).max() + defects.max()
        rounding = jnp.minimum(rounding_of(outputs * self.base.sensors.inverse_scale), _MOST_ROUNDING)
        is_sound = is_minimum & jnp.isfinite(squared_size) & (shot.undefined <= before.undefined)
        return verdict(descent, shot, cost, extra_cost, is_sound, squared_size, rounding)

    def penalty(self, shot: Shot) -> Float[Array, ""]:
        """Price the defects.

        Closing them would change the cost by the multipliers times the defects, to first order. Large ones pay a
        surcharge that is above that, so no step gains by them. For slight ones it is quadratic, and lets a Newton step
        through.
        """
        sizes = self._beyond_rounding(shot.defects, shot)
        first_order = (shot.multipliers * jnp.sign(shot.defects) * sizes).sum()
        price = ((jnp.abs(shot.multipliers) + _LEAST_PRICE / self.units[None]) * sizes).sum()
        return first_order + 2 * price * (price / (price + _SLIGHT)) + _UNDEFINED * shot.undefined

    def starts(self, errors: Errors, multipliers: States) -> Start:
        """Make a start of each guess at the errors. The first is the last solution, on which a step has to improve."""
        first = jax.tree.map(lambda leaf: leaf[0], errors)
        warm, _ = self.evaluated(Path(self.base.guess, first, multipliers[0]), multipliers)
        warm_cost = jnp.nan_to_num(self.base.cost(warm.path), nan=jnp.inf, posinf=jnp.inf)

        def start(errors: Errors, is_first: Array) -> Start:
            path = warm.path._replace(
                errors=Errors(jnp.where(is_first, warm.path.errors.sensor, errors.sensor), errors.process)
            )
            return Start(warm._replace(path=path), jnp.where(is_first, warm_cost, jnp.inf))

        return jax.vmap(start)(errors, jnp.arange(len(errors.sensor)) == 0)

    def begin(self, start: Start) -> Descent[Shot]:
        """The last solution is near the next, unless the newest sample is a surprise. So its first step is Newton's."""
        is_near = jnp.isfinite(start.cost) & (jnp.abs(start.shot.path.errors.sensor[-1]).max() < _NEAR)
        descent = newton.starting_at(start.shot, start.cost, damping=1.0)
        return descent._replace(damping=jnp.where(is_near, 0, descent.damping))

    @staticmethod
    def solution(point: Shot) -> Shot:
        return point

    def scratch(self) -> int:
        return 2 * self.base.scratch()

    @staticmethod
    def _beyond_rounding(differences: States, shot: Shot) -> States:
        return jnp.maximum(jnp.abs(differences) - 16 * jnp.finfo(differences.dtype).eps * jnp.abs(shot.states), 0)


def _values(equations: Equations, x: Array, u: Array, applied_u: Array, w: Array) -> tuple[Array, Array]:
    return equations.measurement(x, u), equations.transition(x, applied_u, w)
