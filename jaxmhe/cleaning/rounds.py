"""One round of cleaning with a given model: gauge the noise, judge the samples, and fill in what is not trusted."""

from typing import NamedTuple

import numpy as np

from jaxmhe.cleaning.judge import FaultPrior, LabelProbabilities, judge
from jaxmhe.cleaning.noise import PLAIN_JUMP, LocalNoise, local_noise
from jaxmhe.cleaning.process import LogSamples, NormalisedLog, ShockModel
from jaxmhe.cleaning.smoother import JumpVariances, SmoothedOutput, smooth
from jaxmhe.screening.leaps import isolated_bursts, plain_steps
from jaxmhe.screening.marks import (
    USUAL_BURST,
    Marks,
    Series,
    hiding,
    interpolated,
    measurements,
    neighbours,
    own_run_length,
    runs,
)
from jaxmhe.screening.resolution import FLICKER

_MIN_FAULT_SIZE = 4.0  # the least typical size of a fault, in σ; smaller ones are the noise's own tail
_MIN_SPIKE = 3.0  # in standard deviations of the value that would replace it
_NEGLIGIBLE = 0.2  # of the log's standard deviation
_CLEAR_SPIKE = 6.0  # in σ; a spike that is negligible must be so large


class Assessment(NamedTuple):
    """What a round learned about a log, in the units of its `NormalisedLog`."""

    model: ShockModel
    noise: LocalNoise
    labels: LabelProbabilities
    fault_prior: FaultPrior
    kept: LogSamples  #: with spikes as gaps
    jump_variances: JumpVariances
    smoothed: SmoothedOutput


def initial_fault_prior(log: NormalisedLog, suspects: Marks) -> FaultPrior:
    """A guess from the suspected spikes, and from the range that the log moves in."""
    size = max(float(np.nanstd(hiding(log.samples.y, suspects))), _MIN_FAULT_SIZE)
    return FaultPrior(
        spike_rate=float(np.clip(suspects.mean() / 2, 0.02, 0.2)),
        push_rate=0.002,
        step_rate=0.002,
        burst_rate=0.5,
        repeat_share=0.7,
        spike_size=size,
        jump_size=max(size / 3, _MIN_FAULT_SIZE),
    )


def typical_error(log: NormalisedLog, suspects: Marks) -> float:
    """The upper quartile of the model's one-step errors, in the user's units, where the log is not at rest."""
    kept = log.samples.with_gaps(suspects)
    errors = measurements(hiding(kept.y - _first_pass(log.model, kept).prediction, log.resting))
    return log.sigma * float(np.quantile(np.abs(errors), 0.75)) if len(errors) else np.inf


def _first_pass(model: ShockModel, kept: LogSamples) -> SmoothedOutput:
    """Smooth with only the steps that need no model to be seen."""
    jumps = JumpVariances(push=np.zeros(len(kept.y)), step=plain_steps(kept.y) ** 2)
    return smooth(model, kept, jumps.spread_over(np.isnan(kept.y)))


def assess(
    log: NormalisedLog, suspects: Marks, fault_prior: FaultPrior, iterations: int, sensitivity: float
) -> Assessment:
    """Expectation-maximisation: each iteration learns the noise and the faults from the labels of the last."""
    model = log.model
    samples = log.samples
    kept = samples.with_gaps(suspects)
    smoothed = first_pass = _first_pass(model, kept)
    largest_fault = max(np.nanmax(kept.y) - np.nanmin(kept.y), _MIN_FAULT_SIZE)
    keenness = max(sensitivity, 1) ** (1 / 3)  # by which a spike may be smaller than usual
    is_burst = isolated_bursts(samples.y)
    before, after = neighbours(hiding(samples.y, is_burst))
    interrupts_a_rest = np.r_[False, log.resting[:-1]] & (before == after)

    earlier_spikes = suspects
    iteration = 0
    while True:
        iteration += 1
        is_last = iteration == iterations
        noise = local_noise(log, kept, smoothed, light_tails=iteration == 1 and not is_last)
        model = model._replace(nu=np.float64(noise.nu))
        samples = samples._replace(noise_variance=noise.widened_scale**2)
        as_judged = samples._replace(noise_variance=samples.noise_variance / keenness**2)
        is_surprise = interrupts_a_rest | _is_far_off(samples.y, first_pass, noise)
        labels = _with_plain_bursts(judge(model, fault_prior, as_judged), is_burst, is_surprise)
        for _ in range(2):
            leftovers = _leftover_bursts(samples.y, labels.is_spike)
            if not leftovers.any():
                break
            labels = _with_plain_bursts(labels, leftovers, labels.is_jump | is_surprise)

        for _ in range(2):  # restoring one sample can clear its neighbour
            kept = samples.with_gaps(labels.is_spike)
            smoothed = smooth(model, kept, _jump_variances(labels, np.isnan(kept.y), largest_fault))
            restored = _unconvincing_spikes(samples, labels.is_spike, smoothed, log.resolution, keenness)
            if not restored.any():
                break
            labels = labels._replace(spike=np.where(restored, 0, labels.spike))

        fault_prior = _updated_fault_prior(fault_prior, labels, samples.y, smoothed, largest_fault)
        if is_last or (iteration > 1 and (labels.is_spike == earlier_spikes).all()):
            break
        earlier_spikes = labels.is_spike

    kept = _samples_for_filling(samples, labels, noise, smoothed)
    jump_variances = _jump_variances(labels, np.isnan(kept.y), 2 * (smoothed.mean - smoothed.prediction))
    return Assessment(model, noise, labels, fault_prior, kept, jump_variances, smooth(model, kept, jump_variances))


def _samples_for_filling(
    samples: LogSamples, labels: LabelProbabilities, noise: LocalNoise, smoothed: SmoothedOutput
) -> LogSamples:
    """The samples without their spikes. For filling, one gets the widened noise only if the model did fail there."""
    expected_error = np.sqrt(noise.scale**2 + smoothed.prediction_variance)
    model_failed = np.abs(samples.y - smoothed.prediction) > _MIN_SPIKE * expected_error
    scale = np.where(model_failed & ~labels.is_spike, noise.widened_scale, noise.scale)
    return samples.with_gaps(labels.is_spike)._replace(noise_variance=scale**2)


def _is_far_off(y: Series, smoothed: SmoothedOutput, noise: LocalNoise) -> Marks:
    """Mark the readings that are far from what the earlier ones foretell, or if they were left out, all others."""
    from_earlier = np.abs(y - smoothed.prediction) / np.sqrt(noise.scale**2 + smoothed.prediction_variance)
    from_others = np.abs(y - smoothed.mean) / np.sqrt(np.maximum(noise.scale**2, smoothed.variance))
    return np.maximum(from_earlier, from_others) > PLAIN_JUMP


def _leftover_bursts(y: Series, is_spike: Marks) -> Marks:
    """Mark the bursts that touch known spikes and are isolated without those. A chain of bursts looks like a pulse.

    Where the spikes all go one way they may be the tops of true pulses, and nothing is marked.
    """
    sound = hiding(y, is_spike)
    if not is_spike.any() or np.isnan(sound).all() or not 0.2 < (y > interpolated(sound))[is_spike].mean() < 0.8:
        return np.zeros(len(y), bool)
    marked = isolated_bursts(sound)
    for start, stop in runs(marked):
        marked[start:stop] = is_spike[max(start - 1, 0) : stop + 1].any()
    return marked


def _with_plain_bursts(labels: LabelProbabilities, is_burst: Marks, is_surprise: Marks) -> LabelProbabilities:
    """Relabel the isolated bursts that came as a surprise. Beside a true jump, they are easily taken for more jumps."""
    is_new = np.zeros(len(is_burst), bool)
    for start, stop in runs(is_burst):
        is_new[start:stop] = is_surprise[start]
    is_new &= ~labels.is_spike
    # Any jump that the burst hid shows at the next reading.
    after = np.roll(is_new, 1) & ~is_new & ~labels.is_spike
    return LabelProbabilities(
        push=np.where(is_new | after, 0, labels.push),
        step=np.where(is_new, 0, np.where(after, labels.jump, labels.step)),
        spike=np.where(is_new, 1, labels.spike),
    )


def _unconvincing_spikes(
    samples: LogSamples, is_spike: Marks, smoothed: SmoothedOutput, resolution: float, keenness: float
) -> Marks:
    """Mark the spikes that are too near their replacements to be worth replacing, or that fit in better than those."""
    # The samples of a burst share the burden of proof.
    burst_length = np.clip(own_run_length(is_spike), 1, USUAL_BURST)
    significant = _MIN_SPIKE * np.sqrt(np.minimum(smoothed.variance, samples.noise_variance) / burst_length)
    material = np.minimum(_NEGLIGIBLE * smoothed.mean.std(), _CLEAR_SPIKE * np.sqrt(samples.noise_variance))
    threshold = np.maximum(np.maximum(significant, material) / keenness, FLICKER * resolution)
    is_near = np.abs(samples.y - smoothed.mean) < threshold
    return is_spike & (is_near | _fits_neighbours_better(samples.y, is_spike, smoothed.mean))


def _fits_neighbours_better(y: Series, is_spike: Marks, replacement: Series) -> Marks:
    """Mark where a measurement follows its sound neighbours better than its replacement does: the model failed."""
    sound = np.flatnonzero(~is_spike & ~np.isnan(y))
    place = np.searchsorted(sound, np.arange(len(y)))
    before = sound[np.maximum(place - 1, 0)]
    after = sound[np.minimum(place, len(sound) - 1)]
    low = np.minimum(y[before], y[after])
    high = np.maximum(y[before], y[after])

    def overshoot(values: Series) -> Series:
        return np.abs(values - np.clip(values, low, high))

    is_single = after - before <= 2
    return is_single & (overshoot(replacement) > 2 * overshoot(y) + np.abs(y - replacement) / 3)


def _jump_variances(labels: LabelProbabilities, missing: Marks, size: Series | float) -> JumpVariances:
    """Give each jump the variance `size`²."""
    variance = np.where(labels.is_jump, size**2, 0)
    is_push = labels.push > labels.step
    return JumpVariances(np.where(is_push, variance, 0), np.where(is_push, 0, variance)).spread_over(missing)


def _updated_fault_prior(
    old: FaultPrior, labels: LabelProbabilities, y: Series, smoothed: SmoothedOutput, largest_fault: float
) -> FaultPrior:
    """Estimate the rates and sizes from the labels. Each count has a little added, so a short log rules nothing out."""
    spike_probability = labels.spike[~np.isnan(y)]
    measurements = len(spike_probability) + 100
    spikes = spike_probability.sum()
    spikes_after_spikes = np.minimum(spike_probability[1:], spike_probability[:-1]).sum()

    spike_sizes = y - smoothed.mean
    jump_sizes = y - smoothed.prediction
    in_burst = labels.is_spike[1:] & labels.is_spike[:-1]
    repeats = np.abs(np.diff(spike_sizes)[in_burst]) < 2 + 0.1 * np.abs(spike_sizes[1:][in_burst])

    def typical(sizes: Series, old_size: float) -> float:
        median = np.median(np.append(np.abs(sizes), old_size))
        return float(np.clip(median, _MIN_FAULT_SIZE, largest_fault))

    return FaultPrior(
        spike_rate=min((spikes - spikes_after_spikes + 1) / measurements, 0.4),
        push_rate=min((labels.push.sum() + 0.25) / measurements, 0.1),
        step_rate=min((labels.step.sum() + 0.25) / measurements, 0.1),
        burst_rate=min((spikes_after_spikes + 2) / (spikes + 4), 0.8),
        repeat_share=min((repeats.sum() + 2.1) / (len(repeats) + 3), 0.9),
        spike_size=typical(spike_sizes[labels.is_spike], old.spike_size),
        jump_size=typical(jump_sizes[labels.is_jump], old.jump_size),
    )
