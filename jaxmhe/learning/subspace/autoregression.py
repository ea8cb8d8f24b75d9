"""A long vector autoregression with inputs. It can mimic any linear plant, and least squares fits it at once.

y[k] = d₀ + D u[k] + Σᵢ Pᵢ (y[k−i], u[k−i]) + e[k],    i = 1, …, lags
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view

LEAST_VARIANCE = 1e-13  #: of a standardised signal; less is lost in the rounding of its sums of squares
_CHUNK = 4096  # rows that are in memory at once


class Record(NamedTuple):
    """One record, standardised."""

    y: Float[np.ndarray, "time outputs"]
    u: Float[np.ndarray, "time inputs"]


class Products(NamedTuple):
    """The mean products of the row (1, y[k], u[k], y[k−1], u[k−1], …) with itself. All regressions use them."""

    matrix: Float[np.ndarray, "column column"]
    rows: int
    outputs: int
    has_feedthrough: Bool[np.ndarray, " inputs"]

    @classmethod
    def of(
        cls, records: Sequence[Record], counted: Sequence[np.ndarray], lags: int, has_feedthrough: np.ndarray
    ) -> "Products":
        """Sum over the `counted` samples of records without gaps."""
        outputs = records[0].y.shape[1]
        columns = 1 + (lags + 1) * (outputs + len(has_feedthrough))
        total = np.zeros((columns, columns))
        for record, is_counted in zip(records, counted, strict=True):
            times = np.flatnonzero(is_counted[lags:])
            for start in range(0, len(times), _CHUNK):
                windows = sliding_window_view(np.hstack(record), lags + 1, 0)[times[start : start + _CHUNK]]
                newest_first = windows[..., ::-1].swapaxes(1, 2).reshape(len(windows), -1)
                rows = np.column_stack([np.ones(len(windows)), newest_first])
                total += rows.T @ rows
        count = round(total[0, 0])
        return cls(total / max(count, 1) + LEAST_VARIANCE * np.eye(columns), count, outputs, has_feedthrough)

    @property
    def signals(self) -> int:
        return self.outputs + len(self.has_feedthrough)

    @property
    def lags(self) -> int:
        return (len(self.matrix) - 1) // self.signals - 1

    @property
    def y(self) -> np.ndarray:
        """The columns of y[k]."""
        return 1 + np.arange(self.outputs)

    @property
    def u(self) -> np.ndarray:
        """The columns of u[k], and last that of the constant."""
        return np.append(np.arange(1 + self.outputs, 1 + self.signals), 0)

    @property
    def is_direct(self) -> Bool[np.ndarray, " inputs+1"]:
        """Which of those reach y[k]."""
        return np.append(self.has_feedthrough, True)

    def past(self, lags: int) -> np.ndarray:
        """The columns of so many samples before k."""
        return 1 + self.signals + np.arange(lags * self.signals)

    def regress(self, targets: np.ndarray, regressors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the coefficients and the residuals. Targets, regressors and residuals all combine the columns."""
        weighted = regressors @ self.matrix
        coefficients = np.linalg.solve(weighted @ regressors.T, weighted @ targets.T).T
        return coefficients, targets - coefficients @ regressors

    def covariance(self, combinations: np.ndarray) -> np.ndarray:
        return combinations @ self.matrix @ combinations.T + LEAST_VARIANCE * np.eye(len(combinations))

    def best_lags(self) -> int:
        """Choose by the corrected AIC. A Cholesky factor takes the lags in turn, so one gives all the fits."""
        direct = self.u[self.is_direct]
        order = np.concatenate([direct, self.past(self.lags), self.y])
        matrix = self.matrix[order][:, order]
        of_y = np.linalg.cholesky(matrix + 100 * LEAST_VARIANCE * np.eye(len(order)))[-self.outputs :]

        def criterion(lags: int) -> float:
            used = len(direct) + lags * self.signals
            unexplained = of_y[:, used:]
            penalty = 2 * self.outputs * used / max(self.rows - used - self.outputs - 1, 1)
            return np.linalg.slogdet(unexplained @ unexplained.T)[1] + penalty

        return min(range(1, self.lags + 1), key=criterion)


class Autoregression(NamedTuple):
    """The whitened error, as a filter on (y, u): Σᵢ `taps`[i] (y[k−i], u[k−i]) + `constant`, from i = 0."""

    taps: Float[np.ndarray, "lag outputs signal"]
    constant: Float[np.ndarray, " outputs"]

    @classmethod
    def of(cls, products: Products, lags: int) -> "Autoregression":
        columns = np.eye(len(products.matrix))
        regressors = np.concatenate([products.u[products.is_direct], products.past(lags)])
        _, errors = products.regress(columns[products.y], columns[regressors])
        whitened = np.linalg.solve(np.linalg.cholesky(products.covariance(errors)), errors)
        taps = whitened[:, 1:].reshape(products.outputs, -1, products.signals)[:, : lags + 1]
        return cls(taps.swapaxes(0, 1), whitened[:, 0])

    @property
    def lags(self) -> int:
        return len(self.taps) - 1

    def errors(self, record: Record) -> Float[np.ndarray, "time outputs"]:
        """They are 0 for the first samples, which lack a past."""
        signals = np.hstack(record)
        errors = np.zeros_like(record.y)
        if len(signals) > self.lags:
            terms = (signals[self.lags - lag : len(signals) - lag] @ tap.T for lag, tap in enumerate(self.taps))
            errors[self.lags :] = sum(terms, self.constant)
        return errors

    def free_run(self, u: Float[np.ndarray, "time inputs"]) -> Record:
        """Respond to the inputs from rest, without noise."""
        outputs = len(self.constant)
        solved = -np.linalg.inv(self.taps[0, :, :outputs])
        oldest_first = solved @ np.hstack(list(self.taps[::-1]))
        signals = np.pad(u, ((self.lags, 0), (outputs, 0)))
        for k in range(self.lags, len(signals)):
            signals[k, :outputs] = oldest_first @ signals[k - self.lags : k + 1].ravel() + solved @ self.constant
        return Record(signals[self.lags :, :outputs], u)
