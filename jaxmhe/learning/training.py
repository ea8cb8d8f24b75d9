"""Training an estimator's parameters on any loss."""

import itertools
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from jaxmhe import limits
from jaxmhe.engine import linalg, platform
from jaxmhe.estimators.base import Estimator, require_estimator
from jaxmhe.learning.maximum_likelihood import MAX_REFLECTION
from jaxmhe.models import polynomials
from jaxmhe.models.armax import ARMAX
from jaxmhe.progress import counting


class Training(NamedTuple):
    estimator: Estimator
    losses: Float[np.ndarray, " step"]  #: each on its own batch, before its update

    @property
    def model(self) -> ARMAX:
        return self.estimator.model


class _Parameter(NamedTuple):
    """A place in an estimator, its unconstrained value, and the map back that keeps its constraint."""

    where: Callable[[Any], Any]
    free: Array
    constrain: Callable[[Array], Array]


def train(
    estimator: Estimator,
    loss: Callable[[Any, Any], Array],
    data: Any,
    optimiser: optax.GradientTransformation | None = None,
    *,
    learn: Collection[str] = ("nu", "sigma"),
    steps: int = 200,
    batch_size: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Training:
    """Minimise `loss(estimator, batch)` with an Optax optimiser, by default Adam with a rate of 0.03.

    `learn` names what moves, and the rest is frozen: "nu", "sigma", "prior", "a", "b", "c", "y_offset", and a
    fault-tolerant filter's "spike_rate", "jump_rate" and "fault_scale". Scales stay positive, C stable, the prior a
    covariance, and the delay as it is.

    `data` is any tree of arrays. With `batch_size`, batches are drawn along their first axis, reshuffled each epoch.
    The progress bar shows by default if standard error is a terminal.
    """
    steps, optimiser = limits.count(steps, "steps"), optax.with_extra_args_support(optimiser or optax.adam(0.03))
    names = [learn] if isinstance(learn, str) else list(learn)
    if not names:
        raise ValueError('learn is empty, so nothing would move. Name some parameters, such as ("nu", "sigma").')
    parameters = {name: _parameter(require_estimator(estimator), name) for name in names}
    data = jax.tree.map(jnp.asarray, data)

    def build(point: dict[str, Array]) -> Estimator:
        trained = estimator
        for name, (where, _, constrain) in parameters.items():
            trained = eqx.tree_at(where, trained, constrain(point[name]))
        return trained

    @jax.jit
    def update(point: Any, state: Any, data: Any, rows: Array | None) -> tuple[Any, Any, Array, Array]:
        batch = data if rows is None else jax.tree.map(lambda part: part[rows], data)

        def objective(point: Any) -> Array:
            value = jnp.asarray(loss(build(point), batch))
            if value.shape:
                raise ValueError(f"loss must return one number, not shape {value.shape}. Take its mean.")
            return value

        value, gradient = jax.value_and_grad(objective)(point)
        change, state = optimiser.update(gradient, state, point, value=value, grad=gradient, value_fn=objective)
        return optax.apply_updates(point, change), state, value, jnp.isfinite(value + optax.tree.norm(gradient))

    point = {name: parameter.free for name, parameter in parameters.items()}
    state, losses, batches = optimiser.init(point), np.empty(steps), _batches(data, batch_size, seed)
    first = next(batches)
    program, batches = update.lower(point, state, data, first).compile(), itertools.chain([first], batches)
    remedy = "Give a batch_size." if batch_size is None else "Lower batch_size."
    platform.require_room(platform.planned_bytes(program), "A training step", remedy)
    with counting("Training", steps, progress) as advance:
        for step in range(steps):
            point, state, losses[step], finite = update(point, state, data, next(batches))
            if not finite:
                raise ValueError(
                    f"The loss or its gradient is not finite at step {step}. Lower the learning rate; if the data has "
                    "gaps, replace the NaN residuals before squaring them, with jnp.nan_to_num."
                )
            advance(1)
    return Training(build(point), losses)


def _batches(data: Any, batch_size: int | None, seed: int) -> Iterator[np.ndarray | None]:
    while batch_size is None:
        yield None
    sizes = {leaf.shape[:1] for leaf in jax.tree.leaves(data)}
    if len(sizes) != 1 or () in sizes:
        raise ValueError("With batch_size, every array in data needs the same length on its first axis.")
    (size,), random = sizes.pop(), np.random.default_rng(seed)
    batch_size = limits.count(batch_size, "batch_size", 1, size)
    while True:
        yield from random.permutation(size)[: size // batch_size * batch_size].reshape(-1, batch_size)


def _parameter(estimator: Any, name: str) -> _Parameter:
    model, faults = estimator.model, ("spike_rate", "jump_rate", "fault_scale")

    def where(tree: Any) -> Any:
        owner = tree.model.noise if name in ("nu", "sigma") else tree if name in ("prior", *faults) else tree.model
        return vars(owner).get(name)

    known = ("nu", "sigma", "prior", "a", "b", "c", "y_offset", *faults)
    if name not in known:
        raise ValueError(f"Cannot learn {name!r}. Choose from {', '.join(known)}.")
    if (value := where(estimator)) is None:
        raise ValueError(f"This estimator has no {name} to learn. Give it one to start from, or take it out of learn.")
    if name == "a":
        return _Parameter(where, value[1:], lambda free: jnp.append(1, free))
    if name == "b":
        after_delay = jnp.cumsum(value != 0, -1) >= (value != 0).any(-1, keepdims=True)
        return _Parameter(where, value, lambda free: jnp.where(after_delay, free, 0))
    if name == "c":
        free = jnp.arctanh(polynomials.to_reflections(value[1:], MAX_REFLECTION**2) / MAX_REFLECTION)
        return _Parameter(
            where, free, lambda free: jnp.append(1, polynomials.from_reflections(MAX_REFLECTION * jnp.tanh(free)))
        )
    if name == "y_offset":
        return _Parameter(where, jnp.zeros_like(value), lambda free: value + model.noise.sigma * free)
    if name.endswith("rate"):  # the two share what is left below 1
        other = estimator.spike_rate + estimator.jump_rate - value
        room = value + (1 - value - other) / 2
        return _Parameter(
            where, jax.scipy.special.logit(jnp.maximum(value / room, 1e-6)), lambda free: room * jax.nn.sigmoid(free)
        )
    if value.ndim == 2:
        root = linalg.square_root(value, model.order)

        @platform.precise
        def covariance(free: Array) -> Array:
            factor = root @ (jnp.tril(free, -1) + jnp.diag(jnp.exp(jnp.diag(free))))
            return factor @ factor.T

        return _Parameter(where, jnp.zeros_like(value), covariance)
    return _Parameter(where, jnp.log(jnp.minimum(value, 1000) if name == "nu" else jnp.maximum(value, 1e-30)), jnp.exp)
