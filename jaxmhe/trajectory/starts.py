"""Where the descents of a window start. Each start is one explanation of the newest samples.

The constants were chosen on simulated plants with spikes and jumps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmhe.engine import selection, trees
from jaxmhe.trajectory.problem import Errors
from jaxmhe.trajectory.samples import Samples

# Sizes of errors, in σ.
_SURPRISING = 3.0
_SUSPECT = 2.0
_JUMP = 5.0
_WIDE = 10.0  # a jump's first guess, as a multiple of the surprise
# Two spikes can line up by chance, like a huge jump in a state that shows gradually. So until this many samples have
# been suspect, such a jump is looked for only up to this many σ.
_CONFIRMED = 4
_MODEST = 30.0


class Start(NamedTuple):
    errors: Errors
    is_wanted: Bool[Array, "*start"]


def of_window(
    samples: Samples, last: Errors, surprise: Float[Array, " sensor"], shown: Float[Array, "sensor noise"] | None
) -> Start:
    """List the starts on a new first axis.

    A sample that fits the last solution gives no other explanation the lead, so only a surprise calls for restarts.

    Args:
        samples: Those of the window.
        last: The last solution, moved on by a sample.
        surprise: The newest sample's errors, if that solution stays.
        shown: How each process noise shows in the next readings. With None there are no restarts.
    """
    as_spike = last._replace(sensor=last.sensor.at[-1].set(surprise))
    starts = [Start(as_spike, jnp.asarray(True))]
    if shown is None:
        return trees.stack(starts)

    # Not `max`, whose gradient is 0/0 if the compiler rounds its argument in two ways.
    size = jnp.abs(selection.selected(surprise, jnp.abs(surprise).argmax()))
    jump_size = jnp.minimum(_WIDE * size, jnp.finfo(size.dtype).eps ** -0.25)
    age = jnp.arange(len(samples.y))[::-1, None]
    missed = _missed_jump(last, as_spike, samples.observed, age, jump_size)
    starts.append(Start(_recent_jump(shown, last, age, jump_size), size > _SURPRISING))
    repeated = _repeated_jump(last, age, jump_size)
    third = trees.select(repeated.is_wanted, repeated, _false_jump(last, age, size))
    third = trees.select(missed.is_wanted, missed, third)
    starts.append(third._replace(is_wanted=third.is_wanted & (size > _SURPRISING)))
    return trees.stack(starts)


def _recent_jump(shown: Float[Array, "sensor noise"], last: Errors, age: Array, jump_size: Float[Array, ""]) -> Errors:
    """The last two samples are sound, and a state that the sensors see has just jumped."""
    shows_at_once = (shown != 0).any(0)
    return Errors(
        jnp.where(age < 2, 0, last.sensor), jnp.where((age < 3) & shows_at_once[None], jump_size, last.process)
    )


def _missed_jump(last: Errors, as_spike: Errors, observed: Array, age: Array, jump_size: Float[Array, ""]) -> Start:
    """Some state jumped earlier, and the samples that have been suspect since then are sound."""
    fits = observed & (jnp.abs(as_spike.sensor) < _SUSPECT)
    is_suspect = age < jnp.where(fits, age, len(age)).min(0, keepdims=True)
    count = (is_suspect & observed).sum(0).max()
    jump_size = jnp.where(count < _CONFIRMED, jnp.minimum(jump_size, _MODEST), jump_size)
    errors = Errors(jnp.where(is_suspect, 0, last.sensor), jnp.full_like(last.process, jump_size))
    return Start(errors, count > 1)


def _repeated_jump(last: Errors, age: Array, jump_size: Float[Array, ""]) -> Start:
    """A state that has jumped the same way at each sample is driven by another, which jumped once as that began."""
    direction = jnp.where(jnp.abs(last.process) > _JUMP, jnp.sign(last.process), 0)
    is_repeat = (direction != 0) & (direction == direction[-min(3, len(age))][None])
    first_age = jnp.where(is_repeat | (age < 2), len(age), age).min(0).max() - 1  # the last two noises are still unseen
    process = jnp.where(age == first_age, jump_size, jnp.where(age < first_age, 0, last.process))
    return Start(Errors(jnp.where(age < first_age, 0, last.sensor), process), first_age > 2)


def _false_jump(last: Errors, age: Array, surprise: Float[Array, ""]) -> Start:
    """A jump that was accepted never happened, and the samples from there to the newest were spikes."""
    has_jumped = jnp.cumsum((jnp.abs(last.process) > _JUMP).any(1, keepdims=True), 0) > 0
    is_spike = jnp.pad(has_jumped[:-1], ((1, 0), (0, 0))) & (age > 0)
    errors = Errors(jnp.where(is_spike, _WIDE * surprise, last.sensor), jnp.zeros_like(last.process))
    return Start(errors, is_spike.any())
