"""Whether an input acts on the output within the same sample.

If u[k] and y[k] move together, either may be the cause: a controller sets u[k] from y[k]. That one sample cannot tell
which, but the past can. If earlier outputs help to predict u, the loop is closed. It is open if they do not, and either
earlier inputs help to predict y, or u is like no controller's: it is white, or it mostly holds its value.
"""

import enum
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

_NEAR_LAGS = 6  # that are tested
_MAX_LAGS = 40  # that are known; with too few, one signal stands in for the other's older past
_MAX_ROWS = 10_000
_ROWS_PER_NEAR_COLUMN = 8
_ROWS_PER_COLUMN = 30
_CLEAR = 20.0  # twice the log-likelihood that a cause must add, beyond what chance gives
_LIKELY = 12.0  # the same, which chance passes about once in a hundred
_MARGIN = 15.0  # by which the evidence for an open loop must exceed that for a closed one
_RESIDUE = 0.005  # of the evidence within the sample; a noise-free integrating controller leaves less to past inputs
_HOLDING = 0.4  # the share of samples that repeat the last; a random binary input has 0.5
_CLIPPING = 8.0  # in median errors

Signals = Float[np.ndarray, "time signal"]


class Timing(enum.Enum):
    """What the data say of an input."""

    DELAYED = enum.auto()  #: it shows no effect within the sample, or feedback explains that
    DIRECT = enum.auto()
    UNDECIDED = enum.auto()


def timings(y: Sequence[Signals], u: Sequence[Signals]) -> list[Timing]:
    """Judge each input, from records in which y may have gaps."""
    outputs = y[0].shape[1]
    inputs = u[0].shape[1]
    samples = sum(int(np.isfinite(record).any(1).sum()) for record in y)
    rows_per_signal = samples // (outputs + inputs)
    near_lags = np.clip(rows_per_signal // _ROWS_PER_NEAR_COLUMN, 1, _NEAR_LAGS)
    most = min(_MAX_LAGS, max(map(len, y)) // 10)
    lags = int(max(near_lags, min(rows_per_signal // _ROWS_PER_COLUMN, most)))
    rows = _rows(y, u, lags) if inputs else []
    if len(rows) < 2 * (lags + 1) * (outputs + inputs):
        return [Timing.DELAYED] * inputs
    rows = (rows - np.mean(rows, (0, 2), keepdims=True)) / (np.std(rows, (0, 2), keepdims=True) + 1e-300)
    return [_timing(rows, outputs, outputs + j) for j in range(inputs)]


def remarks(timings: Sequence[Timing], remedy: str) -> list[str]:
    """Explain each undecided input."""
    return [
        f"Input {j + 1} moves with the output within one sample. The data cannot tell whether it acts that fast, or "
        f"follows the output as a controller does. If it is no controller, give {remedy}. If it is one, its gain here "
        "may be far off, and the test needs changes of the set point."
        for j, timing in enumerate(timings)
        if timing is Timing.UNDECIDED
    ]


def _rows(y: Sequence[Signals], u: Sequence[Signals], lags: int) -> Float[np.ndarray, "row signal lag"]:
    """Give each measured sample with those before it. A gap holds the last value: a bridge would show the future."""
    rows = [np.zeros((0, y[0].shape[1] + u[0].shape[1], lags + 1))]
    for outputs, inputs in zip(y, u, strict=True):
        if len(outputs) > lags:
            latest = np.maximum.accumulate(np.where(np.isnan(outputs), 0, np.arange(len(outputs))[:, None]))
            held = np.take_along_axis(outputs, latest, 0)
            windows = sliding_window_view(np.hstack([held, inputs]), lags + 1, 0)[..., ::-1]
            times = np.flatnonzero(np.isfinite(outputs[lags:]).any(1) & np.isfinite(held[:-lags]).all(1))
            rows.append(windows[times[: _MAX_ROWS // len(y) + 100]])
    return np.concatenate(rows)


def _timing(rows: Float[np.ndarray, "row signal lag"], outputs: int, own: int) -> Timing:
    signal, lag = np.meshgrid(*map(np.arange, rows.shape[1:]), indexing="ij")
    past = lag > 0
    near_past = past & (lag <= _NEAR_LAGS)
    is_output = signal < outputs
    is_own = signal == own
    is_other = ~is_output & ~is_own

    def evidence(targets: Sequence[int], known: np.ndarray, added: np.ndarray) -> float:
        return _evidence(rows[:, targets, 0], rows[:, known], rows[:, added])

    within_sample = evidence(range(outputs), past | is_other, is_own & ~past)
    if within_sample < _CLEAR:
        return Timing.DELAYED
    of_past_output = evidence([own], past & ~is_output, near_past & is_output)
    of_past_input = evidence(range(outputs), (past & is_output) | is_other, near_past & is_own)
    beyond_chance = of_past_output / outputs**0.5  # each output brings regressors of its own
    if beyond_chance > _LIKELY and min(within_sample, of_past_input) < _MARGIN * of_past_output:
        return Timing.DELAYED if beyond_chance > _CLEAR else Timing.UNDECIDED

    # An on-off controller may leave little other trace. It acts against the gain, and shows less of y than this.
    if len(np.unique(rows[:, own, 0])) <= 3 and within_sample < len(rows) and _acts_against_gain(rows, is_output, own):
        return Timing.UNDECIDED

    nothing = np.zeros_like(past)
    is_white = evidence([own], nothing, near_past & is_own) < _CLEAR
    is_whiter_than_y = is_white and evidence(range(outputs), nothing, near_past & is_output) > 3 * _CLEAR
    holds = (rows[:, own, 0] == rows[:, own, 1]).mean() > _HOLDING
    is_open = is_whiter_than_y or holds or of_past_input > _CLEAR + _RESIDUE * within_sample
    return Timing.DIRECT if is_open else Timing.UNDECIDED


def _acts_against_gain(rows: Float[np.ndarray, "row signal lag"], is_output: np.ndarray, own: int) -> bool:
    is_target = is_output & (np.arange(rows.shape[2]) == 0)
    coefficients = np.zeros((*rows.shape[1:], is_target.sum()))
    coefficients[~is_target] = np.linalg.lstsq(rows[:, ~is_target], rows[:, is_target], rcond=1e-6)[0]
    return bool(coefficients[own, 0] @ coefficients[own].sum(0) < 0)


def _evidence(targets: Signals, known: Signals, added: Signals) -> float:
    """Give twice the log-likelihood that some regressors add, less its mean if they are of no use."""
    basis = _basis(np.column_stack([np.ones(len(targets)), known]))
    errors = targets - basis @ (basis.T @ targets)
    new = _basis(added - basis @ (basis.T @ added))

    # The outliers of the larger fit are drawn in, or they would decide the test.
    left = errors - new @ (new.T @ errors)
    limit = _CLIPPING * np.median(np.abs(left), 0)
    limit[limit < 0.2 * left.std(0)] = np.inf  # an input that mostly holds its value has nothing but outliers
    errors += left.clip(-limit, limit) - left
    left = errors - new @ (new.T @ errors)

    floor = 1e-10 * len(targets)
    ratios = ((errors**2).sum(0) + floor) / ((left**2).sum(0) + floor)
    return float(((len(targets) - basis.shape[1]) * np.log(ratios) - new.shape[1]).sum())


def _basis(columns: Signals) -> Signals:
    """Give an orthonormal basis of standardised columns."""
    vectors, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, sizes > 1e-6 * len(columns) ** 0.5]
