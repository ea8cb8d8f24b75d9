"""Checks of a model against the data. They run in NumPy, and import SciPy only when they are called."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxmhe.arguments import limits
from jaxmhe.armax import delay
from jaxmhe.engine import host
from jaxmhe.learning import rough
from jaxmhe.learning.likelihood import of_model
from jaxmhe.learning.records import Records
from jaxmhe.learning.structure import Orders
from jaxmhe.models.armax import ARMAX
from jaxmhe.models.series import bridged

_NEAR_SHARE = 0.8  # of an input's false alarms, the share that goes to the lags near 0 and near its delay
_MAX_REGRESSED = 200_000  # samples; more would only cost memory

_Rows = Float[np.ndarray, "record time"]


class Diagnostics(NamedTuple):
    """A fit's one-step errors, and the tests on them.

    Correlations are of the errors' ranks, as normal quantiles, so that no outlier decides them. Lags start at 0.
    """

    errors: Float[np.ndarray, " sample"]  #: the one-step errors
    one_step_fit: float  #: 100 (1 − ‖error‖/‖y − mean‖)
    free_run_fit: float  #: the same for a simulation from the inputs alone, from the best initial state
    autocorrelation: Float[np.ndarray, " lag"]  #: of the errors
    input_correlation: Float[np.ndarray, "inputs lag"]  #: with each whitened input; lag 0 can be feedback
    whiteness_p: float  #: of the Ljung-Box test; small if the errors are not white
    input_p: tuple[float, ...]  #: small if the input's past explains the errors, which speaks against the model
    feedback_p: tuple[float, ...] = ()  #: small if the errors explain the input's present or future


class _Residuals(NamedTuple):
    errors: _Rows  #: the one-step errors, each at the noise's own scale
    normal_scores: _Rows  #: their ranks, as normal quantiles
    counted: Bool[np.ndarray, "record time"]


def diagnose(model: ARMAX, records: Records, orders: Orders | None) -> Diagnostics:
    """Test the model's one-step errors on the records. `orders` is None if only the noise was fitted."""
    model, y, u = jax.tree.map(lambda array: np.asarray(array, float), (model, records.y, records.u))
    with host.working():
        return _diagnose(model, Records(y, u, np.asarray(records.valid)), orders)  # pyright: ignore[reportArgumentType]


def _diagnose(model: ARMAX, records: Records, orders: Orders | None) -> Diagnostics:
    y = np.asarray(records.y)
    observed = np.asarray(records.observed)
    likelihood, parameters = of_model(model, records, bool(np.isnan(y).any()))
    _, innovations = likelihood.evaluate(parameters)
    errors = np.asarray(innovations.errors)
    counted = np.asarray(innovations.counted)
    scores = _normal_scores(errors, counted)
    samples = counted.sum()
    time = y.shape[1]

    fitted = 0 if orders is None else orders.na + orders.nc
    lags = int(min(max(20, fitted + 5), samples // 4 + 1, time - 1))
    autocorrelation = _correlation(scores, scores, lags)

    shown_lags = max(lags, min(model.order + 5, time // 2))
    tested_lags = max(shown_lags, min(limits.MAX_DELAY, time // 2))
    near_p = _score_tests(model, records, orders, _Residuals(errors, scores, counted), lags)
    input_correlation = np.zeros((model.inputs, (shown_lags if model.inputs else lags) + 1))
    input_p = []
    feedback_p = []
    for j in range(model.inputs):
        whitened = _whitened(np.asarray(records.u[..., j])) * np.asarray(records.valid)
        with_past = _correlation(scores, whitened, tested_lags)
        with_future = _correlation(whitened * observed, scores, lags // 2)
        input_correlation[j] = with_past[: shown_lags + 1]
        # Any one lag that stands out, as where the true delay is far from the model's, by Bonferroni's bound.
        far_p = tested_lags * _chi_square_p(samples * (with_past[1:] ** 2).max(), 1)
        input_p.append(min(near_p[j] / _NEAR_SHARE, far_p / (1 - _NEAR_SHARE), 1.0))
        feedback_p.append(_chi_square_p(samples * (with_future**2).sum(), len(with_future)))

    one_step_errors = (errors * np.exp(innovations.log_spread))[counted]
    each_record = zip(y, np.asarray(parameters.forcing), observed, strict=True)
    free_run_errors = np.concatenate([_free_run_errors(model, *record) for record in each_record])
    return Diagnostics(
        errors=errors[counted],
        one_step_fit=_fit_percent(one_step_errors, y[observed]),
        free_run_fit=_fit_percent(free_run_errors, y[observed]),
        autocorrelation=autocorrelation,
        input_correlation=input_correlation,
        whiteness_p=_ljung_box_p(autocorrelation, samples, fitted),
        input_p=tuple(input_p),
        feedback_p=tuple(feedback_p),
    )


def _normal_scores(errors: _Rows, counted: Bool[np.ndarray, "record time"]) -> _Rows:
    """Replace each error by the normal quantile of its mid-rank, and centre them. The uncounted ones are 0."""
    from scipy.special import ndtri

    values = errors[counted]
    ordered = np.sort(values)
    ranks = (np.searchsorted(ordered, values, "left") + np.searchsorted(ordered, values, "right")) / 2
    quantiles = ndtri(ranks / len(values))
    scores = np.zeros_like(errors)
    scores[counted] = quantiles - quantiles.mean()
    return scores


def _chi_square_p(statistic: float, degrees_of_freedom: int) -> float:
    from scipy.special import chdtrc

    return float(chdtrc(degrees_of_freedom, statistic))


def _ljung_box_p(autocorrelation: Float[np.ndarray, " lag"], samples: int, fitted: int) -> float:
    """The Ljung-Box test, for a model with `fitted` coefficients in A and C."""
    lags = np.arange(1, len(autocorrelation))
    statistic = samples * (samples + 2) * (autocorrelation[1:] ** 2 / (samples - lags)).sum()
    return _chi_square_p(statistic, max(len(lags) - fitted, 1))


def _fit_percent(errors: Float[np.ndarray, " sample"], y: Float[np.ndarray, " sample"]) -> float:
    return float(100 * (1 - np.sqrt(np.mean(errors**2)) / y.std()))


def _score_tests(
    model: ARMAX, records: Records, orders: Orders | None, residuals: _Residuals, lags: int
) -> list[float]:
    """For each input, the score test for more coefficients of B: at the first lags, and around the ones that it has.

    The scores are regressed on those lags, after all that the fit could have adjusted. No error can depend on the past,
    so the test holds in a closed loop too.
    """
    from scipy.special import fdtrc

    end = max(_MAX_REGRESSED // len(records.y), 4 * model.order)
    errors, scores, counted = (rows[:, :end] for rows in residuals)
    y = host.each(bridged, records.y)[:, :end] - model.y_offset
    u = records.u[:, :end] - model.u_offset

    impulse = np.zeros_like(y)
    impulse[:, 0] = 1
    adjustable = [host.lags(impulse, range(len(model.c) - 1))]  # the initial state
    if orders is None:
        adjustable.append(np.ones((1, *y.shape)))
    else:
        adjustable.append(host.lags(y, range(1, orders.na + 1)))
        adjustable.append(host.lags(errors, range(1, orders.nc + 1)))
        adjustable.append(rough.forcing_regressors(u, orders))

    def regress(regressors: list[np.ndarray]) -> tuple[float, int]:
        """The sum of squares of the scores that these explain, and their rank."""
        whitened = host.divide(model.c, np.concatenate(regressors))[:, counted]
        normalised = whitened.T / (np.linalg.norm(whitened, axis=1) + 1e-100)
        basis, singular_values, _ = np.linalg.svd(normalised, full_matrices=False)
        independent = singular_values > 1e-7
        return ((scores[counted] @ basis[:, independent]) ** 2).sum(), int(independent.sum())

    explained_before, rank_before = regress(adjustable)
    p_values = []
    for j in range(model.inputs):
        acting = np.flatnonzero(np.atleast_2d(np.asarray(model.b))[j])
        first_around = max(acting.min(initial=model.order) - lags // 4, lags + 1)
        last_around = acting.max(initial=0) + lags // 4
        early = host.lags(u[..., j], range(1, lags + 1))
        around = host.lags(u[..., j], range(first_around, last_around + 1))
        explained, rank = regress([*adjustable, early, around])

        added = rank - rank_before
        remaining = counted.sum() - rank
        if added <= 0 or remaining <= 0:
            p_values.append(1.0)
            continue
        unexplained = max((scores**2).sum() - explained, 1e-300)
        f_statistic = (explained - explained_before) / added / unexplained * remaining
        p_values.append(float(fdtrc(added, remaining, max(f_statistic, 0))))
    return p_values


def _correlation(later: _Rows, earlier: _Rows, lags: int) -> Float[np.ndarray, " lag"]:
    """The correlation of later[t + lag] with earlier[t], for each lag from 0 to `lags`."""
    time = earlier.shape[1]
    products = [np.einsum("rt,rt", later[:, lag:], earlier[:, : time - lag]) for lag in range(lags + 1)]
    norm = np.sqrt((later**2).sum() * (earlier**2).sum())
    return np.array(products) / max(norm, np.finfo(float).tiny)


def _whitened(u: _Rows) -> _Rows:
    """What a short autoregression cannot predict. Correlations with a smooth input are not independent across lags."""
    order = min(8, u.shape[1] // 5)
    windows = np.lib.stride_tricks.sliding_window_view(u - u.mean(), order + 1, 1)
    past = windows[..., :-1]
    present = windows[..., -1]
    coefficients = np.linalg.lstsq(past.reshape(present.size, order), present.ravel())[0]
    return np.pad(present - past @ coefficients, ((0, 0), (order, 0)))


def _free_run_errors(
    model: ARMAX, y: Float[np.ndarray, " time"], forcing: Float[np.ndarray, " time"], observed: np.ndarray
) -> Float[np.ndarray, " sample"]:
    """The errors of a simulation from the best initial state, after the samples that see inputs from before it."""
    order = delay.core_order(model)
    used = slice(model.order - order, None)
    observed = observed[used]
    if not observed.any():
        return np.zeros(0)
    errors = np.asarray(y[used] - model.y_offset - host.divide(model.a, forcing[used]))[observed]
    transients = host.divide(model.a, np.eye(order, len(observed))).T[observed]
    if not (np.abs(transients) < 1e100).all():  # an unstable model has no free run
        return np.full(len(errors), np.inf)
    return errors - transients @ np.linalg.lstsq(transients, errors)[0]
