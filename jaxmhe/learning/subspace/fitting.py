"""`fit_state_space`: check the data, repair it, find the model, and give it the user's units."""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxmhe.arguments import checks, limits
from jaxmhe.arguments.checks import Numbers
from jaxmhe.display.progress import stages
from jaxmhe.engine import host
from jaxmhe.learning import feedthrough as timing
from jaxmhe.learning import structure
from jaxmhe.learning.fitting import Family, is_gaussian
from jaxmhe.learning.records import Records, gather_tables
from jaxmhe.learning.result import Fit
from jaxmhe.learning.subspace import noises, repair
from jaxmhe.learning.subspace.autoregression import Record
from jaxmhe.learning.subspace.refinement import Scored
from jaxmhe.learning.subspace.result import SubspaceFit
from jaxmhe.learning.subspace.search import Search, parameter_count
from jaxmhe.models.multivariate import MultivariateT
from jaxmhe.models.noise import Gaussian, StudentT
from jaxmhe.models.state_space import StateSpace
from jaxmhe.screening.absurd import absurd

_MAX_SEARCHED_ORDER = 30
_MAX_LAGS = 100
_MAX_COLUMNS = 600  # of the autoregression, unless the order needs more
_ROWS_PER_COLUMN = 4
_MAX_REPEATS = 0.2  # of an output's readings
_MAX_SENSOR_NU = 7.0  # so that an estimator sets aside a spike, even if the records had none
_MAX_PROCESS_NU = 15.0  # above it, the process noise is Gaussian


class _Units(NamedTuple):
    y_mean: Float[np.ndarray, " outputs"]
    y_scale: Float[np.ndarray, " outputs"]
    u_mean: Float[np.ndarray, " inputs"]
    u_scale: Float[np.ndarray, " inputs"]


def fit_state_space(
    y: Numbers,
    u: Numbers | None = None,
    order: int | None = None,
    *,
    feedthrough: bool | Sequence[bool] | None = None,
    noise: Family = "t",
    progress: bool | None = None,
) -> Fit:
    """Fit a linear state-space model to data with several inputs and outputs, gaps and spikes.

    It works in float64 on the CPU, and not under `jit` or `vmap`.

    Args:
        y: The measurements, of shape (time, outputs). NaN is a gap. A list of those is several records.
        u: The inputs, with a row for each sample; a list of them for several records.
        order: The number of states. If it is left out, it is chosen by BIC.
        feedthrough: Whether an input acts within the same sample; for all, or for each. By default the data decide.
        noise: The family of the noise. With "gaussian", no spikes are looked for.
        progress: Whether to show a progress bar. By default it shows if standard error is a terminal.

    Returns:
        The fit, whose `model` is a `StateSpace` with a process noise and a noise for each sensor.
    """
    if checks.is_traced(y, u):
        raise ValueError("fit_state_space cannot run under jit, vmap or grad. Call it on each set of records.")
    order = None if order is None else limits.count(order, "order", 1, limits.MAX_FITTED_ORDER)
    gaussian = is_gaussian(noise)
    with host.working(), stages(progress) as report:
        given = gather_tables(y, u)
        records, units = _standardised(given)
        lags, highest = _sizes(records, order)
        is_direct, remarks = _feedthrough(records, feedthrough)

        report("Looking for spikes", 0, 1)
        products, sound = repair.repair(records, lags, is_direct, finds_spikes=not gaussian)
        search = Search(products, sound, gaussian or _often_repeat(sound), report)
        best, is_likeliest = search.of_best_order(highest) if order is None else search.of_order(order)

    observed = np.vstack([np.isfinite(record.y) for record in sound])
    spikes = np.isfinite(given.y[given.valid]).sum() - observed.sum()
    if spikes:
        remarks.append(f"{spikes:,} reading(s) were taken for spikes, and left out.")
    if order is None and len(best.model.a) == highest:
        remarks.append(f"The search for the order ended on its limit, {highest}. A higher one can be given.")
    if not is_likeliest:
        remarks.append(
            f"Order {len(best.model.a)} is too low for both the inputs' effect and the noise, so the states went to "
            "the inputs. A higher order would predict better."
        )
    result = SubspaceFit(
        model=_in_user_units(best, records, sound, units, gaussian),
        standard_errors=None,
        log_likelihood=checks.floats(best.log_likelihood - observed.sum(0) @ np.log(units.y_scale)),
        samples=jax.device_put(observed.any(1).sum()),
        converged=jax.device_put(np.bool_(best.converged)),
        at_resolution=jax.device_put(np.False_),
        _records=_without_spikes(given, observed),
        parameters=parameter_count(len(best.model.a), products) + (not gaussian),
        remarks=tuple(remarks),
    )
    for problem in result.problems():
        warnings.warn(problem, RuntimeWarning, stacklevel=2)
    return result


def _standardised(given: Records) -> tuple[list[Record], _Units]:
    """Refuse hopeless data, and turn absurd values into gaps. One of those would set the scale of the whole fit."""
    y = np.asarray(given.y[given.valid])
    u = np.asarray(given.u[given.valid])
    y = np.where(np.column_stack([absurd(column) for column in y.T]), np.nan, y)
    structure.require_varied_outputs(y)
    structure.require_varied_inputs(u)
    units = _Units(np.nanmean(y, 0), np.nanstd(y, 0), u.mean(0), u.std(0))
    ends = np.cumsum(given.valid.sum(1))[:-1]
    y_records = np.split((y - units.y_mean) / units.y_scale, ends)
    u_records = np.split((u - units.u_mean) / units.u_scale, ends)
    return list(map(Record, y_records, u_records)), units


def _sizes(records: Sequence[Record], order: int | None) -> tuple[int, int]:
    """Give the most lags and the highest order that the records can support."""
    outputs = records[0].y.shape[1]
    signals = outputs + records[0].u.shape[1]

    def rows(lags: int) -> int:
        return sum(int(np.isfinite(record.y[lags:]).any(1).sum()) for record in records)

    def needed(lags: int) -> int:
        return _ROWS_PER_COLUMN * (lags + 1) * signals

    least = math.ceil((order or 1) / outputs) + 1
    if rows(least) < needed(least):
        raise ValueError(
            f"There are too few samples: {rows(0):,}, where order {order or 1} with {outputs} output(s) and "
            f"{signals - outputs} input(s) needs {needed(least) + rows(0) - rows(least):,}. Give more data"
            + (", or a lower order." if order and order > outputs else ".")
        )
    most = max(min(_MAX_LAGS, _MAX_COLUMNS // signals), 2 * least)
    lags = max(lags for lags in range(least, most + 1) if lags == least or rows(lags) >= max(needed(lags), rows(0) / 2))
    return lags, min(_MAX_SEARCHED_ORDER, (lags - 1) * outputs)


def _often_repeat(records: Sequence[Record]) -> bool:
    """A coarse or held sensor does. A t likelihood would fit its repeats, and take each change for an outlier."""
    changes = np.vstack([np.diff(record.y, axis=0) for record in records])
    return bool(((changes == 0).sum(0) > _MAX_REPEATS * np.isfinite(changes).sum(0)).any())


def _feedthrough(
    records: Sequence[Record], given: bool | Sequence[bool] | None
) -> tuple[Bool[np.ndarray, " inputs"], list[str]]:
    inputs = records[0].u.shape[1]
    if given is not None:
        flags = np.asarray(given)
        if flags.dtype != bool or flags.shape not in ((), (inputs,)):
            raise ValueError(f"feedthrough must be True or False, or one of those for each of {inputs} input(s).")
        return np.broadcast_to(flags, inputs), []
    timings = timing.timings(*zip(*records, strict=True))
    remarks = timing.remarks(timings, "--delay 0, or feedthrough=True in Python")
    return np.array([own is timing.Timing.DIRECT for own in timings], bool), remarks


def _in_user_units(
    best: Scored, measured: Sequence[Record], sound: Sequence[Record], units: _Units, gaussian: bool
) -> StateSpace:
    """The states are counted from where they rest if the inputs are at their mean."""
    a, b, c, d, _, _ = best.model
    rest = np.linalg.lstsq(np.eye(len(a)) - a, b[:, -1])[0]
    g, sigmas = noises.split(best.model)
    sigmas = sigmas * units.y_scale
    nus = _sensor_nus(best, measured, sound)
    sensor = list(map(Gaussian, sigmas) if gaussian else map(StudentT, nus, sigmas))
    # With a tail as heavy as a sensor's, the process would be blamed for each new spike.
    process_nu = max(best.nu, 2 * max(nus))
    process = Gaussian(1.0) if best.nu > _MAX_PROCESS_NU else MultivariateT(process_nu, np.eye(g.shape[1]))
    return StateSpace(
        a=a,
        b=b[:, :-1] / units.u_scale,
        c=units.y_scale[:, None] * c,
        d=units.y_scale[:, None] * d[:, :-1] / units.u_scale,
        process=process,
        sensor=sensor,
        g=g,
        y_offset=units.y_mean + units.y_scale * (d[:, -1] + c @ rest),
        u_offset=units.u_mean,
    )


def _sensor_nus(best: Scored, measured: Sequence[Record], sound: Sequence[Record]) -> list[float]:
    """The more of a sensor's readings were spikes, the heavier its tail: a t noise with this ν passes 5σ as often."""
    from scipy.special import stdtr

    def readings(records: Sequence[Record]) -> np.ndarray:
        return sum(np.isfinite(record.y).sum(0) for record in records)  # pyright: ignore[reportReturnType]

    nus = np.linspace(min(max(best.nu, 2.0), _MAX_SENSOR_NU), 2.0)
    return list(np.interp(1 - readings(sound) / readings(measured), 2 * stdtr(nus, -5.0), nus))


def _without_spikes(given: Records, observed: Bool[np.ndarray, "sample outputs"]) -> Records:
    is_sound = np.zeros(given.y.shape, bool)
    is_sound[given.valid] = observed
    return given.with_gaps(~is_sound)
