"""The likelihood that `fit_parameters` maximises. One point holds the constants, the first states and the noises."""

import math
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxmhe.arguments import checks
from jaxmhe.arguments.checks import Numbers
from jaxmhe.engine import factors, host, trees
from jaxmhe.engine.host import EitherArray
from jaxmhe.kalman.kernel import Belief
from jaxmhe.learning import moment_filter, state_space_noise
from jaxmhe.learning.constants.descent import Box, Point
from jaxmhe.learning.constants.free import Constants, filled
from jaxmhe.learning.noise_search import NoiseSearch
from jaxmhe.learning.records import Records, gather
from jaxmhe.models import noise_lists, series
from jaxmhe.models.nonlinear import NonlinearStateSpace
from jaxmhe.models.units import natural_variances

_BATCH = 16  # points in one compiled call

Points = Float[np.ndarray, "trial parameter"]


class Parts(NamedTuple):
    """Of a point."""

    constants: Float[EitherArray, " constant"]
    states: Float[EitherArray, "record state"]
    noises: Float[EitherArray, " noise"]


class Problem(NamedTuple):
    """What the compiled likelihood takes besides the points."""

    model: NonlinearStateSpace
    places: tuple[int, ...]  #: of the fitted leaves of `params`
    keeps_nu: tuple[bool, ...]
    records: Records
    prior: Float[Array, "state state"]
    process_share: Float[EitherArray, ""]  #: 0 in a free run, and otherwise 1

    @classmethod
    def of(
        cls, model: NonlinearStateSpace, constants: Constants, y: Numbers, u: Numbers, prior: Numbers, gaussian: bool
    ) -> "Problem":
        """The sensors' noise gets the family that is asked for, and the process noise keeps its own."""
        records, _ = gather(y, u, model.inputs, (model.outputs,))
        records = records.with_gaps(~np.asarray(records.valid)[..., None])
        in_family, keeps_nu = state_space_noise.in_family(model, gaussian)
        processes = len(noise_lists.each(model.process, 1))
        covariance = checks.floats(checks.covariance(0.0 if prior is None else prior, "prior", model.order))
        return cls(
            state_space_noise.with_noises(model, (model.process, in_family.sensor)),
            constants.places,
            (True,) * processes + keeps_nu[processes:],
            records,
            factors.covariance_matrix(covariance, model.order),
            np.float64(1),
        )

    @property
    def noises(self) -> NoiseSearch:
        return NoiseSearch(self.model, self.keeps_nu)

    def split(self, point: Float[EitherArray, " parameter"]) -> Parts:
        first_noise = len(point) - self.noises.size
        first_state = first_noise - len(self.records.y) * self.model.order
        states = point[first_state:first_noise].reshape(-1, self.model.order)
        return Parts(point[:first_state], states, point[first_noise:])

    def model_at(self, point: Float[EitherArray, " parameter"]) -> NonlinearStateSpace:
        constants, _, noises = self.split(point)
        params = filled(self.model.params, self.places, constants)
        model = eqx.tree_at(lambda model: model.params, self.model, params, is_leaf=lambda node: node is None)
        return state_space_noise.with_noises(model, self.noises.noises(noises))

    def log_densities(self, points: Points) -> Float[np.ndarray, "trial sample"]:
        batches = np.resize(points, (math.ceil(len(points) / _BATCH), _BATCH, points.shape[1]))
        return np.vstack(list(host.each(partial(_log_densities, self), batches)))[: len(points)]

    def start(self, constants: Constants, x0: Numbers | None, fits_states: bool) -> tuple[Point, Box]:
        """Give the first point, which is checked, and the bounds."""
        states = self._first_states(x0)
        noises = self.noises.box(self.records)
        reach = np.inf if fits_states else 0
        spread = np.sqrt(natural_variances(self.model, states[0], self.records.u[0, 0]))
        widths = np.nan_to_num(constants.upper - constants.lower, posinf=10)
        sizes = np.where(constants.start == 0, widths, np.abs(constants.start)) / 10
        point = np.concatenate([constants.start, states.ravel(), noises.start])
        self._require_finite(point)
        return point, Box(
            lower=np.concatenate([constants.lower, states.ravel() - reach, noises.lower]),
            upper=np.concatenate([constants.upper, states.ravel() + reach, noises.upper]),
            least_sizes=np.concatenate([sizes, np.tile(10 * spread, len(states)), np.ones(len(noises.start))]),
            is_logarithm=np.arange(len(point)) >= len(point) - len(noises.start),
        )

    def _first_states(self, x0: Numbers) -> Float[np.ndarray, "record state"]:
        count = len(self.records.y)
        guesses = list(x0) if np.ndim(x0) == 2 else [x0] * count
        if len(guesses) != count:
            raise ValueError(f"x0 has {len(guesses)} rows, but y holds {count} record(s). Give one, or one for each.")
        states = [series.initial_state(guess, self.model, self.model.dtype) for guess in guesses]
        for state, u in zip(states, self.records.u, strict=True):
            self.model.check_start(state, u, slopes=True)
        return np.array(states)

    def _require_finite(self, point: Point) -> None:
        is_finite = np.isfinite(self.log_densities(point[None])[0])
        if not is_finite.all():
            sample = is_finite.argmin() % self.records.y.shape[1]
            raise ValueError(
                f"With the first guess, the model is not finite at sample {sample}. Start from better constants or "
                "another x0, or guard any root or logarithm, as in jnp.sqrt(jnp.maximum(x, 1e-9))."
            )


@trees.compiled
def _log_densities(problem: Problem, points: Float[Array, "trial parameter"]) -> Float[Array, "trial sample"]:
    def at(point: Float[Array, " parameter"]) -> Float[Array, " sample"]:
        model = problem.model_at(point)

        def of_record(y: Array, u: Array, x0: Array) -> Array:
            return moment_filter.run(model, y, u, Belief(x0, problem.prior), problem.process_share).log_density.sum(1)

        return jax.vmap(of_record)(problem.records.y, problem.records.u, problem.split(point).states).ravel()

    return jax.vmap(at)(points)
