"""A user's subclass of `Estimator`, as its steps trace now. The numbers that they close over become data."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jaxmhe.arguments import checks
from jaxmhe.engine import trees
from jaxmhe.engine.lifting import Lifted
from jaxmhe.estimators import users
from jaxmhe.estimators.base import Estimator, algorithm_of
from jaxmhe.estimators.estimate import Estimate
from jaxmhe.estimators.sample import AnySample, Sample
from jaxmhe.models.protocol import Model
from jaxmhe.studies import draws
from jaxmhe.studies.parts import Part


class Steps(NamedTuple):
    """Each takes the estimator's arrays and the run's key first. There is either `take`, or its two halves."""

    start: Lifted[PyTree]
    take: Lifted[tuple[PyTree, Estimate]] | None = None
    correct: Lifted[tuple[PyTree, Estimate]] | None = None
    predict: Lifted[PyTree] | None = None

    @classmethod
    def of(cls, part: Part[Estimator], memory: PyTree, sample: Sample, in_halves: bool) -> "Steps":
        """Trace the steps on the shapes of a memory and a sample. `in_halves` asks for halves, if there are any."""

        def traced(method: Callable[..., PyTree], *shapes: PyTree) -> Lifted:
            def call(data: list[ArrayLike], key: PRNGKeyArray, *arguments: PyTree) -> PyTree:
                estimator = draws.reseed(dataclasses.replace(part, data=data).value, key)
                return jax.tree.map(jnp.asarray, method(checks.in_precision(estimator, sample.y.dtype), *arguments))

            return Lifted.of(call, trees.shapes(part.data), draws.key_shape(), *shapes)

        kind = type(part.value)
        start = traced(kind.start, jax.ShapeDtypeStruct((part.value.model.order,), sample.y.dtype))
        algorithm = algorithm_of(part.value)
        if in_halves and isinstance(algorithm, users.UsersHalves):
            correct, predict = algorithm.halves
            return cls(start, correct=traced(correct, memory, sample), predict=traced(predict, memory, sample.u))
        return cls(start, take=traced(kind.take, memory, sample))

    def estimator(self, model: Model, data: list[ArrayLike], key: PRNGKeyArray) -> Estimator:
        return (_InHalves if self.take is None else _Whole)(model, self, data, key)


class _Traced(Estimator):
    model: Model
    steps: Steps
    data: list[ArrayLike]
    key: PRNGKeyArray

    def start(self, x0: Float[Array, " state"]) -> PyTree:
        return self._call(self.steps.start, x0)

    def _call(self, step: Lifted | None, *arguments: PyTree) -> PyTree:
        assert step is not None
        return step(self.data, self.key, *arguments)


class _Whole(_Traced):
    def take(self, memory: PyTree, sample: AnySample) -> tuple[PyTree, Estimate]:
        return self._call(self.steps.take, memory, sample)


class _InHalves(_Traced):
    def correct(self, memory: PyTree, sample: AnySample) -> tuple[PyTree, Estimate]:
        return self._call(self.steps.correct, memory, sample)

    def predict(self, memory: PyTree, u: Float[Array, " inputs"]) -> PyTree:
        return self._call(self.steps.predict, memory, u)
