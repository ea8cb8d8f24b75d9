"""Scoring every delay of an input at once, as a linear regression about a fit that is already there."""

import numpy as np
from jaxtyping import Float

from jaxmhe.engine import host
from jaxmhe.learning.rough import Regression, Rough, without


def gains(
    regression: Regression, fit: Rough, j: int, delays: range, most: int, *, robust: bool = True
) -> Float[np.ndarray, "delay nb"]:
    """Twice the log-likelihood that input j adds, with each of `delays` and 1 to `most` coefficients.

    It is the cross-correlation of the input with the errors, after both are whitened by C and cleared of what the
    other coefficients can explain. Unless `robust`, samples that look like outliers count in full: they may be the
    response to a few steps that the fit does not know of yet.
    """
    orders, first = regression.orders, regression.first
    point = regression.evaluate(fit.coefficients, fit.sigma * np.ones_like(regression.nus))
    slopes, weights = regression.linearised(point)
    root = np.sqrt(weights if robust else regression.counted).ravel()
    slopes, own = slopes.reshape(len(slopes), -1) * root, orders.na + sum(orders.nb[:j]) + np.arange(orders.nb[j])
    target = point.errors.ravel() * root + fit.coefficients[own] @ slopes[own]
    others = np.linalg.qr(np.delete(slopes, own, 0).T)[0]
    target -= others @ (target @ others)

    longest, u = delays[-1] + most - 1, np.asarray(regression.data.u[..., j])
    held = host.divide(regression.c(fit.coefficients), np.pad(u, ((0, 0), (longest, 0)), "edge"))
    lagged = np.lib.stride_tricks.sliding_window_view(held[:, first:], u.shape[1] - first, 1)[:, ::-1][:, delays[0] :]
    lagged = without(point.starts, lagged.swapaxes(0, 1)).reshape(lagged.shape[1], -1) * root
    size = np.einsum("kt,kt->k", lagged, lagged)
    lagged -= lagged @ others @ others.T

    # Each delay's normal equations are a block on the diagonal of one banded matrix.
    bands = [np.einsum("kt,kt->k", lagged[: len(lagged) - offset], lagged[offset:]) for offset in range(most)]
    bands[0] = bands[0] + 1e-9 * size + 1e-30
    normal = np.array([[bands[abs(i - k)][min(i, k) :][: len(delays)] for i in range(most)] for k in range(most)])
    right = np.lib.stride_tricks.sliding_window_view(lagged @ target, most)[..., None]
    explained = np.cumsum(np.linalg.solve(np.linalg.cholesky(normal.T), right)[..., 0] ** 2, 1)
    return -float(regression.samples) * np.log(np.maximum(1 - explained / max(target @ target, 1e-300), 1e-12))
