"""Rows that a logger writes between its samples, such as 'host connected'. They hold no measurement."""

import numpy as np
import pandas as pd

from jaxmhe.logs.timing.grid import JITTER, Stamped, distinct, intervals_of, usual_step
from jaxmhe.logs.timing.scale import Scale
from jaxmhe.logs.wording import counted


def without_events(stamped: Stamped, scale: Scale, step: float | None, notes: list[str]) -> Stamped:
    """Leave out the rows with no output that are off the grid."""
    if not (blank := stamped.blank).any() or len(measured := distinct(stamped.ticks[~blank])) < 3:
        return stamped
    return skipping(
        stamped, blank & _off_grid(stamped.ticks, blank, step or _step(stamped.ticks, measured, scale)), notes
    )


def tolerance(spans: np.ndarray) -> float:
    """How far from its place a sample may be, given the steps between measurements: the clock's own jitter."""
    return min(0.02 + (1.5 + 10 / len(spans)) * float(np.quantile(miss(spans), 0.9)), JITTER)


def skipping(stamped: Stamped, events: np.ndarray, notes: list[str]) -> Stamped:
    """The other rows. An input that an event sets passes to the next sample."""
    if not events.any():
        return stamped
    notes.append(
        f"Skipped {counted(int(events.sum()), 'row')} with no measurement between the samples, as events, from row "
        f"{stamped.rows[events][0]}."
    )
    samples = stamped.part(~events)
    passed = pd.DataFrame(stamped.values[events]).groupby(np.searchsorted(samples.ticks, stamped.ticks[events])).last()
    return samples._replace(values=pd.DataFrame(samples.values).fillna(passed).to_numpy())


def _step(ticks: np.ndarray, measured: np.ndarray, scale: Scale) -> float:
    """That of all rows if they are even, as where inputs are logged more often than the output."""
    ticks = distinct(ticks)
    step = usual_step(ticks, scale)
    misses = [np.mean(miss(intervals_of(some) / step) > JITTER) for some in (ticks, measured)]
    return step if max(misses) <= 0.1 else usual_step(measured, scale)


def _off_grid(ticks: np.ndarray, blank: np.ndarray, step: float) -> np.ndarray:
    """A sample is a whole number of steps from a neighbour or a measurement, and has its place to itself."""
    at = np.r_[0, np.cumsum(intervals_of(ticks) / step)]
    marks = pd.Series(np.where(blank, np.nan, at))
    to_measured = np.abs([at - marks.ffill(), at - marks.bfill()])
    to_neighbours = np.abs([np.diff(at, prepend=np.nan), np.diff(at, append=np.nan)])
    allowed = tolerance(np.diff(distinct(at[~blank])))
    is_whole = np.fmin.reduce(miss(np.r_[to_measured, to_neighbours])) <= allowed
    is_placed = np.asarray(is_whole & (np.fmin.reduce(to_measured) >= 0.5))
    placed = np.flatnonzero(is_placed & blank)
    is_placed[placed[1:][np.diff(at[placed]) <= min(2 * allowed, 0.3)]] = False
    return ~is_placed


def miss(steps: np.ndarray) -> np.ndarray:
    """The distance from a whole number of at least 1."""
    return np.abs(steps - np.maximum(np.rint(steps), 1))
