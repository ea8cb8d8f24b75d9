"""Models to and from python-control, SciPy and statsmodels.

python-control and SciPy write polynomials in descending powers of z, so there the delay is the difference in length
between denominator and numerator. Their systems have no noise and no operating point.
"""

from functools import reduce
from typing import Any, Literal

import numpy as np
from scipy import signal

from jaxmhe.checks import Numbers
from jaxmhe.models.armax import ARMAX, b_rows, require_model
from jaxmhe.models.noise import Gaussian, StudentT

__all__ = ["from_control", "from_scipy", "from_statsmodels", "to_control", "to_scipy"]

Part = Literal["input", "noise"]
_SCIPY_ZERO = 1e-14  # a transfer function there loses leading coefficients up to this size
_NO_TREND = (
    "A time trend, a drift or seasonal dummies have no ARMAX form. Remove them from the data, or pass them as exog."
)


def to_control(model: ARMAX, dt: float | bool = True, *, part: Part = "input") -> Any:
    """B/A as a `control.TransferFunction` with one input for each of the model's; `part="noise"` gives C/A."""
    import control  # pyright: ignore[reportMissingImports]

    numerators, denominator = _in_powers_of_z(model, part)
    return control.tf([numerators], [[denominator] * len(numerators)], _discrete(dt))


def to_scipy(model: ARMAX, dt: float | bool = True, *, part: Part = "input") -> Any:
    """B/A, or C/A, as a `scipy.signal.dlti`.

    It is in state-space form if there are several inputs, or if B starts so small that SciPy would drop that term.
    """
    numerators, denominator = _in_powers_of_z(model, part)
    if len(numerators) == 1 and not 0 < abs(numerators[0][0]) <= _SCIPY_ZERO:
        return signal.dlti(numerators[0], denominator, dt=_discrete(dt))
    parts = model.transition, model.input_gain, np.eye(1, model.order), model.feedthrough[None]
    return signal.dlti(*map(np.asarray, parts), dt=_discrete(dt))


def from_control(system: Any, noise: StudentT | Gaussian, c: Numbers = (1.0,)) -> ARMAX:
    """A discrete-time python-control system with one output as B/A. Unequal denominators are multiplied into A."""
    if not hasattr(system, "isdtime") or not (hasattr(system, "A") or hasattr(system, "num")):
        raise ValueError(
            f"from_control takes a transfer function or a state-space system, not a {type(system).__name__}."
        )
    if not system.isdtime(strict=True):
        raise ValueError("The system is not in discrete time. Sample it first, with control.c2d(system, dt).")
    if hasattr(system, "A"):
        return _from_state_space(system, noise, c)
    _require_one_output(system.noutputs)
    return _from_fractions(system.num[0], system.den[0], noise, c)


def from_scipy(system: signal.dlti, noise: StudentT | Gaussian, c: Numbers = (1.0,)) -> ARMAX:
    """A `scipy.signal.dlti` with one output as B/A."""
    if not isinstance(system, signal.dlti):
        raise ValueError("The system is not a discrete-time scipy.signal.dlti. Sample it with system.to_discrete(dt).")
    if isinstance(system, signal.StateSpace):
        return _from_state_space(system, noise, c)
    if isinstance(system, signal.ZerosPolesGain):  # whose to_tf would drop a small gain
        top, bottom = signal.zpk2tf(system.zeros, system.poles, system.gain)
    else:
        top, bottom = system.num, system.den  # pyright: ignore[reportAttributeAccessIssue]
    _require_one_output(len(np.atleast_2d(top := np.asarray(top))))
    return _from_fractions([np.ravel(top)], [bottom], noise, c)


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


def _discrete(dt: float | bool) -> float | bool:
    if (
        np.ndim(dt) or np.asarray(dt).dtype.kind not in "biuf" or not 0 < dt < np.inf
    ):  # both libraries take 0 or None for continuous time
        raise ValueError(f"dt must be a positive sample time, or True if that is unknown, not {dt!r}.")
    return dt


def _in_powers_of_z(model: ARMAX, part: Part) -> tuple[list[np.ndarray], np.ndarray]:
    if part not in ("input", "noise"):
        raise ValueError(f'part must be "input" or "noise", not {part!r}.')
    if part == "input" and not require_model(model).inputs:
        raise ValueError('The model has no input. Pass part="noise" for C/A.')
    rows = np.atleast_2d(model.c if part == "noise" else b_rows(model)).astype(float)
    length = max(len(model.a), *(len(np.trim_zeros(row, "b")) for row in rows))
    full = np.pad(rows, ((0, 0), (0, length)))[:, :length]
    numerators = [np.trim_zeros(row, "f") if row.any() else row[:1] for row in full]
    return numerators, np.pad(np.asarray(model.a, float), (0, length - len(model.a)))


def _from_state_space(system: Any, noise: StudentT | Gaussian, c: Numbers) -> ARMAX:
    _require_one_output(len(system.C))
    a, responses, row = np.poly(system.A) if len(system.A) else np.ones(1), [system.D[0]], system.C[0]
    for _ in a[1:]:  # B is A times the impulse response, which keeps a delay's zeros exact
        responses, row = [*responses, row @ system.B], row @ system.A
    numerators = [np.convolve(a, response)[: len(a)] for response in np.array(responses).T]
    return _from_fractions(numerators, [a] * len(numerators), noise, c)


def _from_fractions(numerators: Any, denominators: Any, noise: StudentT | Gaussian, c: Numbers) -> ARMAX:
    fractions = []
    for top, bottom in zip(numerators, denominators, strict=True):
        top, bottom = np.trim_zeros(np.asarray(top, float), "f"), np.trim_zeros(np.asarray(bottom, float), "f")
        if len(top) > len(bottom):
            raise ValueError("The numerator is longer than the denominator, so the output would precede the input.")
        fractions.append(
            (np.pad(top, (len(bottom) - len(top), 0)) / bottom[0], tuple(np.trim_zeros(bottom / bottom[0], "b")))
        )
    distinct = list(dict.fromkeys(bottom for _, bottom in fractions))
    rows = [reduce(np.convolve, [other for other in distinct if other != bottom], top) for top, bottom in fractions]
    b = [np.trim_zeros(row, "b").tolist() or [0.0] for row in rows]
    return ARMAX(reduce(np.convolve, distinct, np.ones(1)), b[0] if len(b) == 1 else b, c, noise)


def _require_one_output(outputs: int) -> None:
    if outputs != 1:
        raise ValueError(f"The system has {outputs} outputs, and an ARMAX model has one. Convert one output at a time.")
