"""A series with gaps, marks on its samples, and running statistics."""

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.lib.stride_tricks import sliding_window_view

Series = Float[np.ndarray, " time"]
Marks = Bool[np.ndarray, " time"]

FEWEST = 20  # measurements; fewer cannot show what is usual
USUAL_BURST = 3  # samples; a departure that lasts longer is a stay
UNLIMITED = (-np.inf, np.inf)
_CHUNK = 2**15  # windows that are sorted at once, which bounds the memory


def runs(marked: Marks) -> Int[np.ndarray, "run 2"]:
    """The start and stop of each run of marks."""
    edges = np.diff(marked, prepend=False, append=False)
    return np.flatnonzero(edges).reshape(-1, 2)


def run_lengths(marked: Marks) -> Int[np.ndarray, " run"]:
    """The length of each run of marks."""
    return np.diff(runs(marked))[:, 0]


def own_run_length(marked: Marks) -> Int[np.ndarray, " time"]:
    """For each marked sample the length of its run, and 0 for the others."""
    lengths = run_lengths(marked)
    own = np.zeros(len(marked), int)
    own[marked] = np.repeat(lengths, lengths)
    return own


def hiding(y: Series, marked: Marks) -> Series:
    """`y` with gaps at the marks."""
    return np.where(marked, np.nan, y)


def measurements(y: Series) -> Float[np.ndarray, " measured"]:
    """`y` without its gaps."""
    return y[~np.isnan(y)]


def squarable(y: Series) -> Series:
    """`y` with any value such as 1e308 drawn in, so that no square overflows."""
    return np.clip(y, np.float64(-1e150), np.float64(1e150))


def interpolated(y: Series) -> Series:
    """`y` with straight lines across its gaps."""
    observed = np.flatnonzero(~np.isnan(y))
    return np.interp(np.arange(len(y)), observed, y[observed])


def neighbours(y: Series) -> tuple[Series, Series]:
    """The nearest measurement before each sample, and the nearest after it. They are NaN where there is none."""
    observed = np.flatnonzero(~np.isnan(y))
    values = np.r_[np.nan, y[observed], np.nan]
    time = np.arange(len(y))
    return values[np.searchsorted(observed, time)], values[np.searchsorted(observed, time, "right") + 1]


def running_quantile(values: Series, half_width: int, level: float) -> Series:
    """The quantile of the window that is centred on each value. The ends are reflected."""
    windows = sliding_window_view(np.pad(values, half_width, "reflect"), 2 * half_width + 1)
    rank = round(2 * half_width * level)
    quantiles = np.empty_like(values)
    for start in range(0, len(values), _CHUNK):
        chunk = slice(start, start + _CHUNK)
        quantiles[chunk] = np.partition(windows[chunk], rank)[:, rank]
    return quantiles


def without_bursts(values: Series) -> Series:
    """The running median that no burst of the usual length can move."""
    return running_quantile(values, USUAL_BURST, 0.5)
