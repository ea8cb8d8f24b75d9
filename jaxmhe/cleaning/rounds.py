"""One round of cleaning with a given model: gauge the noise, judge the samples, and fill in what is not trusted."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import stdtrit

from jaxmhe.cleaning.judge import Faults, Verdict, judge, log_t
from jaxmhe.cleaning.process import Frame, Process, Samples
from jaxmhe.cleaning.screening import Marks, Series, hiding
from jaxmhe.cleaning.smoother import Smoothed, smooth

_NEARBY = 16  # measurements on each side that show the noise's local scale
import os
TOL=float(os.environ.get('TOL',2))
_NUS = (200.0, 20.0, 10.0, 6.0, 4.0, 3.0, 2.0)
_QUIETEST, _LEAST_STEP, LEAST_JUMP, _ENOUGH = 0.2, 0.3, 8, 20000
_CHANCE = 1.3  # how far that scale can exceed σ by chance
_LEAST_FAULT = 4.0  # in σ; smaller faults are the noise's own tail
_LEAST_SPIKE = 3.0  # in standard deviations of the value that would replace it
_FLICKER = 1.6  # in steps of a coarse sensor


class Findings(NamedTuple):
    """All in the frame's units."""

    process: Process
    verdict: Verdict
    faults: Faults
    samples: Samples  #: with spikes as gaps, and the noise's local scale
    jumps: Float[np.ndarray, "2 time"]  #: the variances of the pushes and steps
    smoothed: Smoothed


def first_faults(frame: Frame, suspects: Marks) -> Faults:
    size = max(float(np.nanstd(hiding(frame.samples.y, suspects))), _LEAST_FAULT)
    return Faults(max(min(suspects.mean() / 2, 0.2), 0.002), 0.002, 0.002, 0.3, size, max(size / 3, _LEAST_FAULT))


def examine(frame: Frame, suspects: Marks, faults: Faults, quantum: float, turns: int) -> Findings:
    """Each turn learns the noise and the faults from the verdict of the last (expectation-maximisation)."""
    process, samples, quantum = frame.process, frame.samples, quantum / frame.sigma
    kept = samples._replace(y=hiding(samples.y, suspects))
    smoothed = smooth(process, kept, np.zeros((2, len(suspects))))
    largest, first = max(np.nanmax(kept.y) - np.nanmin(kept.y), _LEAST_FAULT), True
    while True:
        scale, nu = _noise(kept, smoothed, _LEAST_STEP * quantum, first)
        process, samples, first = process._replace(nu=np.float64(nu)), samples._replace(variance=scale**2), False
        verdict = judge(process, faults, samples)
        while True:
            spike = verdict.spike > 0.5
            kept = samples._replace(y=hiding(samples.y, spike))
            smoothed = smooth(process, kept, _jump_variances(verdict, np.isnan(kept.y), largest))
            size = np.abs(samples.y - smoothed.mean)
            slight = spike & (size < np.maximum(_LEAST_SPIKE * np.minimum(smoothed.variance**0.5, scale), _FLICKER * quantum))
            if not slight.any():
                break
            verdict = verdict._replace(spike=np.where(slight, 0, verdict.spike))
        faults = _learned(verdict, ~np.isnan(samples.y), size, np.abs(smoothed.error), faults, largest)
        if not (turns := turns - 1):
            jumps = _jump_variances(verdict, np.isnan(kept.y), 2 * np.abs(smoothed.error))
            return Findings(process, verdict, faults, kept, jumps, smooth(process, kept, jumps))


def _noise(samples: Samples, smoothed: Smoothed, least: float, light: bool) -> tuple[Series, float]:
    """The noise's scale at each sample, and its ν about that scale. Where the model fails, the scale is large."""
    where = np.flatnonzero(~np.isnan(samples.y))
    errors = np.abs(smoothed.error[where]) / np.sqrt(1 + smoothed.known[where] / samples.variance[where])
    width, usual = min(2 * _NEARBY + 1, len(where)), max(np.quantile(errors, 0.75), 1e-3)
    nearby = np.quantile(np.lib.stride_tricks.sliding_window_view(errors, width)[::4], 0.75, axis=1) / usual
    nearby = np.maximum(nearby, _QUIETEST)
    nearby = usual * nearby / np.clip(nearby, 1 / _CHANCE, _CHANCE)
    scale = np.interp(np.arange(len(samples.y)), where[width // 2 :: 4][: len(nearby)], nearby)
    scores = errors / np.maximum(scale[where], least)
    scores, nus = scores[scores < LEAST_JUMP][:_ENOUGH], np.array(_NUS)
    quantiles = stdtrit(nus, 0.875)
    fits = [(log_t(scores, q**-2, nu, np)).sum() for nu, q in zip(nus, quantiles, strict=True)]
    best = 0 if light else np.argmax(np.array(fits) >= max(fits) - TOL)
    return np.maximum(scale / quantiles[best], least), nus[best]


def _jump_variances(verdict: Verdict, missing: Marks, size: Series | float) -> Float[np.ndarray, "2 time"]:
    """A jump that shows after a gap may have come at any time in it."""
    jumped = verdict.push + verdict.step > 0.5
    at_end = size**2 * np.stack([jumped & (verdict.push > verdict.step), jumped & (verdict.push <= verdict.step)])
    index = np.arange(len(missing))
    end = np.minimum.accumulate(np.where(missing, index[-1], index)[::-1])[::-1]
    return at_end[:, end] / np.bincount(end)[end]


def _learned(verdict: Verdict, seen: Marks, sizes: Series, errors: Series, old: Faults, largest: float) -> Faults:
    """Each count has a little added, so that no kind of fault is ruled out."""
    spike, count = verdict.spike[seen], seen.sum() + 100
    going_on = np.minimum(spike[1:], spike[:-1]).sum()

    def typical(values: Series, before: float) -> float:
        return float(np.clip(np.median(np.append(values, before)), _LEAST_FAULT, largest))

    return Faults(
        min((spike.sum() - going_on + 0.5) / count, 0.4),
        min((verdict.push.sum() + 0.25) / count, 0.1),
        min((verdict.step.sum() + 0.25) / count, 0.1),
        min((going_on + 0.6) / (spike.sum() + 2), 0.8),
        typical(sizes[verdict.spike > 0.5], old.spike_size),
        typical(errors[verdict.push + verdict.step > 0.5], old.jump_size),
    )
