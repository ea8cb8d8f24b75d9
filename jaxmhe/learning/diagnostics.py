"""Checks of a model against the data."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy import signal, stats

from jaxmhe.learning.likelihood import innovations
from jaxmhe.learning.records import Records
from jaxmhe.learning.rough import Orders
from jaxmhe.models.armax import ARMAX, b_rows


class Diagnostics(NamedTuple):
    """Correlations are of ψ(error), which has a variance even where the errors have none; lags start at 0."""

    errors: Float[np.ndarray, " sample"]  #: the one-step errors
    one_step_fit: float  #: 100 (1 − ‖error‖/‖y − mean‖)
    free_run_fit: float  #: the same for a simulation from the inputs alone, from the best initial state
    autocorrelation: Float[np.ndarray, " lag"]
    input_correlation: Float[np.ndarray, "inputs lag"]  #: with each input, whitened
    whiteness_p: float
    input_p: tuple[float, ...]


def diagnose(model: ARMAX, records: Records, orders: Orders | None) -> Diagnostics:
    found = jax.jit(jax.vmap(partial(innovations, gaps=bool(np.isnan(records.y).any())), (None, 0, 0)))(
        model, records.y, records.u
    )
    y, u, seen = np.asarray(records.y, float), np.asarray(records.u, float), np.asarray(records.seen)
    counted, errors = np.asarray(found.counted) & seen, np.asarray(found.errors, float)
    samples, fitted = counted.sum(), 0 if orders is None else orders.na + orders.nc
    lags = int(min(max(20, fitted + 5), samples // 4 + 1, y.shape[1] - 1))
    scores = np.asarray(model.noise.influence(errors))  # pyright: ignore[reportArgumentType]
    scores = np.where(counted, scores - scores[counted].mean(), 0)

    own = _correlation(scores, scores, lags)
    ljung_box = samples * (samples + 2) * (own[1:] ** 2 / (samples - np.arange(1, lags + 1))).sum()
    cross = np.reshape(
        [_correlation(scores, _whitened(u[..., j]) * seen, lags) for j in range(model.inputs)], (-1, lags + 1)
    )
    freedom = [max(lags + 1 - (0 if orders is None else orders.nb[j]), 1) for j in range(model.inputs)]
    free_run = np.concatenate([_free_run_errors(model, *record) for record in zip(y, u, seen, strict=True)])
    spread = y[seen].std()
    return Diagnostics(
        errors[counted],
        float(100 * (1 - np.sqrt(np.mean((errors * np.exp(found.log_spread))[counted] ** 2)) / spread)),
        float(100 * (1 - np.sqrt(np.mean(free_run**2)) / spread)),
        own,
        cross,
        float(stats.chi2.sf(ljung_box, max(lags - fitted, 1))),
        tuple(float(stats.chi2.sf(samples * (row**2).sum(), df)) for row, df in zip(cross, freedom, strict=True)),
    )


def _correlation(later: np.ndarray, earlier: np.ndarray, lags: int) -> np.ndarray:
    sums = [(later[:, lag:] * earlier[:, : earlier.shape[1] - lag]).sum() for lag in range(lags + 1)]
    return np.array(sums) / max(np.sqrt((later**2).sum() * (earlier**2).sum()), np.finfo(float).tiny)


def _whitened(u: Float[np.ndarray, "record time"]) -> Float[np.ndarray, "record time"]:
    """What a short autoregression cannot predict. Correlations with a smooth input are not independent across lags."""
    order, u = min(8, u.shape[1] // 5), u - u.mean()
    history = np.lib.stride_tricks.sliding_window_view(u, order + 1, 1)
    weights = np.linalg.lstsq(history[..., :-1].reshape(history[..., 0].size, order), history[..., -1].ravel())[0]
    return np.pad(history[..., -1] - history[..., :-1] @ weights, ((0, 0), (order, 0)))


def _free_run_errors(model: ARMAX, y: np.ndarray, u: np.ndarray, seen: np.ndarray) -> np.ndarray:
    a, drives = np.asarray(model.a, float), (u - np.asarray(model.u_offset)).T
    responses = (signal.lfilter(row, a, drive) for row, drive in zip(np.asarray(b_rows(model)), drives, strict=True))
    with np.errstate(over="ignore", invalid="ignore"):
        errors = (y - float(model.y_offset) - sum(np.asarray(response) for response in responses))[seen]
        starts = np.asarray(signal.lfilter([1.0], a, np.eye(model.order, len(y)))).T[seen]
    if not (np.abs(starts) < 1e100).all():  # an unstable model has no free run
        return np.full(len(errors), np.inf)
    return errors - starts @ np.linalg.lstsq(starts, errors)[0]
