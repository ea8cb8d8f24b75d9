"""Models that statsmodels has fitted."""

from functools import reduce
from typing import Any

import numpy as np

from jaxmhe.models.armax import ARMAX
from jaxmhe.models.noise import Gaussian

_NO_TREND = (
    "A time trend, a drift or seasonal dummies have no ARMAX form. Remove them from the data, or pass them as exog."
)


def from_statsmodels(result: Any) -> ARMAX:
    """A fitted `ARIMA`, `SARIMAX`, `AutoReg` or `ARDL`, with Gaussian noise.

    In the first two, `exog` is a regression with ARMA errors, so each input has B = β·A and no delay. Differences and
    seasons are multiplied into A and C. The constant is the mean in `ARIMA`, and otherwise an intercept.
    """
    kinds = [
        kind.__name__
        for kind in type(getattr(result, "model", None)).__mro__
        if kind.__module__.startswith("statsmodels.")
    ]
    if "SARIMAX" in kinds and hasattr(result, "polynomial_reduced_ar"):
        return _from_sarimax(result)
    if "AutoReg" in kinds and "UECM" not in kinds and hasattr(result, "sigma2"):
        return _from_regression(result)
    raise ValueError(
        "from_statsmodels takes what fit() returns for an ARIMA, SARIMAX, AutoReg or ARDL model, not a "
        f"{type(result).__name__}{f' of a {kinds[0]}' if kinds else ''}."
    )


def _from_sarimax(result: Any) -> ARMAX:
    """Its parameters start with the trend's and then the inputs'. Their names are the user's, and need not differ."""
    source, values = result.model, np.asarray(result.params)
    unsupported = ("state_regression", "time_varying_regression", "measurement_error", "simple_differencing")
    if any(getattr(source, option, False) for option in unsupported):
        raise ValueError(f"A statsmodels model with any of {', '.join(unsupported)} has no ARMAX form. Fit it without.")
    is_arima = hasattr(source, "_spec_arima")  # which counts its trend among the inputs
    terms = list(source._spec_arima.trend_terms) if is_arima else np.flatnonzero(source.polynomial_trend).tolist()
    stationary = np.asarray(result.polynomial_reduced_ar)
    differences = [[1, -1]] * source.k_diff + [[1, *[0] * (source.seasonal_periods - 1), -1]] * source.k_seasonal_diff
    if any(terms) or (terms and differences):
        raise ValueError(_NO_TREND)
    a, inputs = (
        reduce(np.convolve, differences, stationary),
        0 if source.exog is None else source.exog.shape[1] - is_arima * len(terms),
    )
    offset = 0.0 if not terms else values[0] if is_arima else _mean(values[0], stationary)
    b = [gain * a for gain in values[len(terms) :][:inputs]] or None
    variance = result.scale if source.concentrate_scale else values[-1]
    return ARMAX(a, b, result.polynomial_reduced_ma, Gaussian(np.sqrt(variance)), offset)


def _from_regression(result: Any) -> ARMAX:
    """Its parameters are the constant, the output's lags, each input's lags, and then the inputs that have none."""
    source, values = result.model, np.asarray(result.params).tolist()
    columns = range(0 if source.exog is None else source.exog.shape[1])
    if hasattr(source, "dl_lags"):
        keys = getattr(source.data.orig_exog, "columns", columns)
        if len(set(keys)) < len(keys):
            raise ValueError("ARDL mixes up the lags of exog columns that share a name. Rename them, and fit it again.")
        lags, fixed = (
            [source.dl_lags.get(key) or [] for key in keys],
            0 if source.fixed is None else np.shape(source.fixed)[1],
        )
        used = [list(keys).index(key) for key in source.dl_lags] + [len(lags) + j for j in range(fixed)]
        lags += [[0]] * fixed
    else:
        lags, used = [[0] for _ in columns], list(columns)
    own = list(source.ar_lags or [])
    trend = np.asarray(source._x)[:, : len(values) - len(own) - sum(len(lags[j]) for j in used)]
    if trend.shape[1] > 1 or (trend != 1).any():
        raise ValueError(_NO_TREND)
    rest = iter(values[trend.shape[1] :])
    a, b = (
        np.eye(1, max(own, default=0) + 1)[0],
        np.zeros((len(lags), max(map(max, filter(None, lags)), default=0) + 1)),
    )
    a[own] = [-next(rest) for _ in own]
    for j in used:
        b[j, lags[j]] = [next(rest) for _ in lags[j]]
    offset = _mean(values[0], a) if trend.shape[1] else 0.0
    return ARMAX(a, b if len(b) else None, [1.0], Gaussian(np.sqrt(result.sigma2)), offset)


def _mean(intercept: float, a: np.ndarray) -> float:
    if intercept and not a.sum():
        raise ValueError(_NO_TREND)
    return intercept and intercept / a.sum()
