"""ARMAX models from those that statsmodels has fitted."""

from typing import NamedTuple

import numpy as np

from jaxmhe.convert.foreign import StatsmodelsModel, StatsmodelsResult
from jaxmhe.models.armax import ARMAX
from jaxmhe.models.noise import Gaussian

_NO_TREND = (
    "A time trend, a drift or seasonal dummies have no ARMAX form. Remove them from the data, or pass them as exog."
)
_UNSUPPORTED_OPTIONS = ("state_regression", "time_varying_regression", "measurement_error", "simple_differencing")


class _InputLags(NamedTuple):
    """The terms that a regression has for its inputs."""

    inputs: int
    lags: dict[int, list[int]]  # by input, in the order of the parameters; an input that is not used has no entry


def from_statsmodels(result: StatsmodelsResult) -> ARMAX:
    """Convert a fitted statsmodels `ARIMA`, `SARIMAX`, `AutoReg` or `ARDL` to an ARMAX model.

    In the first two, `exog` is a regression with ARMA errors, so each input has B = β·A and no delay. Differences and
    seasons are multiplied into A and C. The constant is the mean in `ARIMA`, and otherwise an intercept.

    Args:
        result: What the statsmodels model's `fit` returned.

    Returns:
        The same process, with Gaussian noise.

    Raises:
        ValueError: If the model has a part with no ARMAX form, such as a time trend.
    """
    # The classes are told by name, so that statsmodels need not be imported.
    ancestors = type(getattr(result, "model", None)).__mro__
    class_names = [ancestor.__name__ for ancestor in ancestors if ancestor.__module__.startswith("statsmodels.")]
    if "SARIMAX" in class_names and hasattr(result, "polynomial_reduced_ar"):
        return _from_sarimax(result)
    if "AutoReg" in class_names and "UECM" not in class_names:
        if result.model.endog is None:
            raise ValueError("The result was stripped by remove_data, and its inputs with it. Convert it before that.")
        if hasattr(result, "sigma2"):
            return _from_regression(result)
    owner = f" of a {class_names[0]}" if class_names else ""
    raise ValueError(
        "from_statsmodels takes what fit() returns for an ARIMA, SARIMAX, AutoReg or ARDL model, not a "
        f"{type(result).__name__}{owner}."
    )


def _from_sarimax(result: StatsmodelsResult) -> ARMAX:
    """Convert a SARIMAX or an ARIMA, whose parameters are the trend's, the inputs', and last the variance.

    They are taken by position, as their names are the user's and need not differ.
    """
    model = result.model
    parameters = np.asarray(result.params)
    if any(getattr(model, option, False) for option in _UNSUPPORTED_OPTIONS):
        options = ", ".join(_UNSUPPORTED_OPTIONS)
        raise ValueError(f"A statsmodels model with any of {options} has no ARMAX form. Fit it without.")

    is_arima = hasattr(model, "_spec_arima")
    trend_powers = list(model._spec_arima.trend_terms if is_arima else np.flatnonzero(model.polynomial_trend))
    differences = _difference_polynomials(model)
    has_constant = 0 in trend_powers
    if any(power > 0 for power in trend_powers) or (has_constant and differences):
        raise ValueError(_NO_TREND)

    stationary_a = np.asarray(result.polynomial_reduced_ar)
    a = stationary_a
    for difference in differences:
        a = np.convolve(a, difference)

    offset = 0.0
    if has_constant:
        offset = parameters[0] if is_arima else _mean_from_intercept(parameters[0], stationary_a)

    first_gain = len(trend_powers)
    b = [gain * a for gain in parameters[first_gain : first_gain + model.k_exog]]

    variance = result.scale if model.concentrate_scale else parameters[-1]
    return ARMAX(a, b or None, result.polynomial_reduced_ma, Gaussian(np.sqrt(variance)), offset)


def _difference_polynomials(model: StatsmodelsModel) -> list[list[int]]:
    """List a factor 1 − q⁻¹ for each difference, and 1 − q⁻ˢ for each seasonal one."""
    lags = [1] * model.k_diff + [model.seasonal_periods] * model.k_seasonal_diff
    return [[1] + [0] * (lag - 1) + [-1] for lag in lags]


def _from_regression(result: StatsmodelsResult) -> ARMAX:
    """Convert an AutoReg or an ARDL, whose parameters are the trend's, the output's lags, and then each input's."""
    model = result.model
    parameters = np.asarray(result.params)
    output_lags = list(model.ar_lags or [])
    inputs, input_lags = _input_lags(model)
    all_input_lags = [lag for lags in input_lags.values() for lag in lags]

    trend_terms = len(parameters) - len(output_lags) - len(all_input_lags)
    trend_regressors = np.asarray(model._x)[:, :trend_terms]
    if trend_terms > 1 or (trend_regressors != 1).any():
        raise ValueError(_NO_TREND)

    coefficients = iter(parameters[trend_terms:])
    a = np.zeros(max(output_lags, default=0) + 1)
    a[0] = 1
    for lag in output_lags:
        a[lag] = -next(coefficients)
    b = np.zeros((inputs, max(all_input_lags, default=0) + 1))
    for index, lags in input_lags.items():
        for lag in lags:
            b[index, lag] = next(coefficients)

    offset = _mean_from_intercept(parameters[0], a) if trend_terms else 0.0
    return ARMAX(a, b if inputs else None, [1.0], Gaussian(np.sqrt(result.sigma2)), offset)


def _input_lags(model: StatsmodelsModel) -> _InputLags:
    """Find the lags of each column of `exog`, and of ARDL's `fixed` columns, which come after those."""
    columns = 0 if model.exog is None else model.exog.shape[1]
    if not hasattr(model, "dl_lags"):  # AutoReg lags no input
        return _InputLags(columns, {index: [0] for index in range(columns)})

    names = list(getattr(model.data.orig_exog, "columns", range(columns)))
    if len(set(names)) < len(names):
        raise ValueError("ARDL mixes up the lags of exog columns that share a name. Rename them, and fit it again.")
    lags = {names.index(name): list(own_lags or []) for name, own_lags in model.dl_lags.items()}
    fixed_columns = 0 if model.fixed is None else np.shape(model.fixed)[1]
    inputs = len(names) + fixed_columns
    for index in range(len(names), inputs):
        lags[index] = [0]
    return _InputLags(inputs, lags)


def _mean_from_intercept(intercept: float, a: np.ndarray) -> float:
    """Solve A(1)·mean = intercept. With a pole at 1, an intercept is a drift."""
    if intercept == 0:
        return intercept
    if a.sum() == 0:
        raise ValueError(_NO_TREND)
    return intercept / a.sum()
