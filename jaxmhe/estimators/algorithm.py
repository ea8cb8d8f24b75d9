"""The work behind an estimator: its step, and the scan of that step over a record.

An `Estimator` holds a user's settings and checks the arguments of each call. An `Algorithm` does the arithmetic. Its
`start`, `correct` and `predict` are its definition, and a subclass may add faster forms of the rest.
"""

import abc
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Protocol

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxmhe.arguments import checks
from jaxmhe.engine import factors, jobs, platform, recursion, trees
from jaxmhe.engine.lengths import Length
from jaxmhe.engine.pieces import Scratch
from jaxmhe.estimators.estimate import Estimate
from jaxmhe.estimators.guards import guarded
from jaxmhe.estimators.sample import AnySample, Record
from jaxmhe.models.protocol import Model


class PredictionError(Protocol):
    """The distribution of the next state minus its prediction. It holds only the numbers that it depends on."""

    def draw(self, key: PRNGKeyArray, count: int) -> Float[Array, "state count"]: ...


class GaussianError(NamedTuple):
    covariance: Float[Array, "state state"]

    def draw(self, key: PRNGKeyArray, count: int) -> Float[Array, "state count"]:
        return factors.gaussian_draws(self.covariance, key, count)


class Faults(NamedTuple):
    """Sensor spikes and state jumps, each N(0, `scale`²)."""

    spike_rate: Float[Array, ""]
    jump_rate: Float[Array, ""]
    scale: Float[Array, ""]


class Outlook(NamedTuple):
    """What a forecast starts from."""

    state: Float[Array, " state"]  #: the prediction of the next state
    error: PredictionError
    faults: Faults | None = None  #: those that the estimator expects


class Algorithm(eqx.Module):
    if TYPE_CHECKING:  # a subclass has a field or a property
        model: Model = eqx.field(init=False)

    is_users_code: ClassVar[bool] = False

    @abc.abstractmethod
    def start(self, x0: Float[Array, " state"]) -> PyTree:
        """Make the memory before the first sample."""

    @abc.abstractmethod
    def correct(self, memory: PyTree, sample: AnySample) -> tuple[PyTree, Estimate]:
        """Take a measurement, and do all that does not need the input that is applied next."""

    @abc.abstractmethod
    def predict(self, memory: PyTree, u: Float[Array, " inputs"]) -> PyTree:
        """Apply the input."""

    def take(self, memory: PyTree, sample: AnySample) -> tuple[PyTree, Estimate]:
        memory, estimate = self.correct(memory, sample)
        return self.predict(memory, sample.u), estimate

    def scan(self, record: Record, x0: Float[Array, " state"], length: Length) -> tuple[PyTree, Estimate]:
        """`lax.scan(self.take, self.start(x0), record)`."""
        return recursion.scan(type(self).start, type(self).take, self, x0, record, length)

    def filter(self, record: Record, x0: Float[Array, " state"], gaps: bool | None, length: Length) -> Estimate:
        """Estimate every sample. `gaps` says whether y has any, and is None if that is not known yet."""
        return filter_by_scan(self, record, x0, length)

    def catch_up(self, record: Record, x0: Float[Array, " state"], length: Length) -> PyTree:
        """Give the memory after a record."""
        return self.scan(record, x0, length)[0]

    def smooth(self, record: Record, x0: Float[Array, " state"], length: Length) -> Estimate:
        """Estimate every sample from the whole record, if this algorithm can."""
        raise NotImplementedError

    def outlook(self, memory: PyTree) -> Outlook:
        """Say what a forecast starts from, if this algorithm knows its own error."""
        raise NotImplementedError

    def check_work_limit(self, samples: int) -> None:
        """Refuse a record that would take hours."""

    @property
    def takes_scale(self) -> bool:
        return True

    @property
    def shortcut_flag_count(self) -> int:
        """How many of the memory's last numbers must be 1 for `shortcut` to apply. It is 0 if there is none."""
        return 0

    def shortcut(self) -> "Algorithm | None":
        """Give a cheaper live step, for a sample with no gap and no scale."""
        return None

    def on_host(self, places: PyTree) -> Callable[[np.ndarray, Sequence[float]], tuple[np.ndarray, Estimate]]:
        """Give a shortcut's whole step in NumPy, on the packed state. `places` is a memory of its numbers' places."""
        raise NotImplementedError


@trees.compiled
def filter_by_scan(algorithm: Algorithm, record: Record, x0: Float[Array, " state"], length: Length = None) -> Estimate:
    """Give the definition of `filter`, to which the faster forms are held."""
    algorithm = checks.in_precision(algorithm, x0.dtype)
    return guarded(lambda record, x0: algorithm.scan(record, x0, length)[1], algorithm.model, record, x0)


@trees.compiled
def smooth_record(algorithm: Algorithm, record: Record, x0: Float[Array, " state"], length: Length) -> Estimate:
    """Run the smoother. Every sample counts for all, so an input that is not finite spoils the whole run."""
    algorithm = checks.in_precision(algorithm, x0.dtype)
    numbers = 4 * len(record.y) * (len(x0) + 2) * (len(x0) + record.y[0].size + 4)
    platform.require_room(numbers * x0.dtype.itemsize, "Smoothing this record", "Smooth it in parts that overlap.")

    def smooth(record: Record, x0: Array) -> Estimate:
        return jobs.job(type(algorithm).smooth, (algorithm, record, x0, length), (), Scratch(numbers, 8 * numbers))

    return guarded(smooth, algorithm.model, record, jnp.where(jnp.isfinite(record.u).all(), x0, jnp.nan))
