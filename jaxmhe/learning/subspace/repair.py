"""Finding a record's spikes and filling its gaps, from both sides, by an autoregression.

The errors are linear in y, so the likeliest missing values solve a least-squares problem. A reading is a spike if the
errors shrink a lot by changing it, and about as much as by excusing its own sample, as for a true disturbance.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage, sparse
from scipy.sparse.linalg import splu

from jaxmhe.learning.subspace.autoregression import Autoregression, Products, Record
from jaxmhe.screening.marks import hiding, interpolated
from jaxmhe.screening.resolution import FLICKER, resolution

Readings = Float[np.ndarray, "time outputs"]
Marks = Bool[np.ndarray, "time outputs"]

_SPIKE = 5.0  # in standard deviations of a reading given all others
_NEARLY = 0.9  # if a spike explains this much of a disturbance, the two are alike
_MAX_SPIKE_SHARE = 0.25
_MAX_ROUNDS = 8  # of fitting
_MAX_SWEEPS = 12  # of judging, in a round
_SETTLED = 0.02  # the share by which a round changes the size of the errors


class Repaired(NamedTuple):
    products: Products  #: of the records, with their gaps and spikes filled
    records: list[Record]  #: with gaps for their spikes


def repair(records: Sequence[Record], most_lags: int, has_feedthrough: np.ndarray, finds_spikes: bool) -> Repaired:
    """Fit and repair in turns. The fills are random draws, since their means would make y look too predictable."""
    random = np.random.default_rng(0)
    whole = [record._replace(y=_bridged(record.y)) for record in records]
    sound = list(records)
    steps = np.array([resolution(y) for y in np.vstack([record.y for record in records]).T])
    last_size = np.inf
    for _ in range(_MAX_ROUNDS):
        products = _products(whole, sound, most_lags, has_feedthrough)
        model = Autoregression.of(products, products.best_lags())
        size = -np.log(np.diag(model.taps[0])).mean()
        if abs(size - last_size) < _SETTLED:
            break
        last_size = size
        if finds_spikes:
            sound = _without_spikes(model, records, sound, whole, steps)
        if not any(np.isnan(record.y).any() for record in sound):
            return Repaired(_products(sound, sound, most_lags, has_feedthrough), sound)
        whole = [_filled(model, record, random) for record in sound]
    return Repaired(_products(whole, sound, most_lags, has_feedthrough), sound)


def _products(whole: Sequence[Record], sound: Sequence[Record], lags: int, has_feedthrough: np.ndarray) -> Products:
    return Products.of(whole, [np.isfinite(record.y).sum(1) > 0 for record in sound], lags, has_feedthrough)


def _bridged(y: Readings) -> Readings:
    return np.column_stack([np.zeros(len(y)) if np.isnan(column).all() else interpolated(column) for column in y.T])


def _filled(model: Autoregression, record: Record, random: np.random.Generator | None = None) -> Record:
    """Fill the gaps with their means given all readings, or with a draw."""
    times, outputs = np.nonzero(np.isnan(record.y))
    if not len(times):
        return record
    y = _bridged(record.y)
    errors = model.errors(record._replace(y=y))
    if random is not None:
        errors += random.normal(size=errors.shape)

    # A column for each missing value, with its effect on each error.
    reached = times[:, None] + np.arange(model.lags + 1)
    effects = model.taps[:, :, outputs].transpose(2, 0, 1) * ((reached >= model.lags) & (reached < len(y)))[..., None]
    rows = np.minimum(reached, len(y) - 1)[..., None] * y.shape[1] + np.arange(y.shape[1])
    starts = np.arange(len(times) + 1) * effects[0].size
    design = sparse.csc_array((effects.ravel(), rows.ravel(), starts), (y.size, len(times)))

    # No error may depend on one of the first samples. A standardised value is then still within about 1 of the bridge.
    normal = design.T @ design + sparse.diags_array(np.where(times < model.lags, 1.0, 1e-6))
    factors = splu(normal.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0)
    y[times, outputs] -= factors.solve(design.T @ errors.ravel())
    return record._replace(y=y)


class _Evidence(NamedTuple):
    contradiction: Readings  #: how far each reading is from what all others say, in standard deviations
    precision: Readings  #: 1 over those standard deviations
    surprise: Readings  #: the same, for what its own sample and the past say


def _evidence(model: Autoregression, record: Record) -> _Evidence:
    errors = model.errors(record)
    time, outputs = errors.shape
    has_error = np.arange(time) >= model.lags
    slopes = np.zeros_like(errors)
    curvatures = np.full_like(errors, 1e-12)
    for lag, tap in enumerate(model.taps[:time, :, :outputs]):
        slopes[: time - lag] += errors[lag:] @ tap
        curvatures[: time - lag] += np.outer(has_error[lag:], (tap**2).sum(0))
    precision = np.sqrt(curvatures)
    first = model.taps[0, :, :outputs]
    return _Evidence(np.abs(slopes) / precision, precision, np.abs(errors @ first) / np.linalg.norm(first, axis=0))


def _without_spikes(
    model: Autoregression,
    measured: Sequence[Record],
    sound: Sequence[Record],
    whole: Sequence[Record],
    steps: Float[np.ndarray, " outputs"],
) -> list[Record]:
    """Judge every reading anew, from the last round's verdicts. One of a coarse sensor's `steps` is no spike."""
    pairs = zip(whole, sound, strict=True)
    sizes = np.vstack([np.where(np.isnan(own.y), np.nan, _evidence(model, full).contradiction) for full, own in pairs])
    # Spikes that are still in inflate the model's variance. A coarse sensor mostly repeats, and deflates the median.
    scale = np.maximum(np.nanmedian(sizes, 0) / 0.674, np.nanquantile(sizes, 0.8, axis=0) / 2.5)
    limit = _SPIKE * np.maximum(scale, 0.02)
    precision = np.sqrt((model.taps[:, :, : len(limit)] ** 2).sum((0, 1)))
    limit = np.maximum(limit, FLICKER * steps * precision)
    return [_judged(model, *pair, limit) for pair in zip(measured, sound, strict=True)]


def _judged(model: Autoregression, measured: Record, sound: Record, limit: Float[np.ndarray, " outputs"]) -> Record:
    is_measured = ~np.isnan(measured.y)
    spikes = is_measured & np.isnan(sound.y)
    for _ in range(_MAX_SWEEPS):
        whole = _filled(model, _hiding(measured, spikes))
        evidence = _evidence(model, whole)
        is_cleared = spikes & (np.abs(measured.y - whole.y) * evidence.precision < limit)
        is_new = _worst(evidence, limit, model.lags) & is_measured & ~spikes
        if (spikes | is_new).sum() > _MAX_SPIKE_SHARE * is_measured.sum() or not (is_new | is_cleared).any():
            break
        spikes = (spikes | is_new) & ~is_cleared
    return _hiding(measured, spikes)


def _worst(evidence: _Evidence, limit: Float[np.ndarray, " outputs"], lags: int) -> Marks:
    """A spike casts doubt on its neighbours, so those wait until it is gone."""
    sizes = np.maximum(evidence.contradiction, _NEARLY * evidence.surprise).max(1)
    bar = np.maximum(ndimage.maximum_filter1d(sizes, 5), ndimage.maximum_filter1d(sizes, 2 * lags + 1) / 2)
    return (evidence.contradiction > limit) & (evidence.contradiction >= bar[:, None])


def _hiding(record: Record, marks: Marks) -> Record:
    return record._replace(y=hiding(record.y, marks))
