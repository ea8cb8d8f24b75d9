"""A model for an order that is too low for both the inputs' effect and the noise.

The likelihood would spend its states on the next sample, at the cost of its free run. This one spends them on
the inputs. It follows the long autoregression's free run, which unlike the data has no noise for a controller to feed
back. Only K is then left to the likelihood.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from jaxmhe.learning.subspace import prediction, refinement
from jaxmhe.learning.subspace.autoregression import Autoregression, Products, Record
from jaxmhe.learning.subspace.prediction import Samples
from jaxmhe.learning.subspace.realisation import Innovations
from jaxmhe.learning.subspace.refinement import Scored
from jaxmhe.learning.subspace.starts import Starts

_DITHER = 0.03  # in standard deviations of y; a subspace fit then ignores detail that no low order can hold
_FAINT = 0.1  # in standard deviations of u; on a tenth of the samples, it lowers a gain by 0.1%
_DIVERGED = 100.0  # in standard deviations of y
_MAX_POLE = 0.9999
_CLEARLY_CLOSER = 0.05  # the share by which a free run's errors are smaller


def better_response(
    likeliest: Innovations,
    products: Products,
    stretches: Sequence[Record],
    records: Sequence[Record],
    report: Callable[[int, int], None],
) -> Scored | None:
    """Give a model with K = 0, if the likeliest one runs clearly worse over the records, or is needlessly unstable."""
    reference = Autoregression.of(products, products.best_lags())
    runs = [reference.free_run(_faded_in(stretch.u)) for stretch in stretches]
    if not all(np.abs(run.y).max() < _DIVERGED for run in runs):
        return None
    closest = _closest([*runs, _unanswered(reference, runs)], products, len(likeliest.a), report)

    judged = Samples.of([*records, _unanswered(reference, records)])

    def free_run_error(model: Innovations) -> float:
        return np.abs(_free_errors(model, judged)[1]).mean()

    is_stable = np.abs(np.linalg.eigvals(likeliest.a)).max() < 1
    margin = 1 - _CLEARLY_CLOSER if is_stable else 1 + _CLEARLY_CLOSER
    return closest if free_run_error(closest.model) < margin * free_run_error(likeliest) else None


def _unanswered(reference: Autoregression, others: Sequence[Record]) -> Record:
    """A faint white input with no answer. It shows up a pole that lurks at a frequency which the others lack."""
    length = sum(len(record.y) for record in others) // 10 + 2 * reference.lags
    faint = np.random.default_rng(0).normal(0, _FAINT, (length, others[0].u.shape[1]))
    return Record(reference.free_run(0 * faint).y, faint)


def _closest(runs: Sequence[Record], like: Products, order: int, report: Callable[[int, int], None]) -> Scored:
    random = np.random.default_rng(0)
    dithered = [run._replace(y=random.normal(run.y, _DITHER)) for run in runs]
    all_rows = [np.ones(len(run.y), bool) for run in runs]
    starts = Starts(Products.of(dithered, all_rows, like.lags, like.has_feedthrough)).several(order)

    samples = Samples.of(runs)
    start = max((_by_free_run(start, samples) for start in starts), key=lambda start: start.log_likelihood)
    is_free = prediction.is_free(start.model, like.is_direct) & ~prediction.is_gain(start.model)
    return refinement.refined(start, samples, is_free, _by_free_run, report)


def _by_free_run(model: Innovations, samples: Samples) -> Scored:
    """Score the free run's errors as white noise of one size, so that each output counts as it does in `validate`."""
    model, errors = _free_errors(model, samples)
    value = -np.isfinite(samples.y).sum() / 2 * np.log((errors**2).sum() + 1e-9)
    return Scored(model, math.inf, float(np.nan_to_num(value, nan=-math.inf)), np.ones(len(errors)))


def _free_errors(model: Innovations, samples: Samples) -> tuple[Innovations, Float[np.ndarray, "time outputs"]]:
    """Give the stable model with K = 0, and its errors."""
    model = model._replace(a=_stable(model.a), k=np.zeros_like(model.k), scale=_DITHER**2 * np.eye(len(model.c)))
    return model, prediction.errors(model, samples).values


def _faded_in(u: Float[np.ndarray, "time inputs"]) -> Float[np.ndarray, "time inputs"]:
    """An abrupt start would excite frequencies of which the autoregression knows nothing."""
    return u * np.sin(np.minimum(np.linspace(0, 10, len(u)), 1) * np.pi / 2)[:, None] ** 2


def _stable(a: Float[np.ndarray, "state state"]) -> Float[np.ndarray, "state state"]:
    """Draw in the poles that lie too far out, and leave the others."""
    poles, modes = np.linalg.eig(a)
    excess = poles * np.maximum(1 - _MAX_POLE / (np.abs(poles) + 1e-300), 0)
    return a - (modes * excess @ np.linalg.pinv(modes)).real
