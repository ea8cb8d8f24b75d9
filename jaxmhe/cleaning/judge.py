"""Which samples are spikes, and where the process jumped.

Each measurement is sound, a spike, or follows a push or a step. Histories of such labels fall into 16 classes, by which
of the last two measurements were spikes and by the latest jump. Each class has a Kalman filter that follows its
likeliest history. The probabilities of all histories are summed, and a sample's label is read `_LAG` measurements
later. Gaps leave the classes as they are, so the samples after a gap still speak on those before it.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import product
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, Int

from jaxmhe.arguments.checks import Numbers
from jaxmhe.cleaning import process
from jaxmhe.cleaning.process import MAX_VARIANCE, LogSamples, ShockModel
from jaxmhe.engine import trees
from jaxmhe.kalman.kernel import Belief
from jaxmhe.screening.marks import USUAL_BURST, Marks, Series

_SOUND, _PUSH, _STEP, _SPIKE = range(4)

_LAG = 12
_RECENT = 7  # measurements for which a jump keeps its history apart, since it may yet prove to be a burst
_AFTERSHOCK_RATE = 0.25  # of a push just after a jump, since an upset seldom ends with its first sample
_UNDONE_WITHIN = 0.3  # a jump that is soon undone, but for this share of it, is a burst
_UNCONFIRMED_ODDS = 0.05  # of a jump before a gap or near the log's ends, where too few samples can bear it out
_IMPOSSIBLE = -1e30  # a log-probability that, unlike −∞, can be subtracted from itself

_PIECE = 512  # samples in one compiled call, whatever the log's length
_PADDING = LogSamples(y=np.nan, forcing=0.0, forcing_variance=0.0, noise_variance=1.0)


class FaultPrior(NamedTuple):
    """How often faults start, and the scales of their Cauchy distributions, in σ."""

    spike_rate: float
    push_rate: float
    step_rate: float
    burst_rate: float  #: of a spike straight after a spike
    repeat_share: float  #: of such spikes, those that are as large as the last
    spike_size: float
    jump_size: float


class LabelProbabilities(NamedTuple):
    push: Series
    step: Series
    spike: Series

    @property
    def jump(self) -> Series:
        """Of a push or a step."""
        return np.minimum(self.push + self.step, 1)

    @property
    def is_spike(self) -> Marks:
        return self.spike > 0.5

    @property
    def is_jump(self) -> Marks:
        return self.jump > 0.5


class _HistoryClass(NamedTuple):
    after_spike: bool  #: whether the measurement before the last was a spike
    last_label: int
    recent_jump: int  #: `_PUSH` or `_STEP`, or `_SOUND` for none

    def followed_by(self, label: int, jump_is_recent: bool) -> "_HistoryClass":
        after_spike = self.last_label == _SPIKE
        if label in (_PUSH, _STEP):
            return _HistoryClass(after_spike, label, label)
        return _HistoryClass(after_spike, label, self.recent_jump if jump_is_recent else _SOUND)


_CLASSES = [
    *(
        _HistoryClass(after_spike, label, jump)
        for jump, after_spike, label in product((_SOUND, _PUSH, _STEP), (False, True), (_SOUND, _SPIKE))
    ),
    *(_HistoryClass(after_spike, jump, jump) for jump, after_spike in product((_PUSH, _STEP), (False, True))),
]
_LAST_LABEL = np.array([history.last_label for history in _CLASSES])
_HAS_JUMP = np.array([history.recent_jump != _SOUND for history in _CLASSES])


def _transitions(jump_is_recent: bool) -> Bool[np.ndarray, "old new"]:
    """Whether one more label can take a history from each class to each."""
    return np.array([[old.followed_by(new.last_label, jump_is_recent) == new for new in _CLASSES] for old in _CLASSES])


class _Histories(NamedTuple):
    """The likeliest history of each class, and the probability of the whole class."""

    belief: Belief
    log_probability: Float[Numbers, " class"]
    burst_length: Float[Numbers, " class"]  #: how many spikes end the history
    fault_size: Float[Numbers, " class"]  #: of the last fault
    jump_age: Float[Numbers, " class"]  #: measurements since the latest jump
    past_labels: Float[Numbers, "lag 3 class"]  #: the probabilities of a push, a step and a spike, given the class


def judge(model: ShockModel, prior: FaultPrior, samples: LogSamples) -> LabelProbabilities:
    """The probability of each label at each sample, given the measurements up to `_LAG` later. A gap has none."""
    length = len(samples.y)
    observed = ~np.isnan(samples.y)
    rows = np.stack([*samples, _jump_odds(observed, prior)], 1)  # one array is quicker to scan than five
    rows = np.concatenate([rows, np.tile([*_PADDING, 1], (-length % _PIECE, 1))])
    prior = FaultPrior(*np.array(prior, float))  # of one type, so that all logs share one program

    histories = _initial_histories(model)
    pieces = []
    for piece in rows.reshape(-1, _PIECE, rows.shape[1]):
        histories, lagged = _judge_piece(model, prior, histories, piece)
        pieces.append(lagged)
    settled = np.concatenate(pieces)[:length][observed]
    unsettled = np.asarray(histories.past_labels) @ np.exp(np.asarray(histories.log_probability))

    probabilities = np.zeros((length, 3))
    probabilities[observed] = np.concatenate([settled, unsettled])[_LAG:]
    return LabelProbabilities(*np.clip(probabilities.T, 0, 1))


def _jump_odds(observed: Marks, prior: FaultPrior) -> Series:
    """The factor on the prior's rates of jumps, at each sample."""
    next_is_observed = np.append(observed[1:], False)
    odds = np.where(next_is_observed, 1, _UNCONFIRMED_ODDS)
    measurements = np.flatnonzero(observed)
    odds[measurements[: USUAL_BURST + 1]] = _UNCONFIRMED_ODDS
    odds[measurements[-USUAL_BURST:]] = _UNCONFIRMED_ODDS
    odds[measurements[0]] = _AFTERSHOCK_RATE / (prior.push_rate + prior.step_rate)  # a log may start in mid-upset
    return odds


def _initial_histories(model: ShockModel) -> _Histories:
    """Only the first class, which has no faults, is possible."""
    count = len(_CLASSES)
    return _Histories(
        belief=jax.tree.map(lambda array: np.tile(array[..., None], count), model.initial),
        log_probability=np.where(np.arange(count) == 0, 0, _IMPOSSIBLE),
        burst_length=np.zeros(count),
        fault_size=np.zeros(count),
        jump_age=np.zeros(count),
        past_labels=np.zeros((_LAG, 3, count)),
    )


@trees.compiled
def _judge_piece(
    model: ShockModel, prior: FaultPrior, histories: _Histories, rows: Float[Array, "time 5"]
) -> tuple[_Histories, Float[Array, "time 3"]]:
    def step(histories: _Histories, row: Float[Array, " 5"]) -> tuple[_Histories, Float[Array, " 3"]]:
        *fields, jump_odds = row
        return _extend(model, prior, histories, LogSamples(*fields), jump_odds)

    return jax.lax.scan(step, histories, rows)


def _extend(
    model: ShockModel, prior: FaultPrior, old: _Histories, sample: LogSamples, jump_odds: Array
) -> tuple[_Histories, Float[Array, " 3"]]:
    """Extend the histories by one sample. Also returns the label probabilities of the measurement `_LAG` before."""
    observed = ~jnp.isnan(sample.y)
    belief = _in_each_class(lambda belief: process.predict(model, belief, sample))(old.belief)
    innovation = jnp.where(observed, sample.y - belief.mean[0], 0)
    variance = jnp.maximum(belief.covariance[0, 0], 0) + sample.noise_variance
    log_densities = _label_log_densities(model, prior, old, innovation, variance, jump_odds)
    log_probability, origins, likeliest_origin = _merge(old, log_densities)

    # Each class carries on from its likeliest origin, or in a gap from itself.
    parent = jnp.where(observed, likeliest_origin, np.arange(len(_CLASSES)))
    belief = jax.tree.map(lambda array: array[..., parent], belief)
    innovation = innovation[parent]
    belief = _update_by_label(model, prior, belief, sample, innovation, variance[parent])

    past_labels = old.past_labels @ origins
    newest_label = np.array([label == _LAST_LABEL for label in (_PUSH, _STEP, _SPIKE)], float)
    extended = _Histories(
        belief=belief,
        log_probability=log_probability,
        burst_length=jnp.where(_LAST_LABEL == _SPIKE, old.burst_length[parent] + 1, 0),
        fault_size=jnp.where(_LAST_LABEL == _SOUND, old.fault_size[parent], innovation),
        jump_age=jnp.where(np.isin(_LAST_LABEL, (_PUSH, _STEP)), 0, old.jump_age[parent] + 1),
        past_labels=jnp.concatenate([past_labels[1:], newest_label[None]]),
    )
    in_gap = old._replace(belief=belief)
    new = jax.tree.map(lambda if_observed, if_not: jnp.where(observed, if_observed, if_not), extended, in_gap)
    return new, (past_labels[0] * jnp.exp(log_probability)[None]).sum(1)


def _merge(
    old: _Histories, log_densities: Float[Array, "old 4"]
) -> tuple[Float[Array, " new"], Float[Array, "old new"], Int[Array, " new"]]:
    """Sum the extended histories into their new classes.

    Returns:
        Each new class's log-probability, the probability of each old class given it, and the likeliest of those.
    """
    possible = jnp.where(old.jump_age[:, None] < _RECENT, _transitions(True), _transitions(False))
    log_joint = old.log_probability[:, None] + jnp.maximum(log_densities[:, _LAST_LABEL], _IMPOSSIBLE)
    log_joint = jnp.where(possible, log_joint, 2 * _IMPOSSIBLE)
    largest = log_joint.max(0)
    weights = jnp.exp(log_joint - largest[None])
    total = weights.sum(0)
    log_probability = largest + jnp.log(total)
    log_probability = jnp.maximum(log_probability - jax.nn.logsumexp(log_probability), _IMPOSSIBLE)
    return log_probability, weights / total[None], log_joint.argmax(0)


def _update_by_label(
    model: ShockModel, prior: FaultPrior, belief: Belief, sample: LogSamples, innovation: Array, variance: Array
) -> Belief:
    """Update each class's filter as its last label says: a jump adds a large shock, and a spike is a gap."""
    observed = ~jnp.isnan(sample.y)
    jump_variance = jnp.where(observed, jnp.clip(innovation**2, prior.jump_size**2, MAX_VARIANCE), 0)
    noise = process.equivalent_variance(model, sample, innovation, variance, observed & (_LAST_LABEL == _SOUND))
    push = jnp.where(_LAST_LABEL == _PUSH, jump_variance, 0)
    step = jnp.where(_LAST_LABEL == _STEP, jump_variance, 0)
    belief = _in_each_class(partial(process.add_process_noise, model))(belief, noise, push, step)
    return _in_each_class(process.update)(belief, innovation, observed & (_LAST_LABEL != _SPIKE))


def _in_each_class(kalman_step: Callable[..., Belief]) -> Callable[..., Belief]:
    """Map a step over the classes, which are the last axis."""
    return jax.vmap(kalman_step, in_axes=-1, out_axes=-1)


def _label_log_densities(
    model: ShockModel, prior: FaultPrior, old: _Histories, innovation: Array, variance: Array, jump_odds: Array
) -> Float[Array, "class 4"]:
    """The joint log-density of each label and this innovation, given each class."""
    in_burst = _LAST_LABEL == _SPIKE
    # Bursts that are longer than usual are ever less likely, or a true pulse would pass for one.
    burst_rate = prior.burst_rate * jnp.minimum(USUAL_BURST / (old.burst_length + 0.5), 1) ** 4
    spike_rate = jnp.where(in_burst, jnp.maximum(burst_rate, prior.spike_rate), prior.spike_rate)
    repeat_share = jnp.where(in_burst, prior.repeat_share, 0)
    push_rate = jnp.where(_HAS_JUMP & (old.jump_age < 2), _AFTERSHOCK_RATE, prior.push_rate)

    sound_rate = (1 - spike_rate) * (1 - push_rate - prior.step_rate)
    sound = jnp.log(sound_rate) + t_log_density(innovation, variance, model.nu)

    cancels = jnp.abs(innovation + old.fault_size) < _UNDONE_WITHIN * jnp.abs(old.fault_size)
    undoes_jump = _HAS_JUMP & (old.jump_age < USUAL_BURST) & cancels
    jump_factor = jnp.where(undoes_jump, 0, (1 - spike_rate) * jump_odds)
    jump = jnp.log(jump_factor) + t_log_density(innovation, variance + prior.jump_size**2, 1.0)
    push = jump + jnp.log(push_rate)
    step = jump + jnp.log(prior.step_rate)

    new_size = t_log_density(innovation, variance + prior.spike_size**2, 1.0)
    same_size = t_log_density(innovation - old.fault_size, variance, model.nu)
    spike = jnp.logaddexp(
        jnp.log(spike_rate * (1 - repeat_share)) + new_size,
        jnp.log(spike_rate * repeat_share) + same_size,
    )
    return jnp.stack([sound, push, step, spike], -1)


def t_log_density(error: Numbers, squared_scale: Numbers, nu: Numbers, xp: ModuleType = jnp) -> Numbers:
    """Student's log-density, with a scale for each error, in JAX or in NumPy. With ν = 1 it is Cauchy's."""
    log_gamma = gammaln if xp is jnp else math.lgamma
    log_peak = log_gamma((nu + 1) / 2) - log_gamma(nu / 2) - xp.log(np.pi * nu * squared_scale) / 2
    return log_peak - (nu + 1) / 2 * xp.log1p(error**2 / (nu * squared_scale))
