"""How wide an interval over a gap must be, found by hiding sound samples and filling them in."""

import numpy as np
from scipy.special import ndtri

from jaxmhe.cleaning.process import Samples
from jaxmhe.cleaning.rounds import Findings
from jaxmhe.cleaning.smoother import smooth
from jaxmhe.learning.screening import hiding, runs

_MOST_SAMPLES, _TRIED = 20_000, 3000
_HIDDEN = 0.15  # of the samples, in one trial


def width(found: Findings, level: float) -> float:
    """In the smoother's standard deviations. The trial gaps are as long as the log's own."""
    lengths, normal = np.diff(runs(np.isnan(found.samples.y)))[:, 0], float(ndtri((1 + level) / 2))
    if not len(lengths):
        return normal
    seen = np.cumsum(~np.isnan(found.samples.y))
    stop = int(np.searchsorted(seen, _MOST_SAMPLES)) + 1
    samples, random, scores = Samples(*(part[:stop] for part in found.samples)), np.random.default_rng(0), []
    time = len(samples.y)
    lengths = np.minimum(lengths, max(time // 20, 1))
    for _ in range(int(np.clip(_TRIED / (_HIDDEN * time), 1, 30))):
        count = int(_HIDDEN * time / lengths.mean()) + 1
        starts, edges = random.integers(time, size=count), np.zeros(2 * time + 1)
        np.add.at(edges, np.r_[starts, starts + random.choice(lengths, count)], np.repeat([1, -1], count))
        hidden = (edges.cumsum()[:time] > 0) & ~np.isnan(samples.y)
        variance = np.where(hidden, found.noise.scale[:stop] ** 2, samples.variance)
        filled = smooth(
            found.process, samples._replace(y=hiding(samples.y, hidden), variance=variance), found.jumps[:, :stop]
        )
        scores.append(np.abs(filled.mean - samples.y)[hidden] / np.sqrt(np.maximum(filled.variance[hidden], 1e-12)))
    # Beyond what so many samples can show, the normal distribution carries the tail on.
    shown = min(level, 1 - 2 / max(min(seen[-1], _TRIED), 4))
    scores = np.concatenate(scores)
    return float(np.quantile(scores, shown) * normal / ndtri((1 + shown) / 2)) if len(scores) > 20 else normal
