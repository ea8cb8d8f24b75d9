"""`fit` and `fit_noise`: check the data, choose the orders, maximise the likelihood, and warn of what went wrong.

Concrete data is screened, and fitted in float64 whatever JAX's setting. Traced data is taken as it is.
"""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Literal, NamedTuple, cast

import jax
import numpy as np

from jaxmhe.arguments import checks
from jaxmhe.arguments.checks import Numbers
from jaxmhe.display.progress import stages
from jaxmhe.engine import host
from jaxmhe.estimators.base import Estimator
from jaxmhe.learning import faults, orders, predictive, seasonal, state_space_noise, structure
from jaxmhe.learning.maximum_likelihood import fit_model, fit_model_noise
from jaxmhe.learning.records import Records, gather
from jaxmhe.learning.result import Fit
from jaxmhe.learning.screened import ScreenedRecords, screen
from jaxmhe.learning.structure import OrderRequest, PerInput
from jaxmhe.models import seasons
from jaxmhe.models.armax import ARMAX
from jaxmhe.models.protocol import require_model
from jaxmhe.models.separate_noises import StateSpaceModel

_FITS_WITH_SPIKES = 3  # each but the first is without the spikes that the last one's model finds

Family = Literal["t", "gaussian"]


class _ScreenedData(NamedTuple):
    screened: ScreenedRecords
    has_gaps: bool
    warnings: list[str]  #: of the samples that became gaps

    @property
    def records(self) -> Records:
        return self.screened.records


def fit(
    y: Numbers,
    u: Numbers | None = None,
    *,
    na: int | None = None,
    nb: PerInput = None,
    nc: int | None = None,
    delay: PerInput | Literal["auto"] = None,
    noise: Family = "t",
    spikes: bool = False,
    period: int | Sequence[int] | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit an ARMAX model's A, B, C, operating point and noise by maximum likelihood, and any season.

    Orders that are left out are chosen by BIC. With the orders given and no `spikes`, it runs under `jax.jit` and
    `jax.vmap`.

    Args:
        y: The measurements. NaN is a gap. A list of series is several records.
        u: The inputs, with a row for each sample; a list of them for several records.
        na: The number of A's coefficients after the leading 1.
        nb: The number of B's coefficients after the delay, for all inputs or for each.
        nc: The number of C's coefficients after the leading 1.
        delay: In samples, for all inputs or for each. If it is left out it is chosen by BIC, unless `nb` is given:
            then it is 1, or pass "auto".
        noise: The family of the noise.
        spikes: Whether to find sensor spikes with the fault-tolerant filter, and fit without them.
        period: The samples in a season's cycle, or a list of several; 0 for no season. By default they are looked for,
            except under `jax.jit` or `jax.vmap`.
        progress: Whether to show a progress bar. By default a search shows one if standard error is a terminal.

    Returns:
        The model, with its standard errors, likelihood and diagnostics.
    """
    gaussian = is_gaussian(noise)
    request = OrderRequest(na, nb, nc, delay)
    periods = structure.checked_periods(period)
    if checks.is_traced(y, u):
        if periods:
            raise ValueError("A season cannot be fitted under jit or vmap. Take it off y beforehand.")
        return _fit_traced(y, u, request, gaussian, spikes)
    with host.working():
        data = _screen(y, u, None)
        structure.allowed(request, data.records.u.shape[-1], data.records.observed.sum(1).tolist())
        season, numbers, records = seasonal.taken_off(data.screened, periods)
        data = data._replace(screened=data.screened._replace(records=records))
        result, search_warnings = _search_and_fit(data, request, gaussian, spikes, progress)
        result = dataclasses.replace(
            result, model=seasons.with_season(result.model, season), parameters=result.parameters + numbers
        )
    return _warn_and_return(result, data.warnings + search_warnings)


def fit_noise(
    model: ARMAX | StateSpaceModel | Estimator,
    y: Numbers,
    u: Numbers | None = None,
    *,
    noise: Family = "t",
    x0: Numbers | None = None,
) -> Fit:
    """Fit ν and σ to the one-step errors of a model, by maximum likelihood.

    Args:
        model: An ARMAX model, whose noise plays no part. Or a state-space model or its estimator, as for
            `log_likelihood`, whose noises are where the search starts. A noise that is given for all entries stays one.
        y: The measurements, as for `fit`.
        u: The inputs, as for `fit`.
        noise: The family of the noise. With "t", a state-space model that has both families keeps each entry's own.
        x0: The first state of a state-space model.

    Returns:
        The same model with the fitted noise, and that noise's standard errors.
    """
    gaussian = is_gaussian(noise)
    if predictive.is_state_space(model, x0):
        return state_space_noise.fit_noise(model, y, u, x0, gaussian)  # pyright: ignore[reportArgumentType]
    model = require_model(cast(ARMAX, model))
    if checks.is_traced(y, u, model):
        records, has_gaps = gather(y, u, model.inputs)
        _require_enough_rows(model, records)
        return fit_model_noise(model, records, gaussian, has_gaps)
    with host.working():
        data = _screen(y, u, model)
        _require_enough_rows(model, data.records)
        result = fit_model_noise(model, data.records, gaussian, data.has_gaps)
    return _warn_and_return(result, data.warnings)


def _fit_traced(y: Numbers, u: Numbers | None, request: OrderRequest, gaussian: bool, spikes: bool) -> Fit:
    records, has_gaps = gather(y, u, None)
    count, time, inputs = records.u.shape
    allowed = structure.allowed(request, inputs, [time] * count)
    if spikes:
        raise ValueError("spikes=True cannot run under jit or vmap. Mark the spikes as gaps beforehand.")
    if not allowed.is_fixed:
        raise ValueError("Orders cannot be chosen under jit or vmap, since they set array shapes. Give na, nb and nc.")
    return dataclasses.replace(fit_model(records, allowed.highest, gaussian, has_gaps), orders=allowed.highest)


def _search_and_fit(
    data: _ScreenedData, request: OrderRequest, gaussian: bool, spikes: bool, progress: bool | None
) -> tuple[Fit, list[str]]:
    """Choose the orders and fit them. Also returns the search's warnings."""
    records = data.records
    used = records.with_gaps(data.screened.suspects()) if spikes else records
    allowed = structure.allowed(request, records.u.shape[-1], used.observed.sum(1).tolist())
    if progress is None and allowed.is_fixed:
        progress = False

    fits = _FITS_WITH_SPIKES if spikes else 1
    with stages(progress) as report:
        choice = orders.choose(used, allowed, gaussian, report)
        report(f"Fitting {choice.orders}", 0, fits)
        result = fit_model(used, choice.orders, gaussian, data.has_gaps or spikes, choice.coefficients)
        for done in range(1, fits):
            report(f"Fitting {choice.orders}", done, fits)
            used = records.with_gaps(faults.probable_spikes(result.model, data.screened))
            result = fit_model(used, choice.orders, gaussian, True, choice.coefficients)

    remarks = choice.remarks
    if spikes:
        remarks += (f"{records.observed.sum() - used.observed.sum()} sensor spikes were left out.",)
    return dataclasses.replace(result, orders=choice.orders, remarks=remarks), list(choice.warnings)


def _screen(y: Numbers, u: Numbers | None, model: ARMAX | None) -> _ScreenedData:
    """Refuse hopeless data, and turn absurd and stuck values into gaps. With a `model`, inputs need not vary."""
    records, has_gaps = gather(y, u, None if model is None else model.inputs)
    inputs_to_fit = np.asarray(records.u[records.valid]) if model is None else None
    structure.require_variation(np.asarray(records.y[records.observed]), inputs_to_fit)

    messages = []
    screened = screen(records)
    if screened.absurd:
        structure.require_variation(np.asarray(screened.records.y[screened.records.observed]), None)
        messages.append(f"{screened.absurd} sample(s) lay absurdly far from all others, and were taken as gaps.")
    if screened.stuck:
        messages.append(
            f"The sensor was stuck for {screened.stuck} samples. They were taken as gaps, since they would drive σ "
            "down to the data's resolution."
        )
    return _ScreenedData(screened, has_gaps or screened.absurd + screened.stuck > 0, messages)


def _warn_and_return(result: Fit, messages: list[str]) -> Fit:
    """Warn at the user's call, keep the messages as remarks, and give the arrays JAX's own precision."""
    result = jax.tree.map(np.asarray, result)
    result = dataclasses.replace(result, remarks=(*result.remarks, *messages))
    for message in (*messages, *result.problems()):
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return jax.device_put(result)


def _require_enough_rows(model: ARMAX, records: Records) -> None:
    rows = records.y.shape[1] if checks.is_traced(records) else int(records.observed.sum(1).max())
    needed = model.order + 5
    if rows < needed:
        raise ValueError(f"There are too few rows: {rows}, where this model needs at least {needed}.")


def is_gaussian(noise: str) -> bool:
    if noise not in ("t", "gaussian"):
        raise ValueError(f'noise must be "t" or "gaussian", not {noise!r}.')
    return noise == "gaussian"
