"""Error bars for parameters that act only together, as a and b do in a·b.

A filter linearises each sample at the estimate of its time. As that wanders, the samples seem to see the pair from
several sides, and its covariance shrinks though the data say nothing. So a few past samples are kept as *witnesses*,
and linearised afresh at the present parameters. A direction that changes f and h at none of them keeps its prior
variance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmhe.engine import factors
from jaxmhe.kalman.kernel import Belief
from jaxmhe.models.protocol import Equations, Model
from jaxmhe.trajectory.samples import Samples


class Witnesses(NamedTuple):
    states: Float[Array, "parameter state"]
    u: Float[Array, "parameter inputs"]
    observed: Bool[Array, "parameter sensor"]
    heard: Float[Array, ""]  #: how many have come; each showed a direction that those before it did not
    root: Float[Array, "parameter parameter"]  #: of the parameters' prior covariance
    whitening: Float[Array, "parameter parameter"]  #: its inverse
    hidden: Float[Array, "parameter parameter"]  #: the projector on what is unseen, in the prior's standard deviations

    @classmethod
    def first(cls, model: Model, prior: Belief) -> "Witnesses | None":
        """One parameter alone is hidden only where it has no effect at all, which a filter sees by itself."""
        count = model.equations.parameter_states
        if count < 2:
            return None
        mean, covariance = jax.lax.stop_gradient(prior)
        lower, inverse, variances = factors.ldl(covariance[-count:, -count:])
        sigma = jnp.sqrt(variances)
        whitening = inverse / jnp.where(sigma > 0, sigma, 1)[:, None]
        states = jnp.broadcast_to(mean, (count, len(mean)))
        u = jnp.zeros((count, model.inputs), mean.dtype)
        observed = jnp.zeros((count, *model.output_shape), bool)
        return cls(
            states,
            u,
            observed,
            jnp.zeros((), mean.dtype),
            lower * sigma[None],
            whitening,
            jnp.eye(count, dtype=mean.dtype),
        )

    def after(self, equations: Equations, x: Float[Array, " state"], sample: Samples) -> "Witnesses":
        """Hear the witnesses and the newest estimate, which joins them if it shows something new."""
        equations, x, u = jax.lax.stop_gradient((equations, x, sample.u))
        size = len(self.root)
        states = jnp.concatenate([self.states.at[:, -size:].set(x[None, -size:]), x[None]])
        inputs = jnp.concatenate([self.u, u[None]])

        moves = equations.linear_transition(states, inputs, jnp.zeros((size + 1, *equations.noise_shape), x.dtype))
        observed = jnp.concatenate([self.observed, sample.observed[None]])
        seen = jnp.where(observed[..., None], equations.linear_output(states, inputs).c, 0)
        slopes = jnp.concatenate([moves.a[:, :-size], seen], 1)
        places = jnp.arange(size, dtype=x.dtype)
        is_heard = jnp.append(places < self.heard, True)
        rows = jnp.where(is_heard[:, None, None], slopes[..., -size:] @ self.root[None], 0)

        hidden = factors.null_projector(rows.reshape(-1, size))
        is_new = jnp.trace(hidden) < jnp.trace(factors.null_projector(rows[:-1].reshape(-1, size))) - 0.5
        is_its_place = (is_new & (places == self.heard % size))[:, None]
        return self._replace(
            states=jnp.where(is_its_place, x[None], self.states),
            u=jnp.where(is_its_place, u[None], self.u),
            observed=jnp.where(is_its_place, sample.observed[None], self.observed),
            heard=self.heard + is_new.astype(x.dtype),
            hidden=hidden,
        )

    def widened(self, covariance: Float[Array, "state state"]) -> Float[Array, "state state"]:
        """Give each hidden direction at least its prior variance."""
        size = len(self.root)
        own = self.whitening @ jax.lax.stop_gradient(covariance)[-size:, -size:] @ self.whitening.T
        lacking, directions = jnp.linalg.eigh(self.hidden - self.hidden @ own @ self.hidden)
        spread = self.root @ directions * jnp.sqrt(lacking.clip(0))[None]
        return covariance.at[-size:, -size:].add(spread @ spread.T)
