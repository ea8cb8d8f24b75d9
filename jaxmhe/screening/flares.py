"""Flares: stretches in which a log is far rougher than elsewhere, as when a machine shakes or traffic is heavy."""

import numpy as np

from jaxmhe.screening.marks import USUAL_BURST, Series, measurements, running_quantile

_REACH = 6  # steps on each side of a suspect
_LARGE_SHARE = 1 / 6  # of the suspect's size; a step of more is large
_MIN_LARGE_STEPS = 5  # within reach; the suspect itself makes two, and so does each other spike
_MIN_CLUSTERING = 0.2  # the correlation between large steps that are too far apart to belong to one burst


class Flares:
    """The rough stretches of a log. A change that was no `surprise`, as in a fast but steady swing, is not rough."""

    def __init__(self, y: Series, surprise: Series) -> None:
        self._observed = np.flatnonzero(~np.isnan(y))
        steps = np.diff(measurements(y))
        slope = running_quantile(steps, _REACH // 2, 0.5)
        at_either_end = np.maximum(surprise[self._observed[1:]], surprise[self._observed[:-1]])
        self._roughness = np.minimum(np.abs(steps - slope), 2 * at_either_end)
        self._usual = float(np.median(self._roughness))
        self._clusters: dict[int, bool] = {}

    def surround(self, sample: int, size: float) -> bool:
        """Whether a departure of this size lies among many like it, in a log where those gather by habit."""
        grade = round(2 * np.log2(max(_LARGE_SHARE * size, 2 * self._usual)))
        threshold = 2 ** (grade / 2)
        place = int(np.searchsorted(self._observed, sample))
        if np.sum(self._roughness[max(place - _REACH, 0) : place + _REACH] > threshold) < _MIN_LARGE_STEPS:
            return False
        if grade not in self._clusters:
            self._clusters[grade] = self._clustering(threshold) > _MIN_CLUSTERING
        return self._clusters[grade]

    def _clustering(self, threshold: float) -> float:
        is_large = self._roughness > threshold
        centred = is_large - is_large.mean()
        lag = USUAL_BURST + 1
        return float(centred[lag:] @ centred[:-lag] / max(centred @ centred, 1))
