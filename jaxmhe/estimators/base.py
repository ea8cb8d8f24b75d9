"""What an estimator is: `start`, `correct` and `predict`. Everything that users call is built on those three."""

import abc
import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, ClassVar, Generic, TypeVar

import equinox as eqx
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from jaxmhe.arguments import checks
from jaxmhe.arguments.checks import Numbers
from jaxmhe.engine.lengths import Length, at_any_length
from jaxmhe.estimators import live, seasonal, users
from jaxmhe.estimators.algorithm import Algorithm, smooth_record
from jaxmhe.estimators.estimate import Estimate
from jaxmhe.estimators.live import Half, State
from jaxmhe.estimators.methods import method
from jaxmhe.estimators.sample import AnySample, Record, sample_of
from jaxmhe.models import seasons, series
from jaxmhe.models.protocol import require_model

Result = TypeVar("Result", bound=Estimate)
Output = TypeVar("Output")


class Estimator(eqx.Module, Generic[Result]):
    """The common interface: `filter` for a record; `init` and `step` for live data.

    A subclass has a field `model`, and defines `start(x0)`, `correct(memory, sample)` and `predict(memory, u)`. Each
    returns the new memory, and `correct` also the `Estimate`. It may define `take`, the whole step, in place of the
    last two. Its memory is any tree of arrays of fixed shapes. If it heeds `sample.scale`, it says so with
    `takes_scale = True`.
    """

    model: eqx.AbstractVar[PyTree]  #: any of the library's models
    takes_scale: ClassVar[bool] = False  #: whether `scale` may be given

    @abc.abstractmethod
    def start(self, x0: Float[Array, " state"]) -> PyTree:
        """Make the memory before the first sample.

        Args:
            x0: The expected first state.

        Returns:
            The memory.
        """

    if TYPE_CHECKING:  # They are not inherited, so that an estimator with only `take` may use these names as it likes.

        def correct(self, memory: PyTree, sample: AnySample) -> tuple[PyTree, Result]:
            """Take a measurement.

            Args:
                memory: What `start` or `predict` returned.
                sample: The measurement. Its `u` serves only for feedthrough.

            Returns:
                The new memory, in the same shapes, and the estimate for this sample.
            """
            ...

        def predict(self, memory: PyTree, u: Float[Array, " inputs"]) -> PyTree:
            """Move on to the next sample.

            Args:
                memory: What `correct` returned.
                u: The inputs that are applied.

            Returns:
                The new memory.
            """
            ...

    def take(self, memory: PyTree, sample: AnySample) -> tuple[PyTree, Result]:
        """Do `correct` and then `predict`.

        Args:
            memory: The memory before the sample.
            sample: The measurement and the inputs.

        Returns:
            The memory after the sample, and the estimate for it.
        """
        correct, predict = _halves(type(self))
        memory, estimate = users.checked(self, "correct", correct(self, memory, sample), sample)
        return predict(self, memory, sample.u), estimate  # pyright: ignore[reportReturnType]

    def __check_init__(self) -> None:
        if type(self).take is Estimator.take and not all(hasattr(type(self), name) for name in users.Halves._fields):
            raise TypeError(f"{type(self).__name__} must define correct and predict, or take.")

    @method
    def filter(
        self, y: Numbers, u: Numbers | None = None, x0: Numbers | None = None, *, scale: Numbers | None = None
    ) -> Result:
        """Estimate every sample of a record from the samples up to it.

        Args:
            y: The measurements, with NaN in a gap. For a state-space model there is a column for each sensor.
            u: The inputs, a row for each sample.
            x0: The expected first state. None is 0, which is the operating point.
            scale: A factor on σ for each sample, or for each entry of `y`.

        Returns:
            The estimates, with a first axis for time.
        """
        return _estimates(self, algorithm_of(self).filter, y, u, x0, scale)  # pyright: ignore[reportReturnType]

    @method
    def init(self, x0: Numbers | None = None, *, sample: Numbers = 0) -> State:
        """Begin live use.

        Args:
            x0: The expected first state, as for `filter`.
            sample: The first sample's place in the model's season, if it has one.

        Returns:
            The state before the first sample.
        """
        x0 = self._checked_start(x0, require_model(self.model).dtype, None)
        return seasonal.joined(self.model.season, live.first_state(algorithm_of(self), x0), sample)

    @method
    def step(
        self, state: State, y: Numbers, u: Numbers | None = None, *, scale: Numbers | None = None
    ) -> tuple[State, Result]:
        """Take one live sample. A `ValueError` for a bad one leaves `state` as it was.

        Args:
            state: What `init`, `catch_up` or the last step returned.
            y: The measurement, with NaN or None for a gap.
            u: The inputs.
            scale: A factor on σ for this sample.

        Returns:
            The next state, and the estimate. From plain Python they are NumPy values, and under a JAX transformation
            JAX ones.
        """
        return _live(self, Half.BOTH, state, y, u, _one_scale(self, scale, y))

    @method
    def update(
        self, state: State, y: Numbers, u: Numbers | None = None, *, scale: Numbers | None = None
    ) -> tuple[State, Result]:
        """Do the first half of `step`, for a controller that needs the estimate to choose u. Follow it with `advance`.

        Args:
            state: As for `step`.
            y: The measurement.
            u: The inputs. Only a model with feedthrough needs them here.
            scale: A factor on σ for this sample.

        Returns:
            The state to pass to `advance`, and the estimate.
        """
        if u is None and self.model.inputs:
            if not checks.is_traced(self.model) and self.model.has_feedthrough():
                raise ValueError("This model has feedthrough (u[k] reaches y[k]), so update needs u as well as y.")
            u = self.model.u_offset
        return _live(self, Half.CORRECT, state, y, u, _one_scale(self, scale, y))

    @method
    def advance(self, state: State, u: Numbers | None = None) -> State:
        """Do the second half of `step`.

        Args:
            state: What `update` returned.
            u: The inputs that were chosen.

        Returns:
            The state before the next sample.
        """
        unused_y = np.zeros(self.model.output_shape) if self.model.output_shape else 0.0
        return _live(self, Half.PREDICT, state, unused_y, u, 1.0)[0]

    @method
    def catch_up(
        self, y: Numbers, u: Numbers | None = None, x0: Numbers | None = None, *, scale: Numbers | None = None
    ) -> State:
        """Take a whole record, to carry on live or to forecast.

        Args:
            y: The measurements, as for `filter`.
            u: The inputs.
            x0: The expected first state.
            scale: A factor on σ for each sample.

        Returns:
            The state after the last sample.
        """
        algorithm = algorithm_of(self)
        y, u, _ = series.record(require_model(self.model), y, u)
        algorithm.check_work_limit(len(y))
        x0 = self._checked_start(x0, y.dtype, u)
        season = self.model.season
        first = 0 if season is None else seasons.first_sample(self.model, y, u)
        y = y if season is None else seasons.less(y, season.over(len(y), first).astype(y.dtype))
        record = sample_of(y, u, _scales(self, scale, y))
        state = _at_any_length(algorithm, partial(live.catch_up, algorithm), record, x0, series=False)
        return seasonal.joined(season, state, first + len(y))

    def _initial_state(self, x0: Numbers | None, dtype: DTypeLike) -> Float[Array, " state"]:
        return series.initial_state(x0, self.model, dtype)

    def _checked_start(
        self, x0: Numbers | None, dtype: DTypeLike, u: Float[Array, "time inputs"] | None
    ) -> Float[Array, " state"]:
        start = self._initial_state(x0, dtype)
        self.model.check_start(start, u, slopes=True)
        return start


class BuiltInEstimator(Estimator[Result]):
    """One of the library's own, which hands its work to an `Algorithm`."""

    takes_scale: ClassVar[bool] = True
    _own_step_takes_scale: ClassVar[bool] = False  #: what is assumed of a subclass that replaces the step

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        has_own_step = "take" in vars(cls) or ("correct" in vars(cls) and _halves(cls).correct is cls.correct)
        if has_own_step and "takes_scale" not in vars(cls):
            cls.takes_scale = cls._own_step_takes_scale

    @property
    @abc.abstractmethod
    def _algorithm(self) -> Algorithm: ...

    def start(self, x0: Float[Array, " state"]) -> PyTree:
        """Make the memory before the first sample; see `Estimator`."""
        return self._algorithm.start(x0)

    def correct(self, memory: PyTree, sample: AnySample) -> tuple[PyTree, Result]:
        """Take a measurement, and give the new memory and the estimate; see `Estimator`."""
        return self._algorithm.correct(memory, sample)  # pyright: ignore[reportReturnType]

    def predict(self, memory: PyTree, u: Float[Array, " inputs"]) -> PyTree:
        """Apply the inputs, and give the memory before the next sample; see `Estimator`."""
        return self._algorithm.predict(memory, u)


def algorithm_of(estimator: Estimator) -> Algorithm:
    """Find what does an estimator's work. The faster forms serve only while a user has replaced none of its steps."""
    kind = type(estimator)
    if isinstance(estimator, BuiltInEstimator):
        if has_built_in_step(estimator) and kind.start is BuiltInEstimator.start:
            return estimator._algorithm
        has_only_take = any("take" in vars(base) for base in kind.__mro__ if issubclass(base, BuiltInEstimator))
    else:
        has_only_take = kind.take is not Estimator.take
    return users.UsersStep(estimator) if has_only_take else users.UsersHalves(estimator, _halves(kind))


def has_built_in_step(estimator: Estimator) -> bool:
    kind = type(estimator)
    return kind.take is Estimator.take and _halves(kind) == (BuiltInEstimator.correct, BuiltInEstimator.predict)


def _halves(kind: type[Estimator]) -> users.Halves:
    if not issubclass(kind, BuiltInEstimator):
        return users.Halves(kind.correct, kind.predict)
    return users.Halves(
        kind.correct if users.replaces(kind.correct, BuiltInEstimator.correct) else BuiltInEstimator.correct,
        kind.predict if users.replaces(kind.predict, BuiltInEstimator.predict) else BuiltInEstimator.predict,
    )


def smoothed(estimator: BuiltInEstimator, y: Numbers, u: Numbers, x0: Numbers, scale: Numbers) -> Estimate:
    """Do the `smooth` of an estimator that has one."""
    algorithm = algorithm_of(estimator)

    def smooth(record: Record, x0: Array, gaps: bool | None, length: Length) -> Estimate:
        estimate = smooth_record(estimator._algorithm, record, x0, length)
        if not algorithm.is_users_code:
            return estimate
        filtered = algorithm.filter(record, x0, gaps, length)
        causal = [name for name in ("prediction", "residual", "log_density") if hasattr(filtered, name)]
        return dataclasses.replace(estimate, **{name: getattr(filtered, name) for name in causal})

    return _estimates(estimator, smooth, y, u, x0, scale)


def _live(
    estimator: Estimator[Result], half: Half, state: State, y: Numbers, u: Numbers, scale: Numbers
) -> tuple[State, Result]:
    return seasonal.step(estimator.model.season, live.driver(estimator, algorithm_of), half, state, y, u, scale)  # pyright: ignore[reportReturnType]


def _estimates(
    estimator: Estimator,
    form: Callable[[Record, Array, bool | None, Length], Estimate],
    y: Numbers,
    u: Numbers,
    x0: Numbers,
    scale: Numbers,
) -> Estimate:
    """Call `form(record, x0, gaps, length)` on a user's record, checked and padded."""
    index = series.labels(y)
    y, u, gaps = series.record(require_model(estimator.model), y, u)
    x0 = estimator._checked_start(x0, y.dtype, u)
    profile = None if estimator.model.season is None else seasons.profile_for(estimator.model, y, u)
    record = sample_of(y if profile is None else seasons.less(y, profile), u, _scales(estimator, scale, y))
    estimate = _at_any_length(
        algorithm_of(estimator), lambda record, x0, length: form(record, x0, gaps, length), record, x0
    )
    estimate = estimate if profile is None else seasonal.restored(estimate, profile)
    object.__setattr__(estimate, "_index", index)
    object.__setattr__(estimate, "_names", getattr(estimator.model, "names", None))
    return estimate


def _at_any_length(
    algorithm: Algorithm,
    program: Callable[[Record, Array, Length], Output],
    record: Record,
    x0: Array,
    series: bool = True,
) -> Output:
    """A user's code may close over traced values that no argument shows, so its record is not padded."""
    if algorithm.is_users_code:
        return program(record, x0, None)
    return at_any_length(lambda record, length: program(record, x0, length), (algorithm, x0), (record,), series=series)


def _scales(estimator: Estimator, scale: Numbers | None, y: Numbers) -> Array | None:
    scale = series.scales(scale, y)
    if scale is None:
        return None
    if not estimator.takes_scale:
        raise ValueError(
            f"{type(estimator).__name__} takes no scale. If its take uses sample.scale, set takes_scale = True."
        )
    return checks.floats(scale, y.dtype)


def _one_scale(estimator: Estimator, scale: Numbers | None, y: Numbers) -> Numbers:
    if scale is None:
        return 1.0
    if estimator.takes_scale and isinstance(scale, float) and 0 < scale < np.inf:
        return scale  # the usual case, which needs none of the checks below
    shape = estimator.model.output_shape
    scale = _scales(estimator, scale, series.one_output(math.prod(shape), y).reshape(shape) * 1.0)
    return 1.0 if scale is None else scale


def require_estimator(estimator: object) -> Estimator:
    if not isinstance(estimator, Estimator):
        raise ValueError(f"Expected an estimator such as InfluenceMHE(model, 10), not a {type(estimator).__name__}.")
    return estimator
