"""Maximising the likelihood of the one-step errors, which have a joint t distribution, by Levenberg–Marquardt steps."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import gammaln

from jaxmhe.learning.subspace import prediction
from jaxmhe.learning.subspace.autoregression import LEAST_VARIANCE
from jaxmhe.learning.subspace.prediction import Samples
from jaxmhe.learning.subspace.realisation import Innovations

NUS = (1.0, 1.5, 2.0, 2.5, 3.0, 4.0, 5.0, 7.0, 10.0, 15.0, 30.0, 100.0, 1e4)
_NOISE_ITERATIONS = 8
_SAMPLES_FOR_NU = 5000
_MAX_DAMPING = 1e4
_LEAST_GAIN = 0.05  # in log-likelihood; a move of one standard error is worth 0.5


class Effort(NamedTuple):
    steps: int  #: at most
    least_gain: float  #: in log-likelihood for each reading, which is that share of the errors' size
    patience: int  #: how many smaller gains in a row end the descent


USUAL = Effort(100, 2e-4, 2)
FINISHING = Effort(15, 2e-3, 1)  #: from the maximum of a part of the data


class Scored(NamedTuple):
    """A model with the noise that suits its errors."""

    model: Innovations
    nu: float
    log_likelihood: float
    weights: Float[np.ndarray, " time"]
    converged: bool = False


Criterion = Callable[[Innovations, Samples], Scored]


def by_likelihood(model: Innovations, samples: Samples, gaussian: bool) -> Scored:
    """Find the errors, and fit their scale and ν by a few steps of expectation–maximisation."""
    errors, log_spread, _ = prediction.errors(model, samples)
    observed = ~np.isnan(samples.y)
    counts = observed.sum(1)
    if not np.isfinite((errors**2).sum() + log_spread.sum()):
        return Scored(model, math.inf, -math.inf, np.ones(len(errors)))

    nus = NUS[-1:] if gaussian else NUS
    root = np.eye(errors.shape[1])
    share = observed / np.sqrt(observed.sum(0))
    squares = (errors**2).sum(1)
    some = slice(None, None, len(squares) // _SAMPLES_FOR_NU + 1)
    nu = nus[0]
    for _ in range(1 if gaussian else _NOISE_ITERATIONS):
        nu = max(nus, key=partial(_t_log_likelihood, squares[some], counts[some]))
        weights = (nu + counts) / (nu + squares)
        weighted = errors * share * np.sqrt(weights / weights[counts > 0].mean())[:, None]
        root = np.linalg.cholesky(weighted.T @ weighted + LEAST_VARIANCE * np.eye(len(root)))
        squares = ((errors @ np.linalg.inv(root).T * observed) ** 2).sum(1)

    value = _t_log_likelihood(squares, counts, nu) - log_spread.sum() - observed.sum(0) @ np.log(np.diag(root))
    root = np.linalg.cholesky(model.scale) @ root
    scale = root @ root.T + LEAST_VARIANCE * np.eye(len(root))
    return Scored(model._replace(scale=scale), nu, float(value), (nu + counts) / (nu + squares))


def _t_log_likelihood(squares: Float[np.ndarray, " sample"], sizes: Int[np.ndarray, " sample"], nu: float) -> float:
    """That of standard t vectors with these squared lengths, and so many entries each."""
    each = np.arange(sizes.max() + 1)
    peaks = gammaln((nu + each) / 2) - gammaln(nu / 2) - each / 2 * math.log(nu * math.pi)
    return float((peaks[sizes] - (nu + sizes) / 2 * np.log1p(squares / nu)).sum())


def refined(
    start: Scored,
    samples: Samples,
    is_free: Bool[np.ndarray, " parameter"],
    criterion: Criterion,
    report: Callable[[int, int], None],
    effort: Effort = USUAL,
) -> Scored:
    """Descend until the steps gain next to nothing, or none gains at all."""
    least_gain = max(_LEAST_GAIN, effort.least_gain * np.isfinite(samples.y).sum())
    best = start
    damping = 1e-4
    small_steps = 0
    for count in range(effort.steps):
        report(count, effort.steps)
        gradient, information = _normal_equations(best, samples, is_free)
        units = np.sqrt(np.diag(information)) + 1e-100
        curvatures, axes = np.linalg.eigh(information / np.outer(units, units))
        components = gradient / units @ axes

        trial = best
        while trial.log_likelihood <= best.log_likelihood:
            if damping > _MAX_DAMPING:
                return best._replace(converged=True)
            step = np.zeros(len(is_free))
            step[is_free] = axes @ (components / (np.abs(curvatures) + damping)) / units
            trial = criterion(prediction.moved(best.model, step).with_stable_predictor(), samples)
            damping *= 8
        damping = max(damping / 40, 1e-12)

        small_steps = small_steps + 1 if trial.log_likelihood - best.log_likelihood < least_gain else 0
        best = trial
        if small_steps == effort.patience:
            return best._replace(converged=True)
    return best


def _normal_equations(
    point: Scored, samples: Samples, is_free: Bool[np.ndarray, " parameter"]
) -> tuple[Float[np.ndarray, " free"], Float[np.ndarray, "free free"]]:
    gradient = np.zeros(len(is_free))
    information = np.zeros((len(is_free), len(is_free)))
    for span, (errors, _, slopes) in prediction.by_chunk(point.model, samples, with_slopes=True):
        assert slopes is not None
        roots = np.sqrt(point.weights[span, None])
        rows = (slopes * roots[..., None]).reshape(errors.size, -1)
        gradient += (errors * roots).ravel() @ rows
        information += rows.T @ rows
    return gradient[is_free], information[is_free][:, is_free]
