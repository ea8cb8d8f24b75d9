"""Fitting a model to a log and judging its samples, in turns, since each needs the other."""

from typing import NamedTuple

import jax
import numpy as np

from jaxmhe.arguments.checks import Numbers
from jaxmhe.cleaning import rounds
from jaxmhe.cleaning.judge import FaultPrior
from jaxmhe.cleaning.process import NormalisedLog, ScreenedLog, normalise
from jaxmhe.cleaning.rounds import Assessment
from jaxmhe.learning import orders, structure
from jaxmhe.learning.maximum_likelihood import fit_model, rough_model
from jaxmhe.learning.orders import OrderChoice
from jaxmhe.learning.records import Records
from jaxmhe.learning.structure import OrderRequest
from jaxmhe.models.armax import ARMAX
from jaxmhe.models.noise import Gaussian
from jaxmhe.screening.marks import FEWEST, hiding, measurements, own_run_length

MISFIT_SCALE = 3  # in σ
_MAX_MISFIT_SHARE = 0.05
_LEARNING_LENGTH = 12_000  # samples of a long log that the model and the fault rates are learned from
_MAX_JUDGED_TWICE = 250_000  # samples
_MAX_ROUNDS = 3  # fits of the model
_ITERATIONS = 3  # of judging, in each round; one fewer with a model that is only a draft
_SUSPICIOUS_ERROR = 3.0  # in σ, as the upper quartile of the one-step errors
_FAR_BETTER = 1.5
_LONG = 1500  # measurements, which can support finer orders than a quick choice finds
_FIRST_ORDER = 2  # of A and C in the first round of a log without inputs


class Recipe(NamedTuple):
    """How to fit a model where none is given."""

    request: OrderRequest = OrderRequest()
    gaussian: bool = False
    periods: list[int] | None = None  #: of a season; None leaves them to be found


class Modelled(NamedTuple):
    model: ARMAX | None  #: None if the log has too little motion to fit one, and was judged as a random walk
    log: NormalisedLog
    assessment: Assessment

    @property
    def misfit_share(self) -> float:
        """The share of the log in which the model's errors are far over its σ, or 0 if that is rare."""
        scales = self.assessment.noise.widened_scale[~np.isnan(self.assessment.kept.y)]
        share = float(np.mean(scales > max(MISFIT_SCALE, self.log.resolution)))
        return share if share > _MAX_MISFIT_SHARE and self.model is not None else 0.0


class _Fitted(NamedTuple):
    model: ARMAX
    choice: OrderChoice
    is_final: bool  #: whether the orders have been chosen


def fit_and_assess(
    whole: ScreenedLog, source: ARMAX | Recipe | None, sensitivity: float, report: orders.ReportStage
) -> Modelled:
    """Fit and judge in rounds, until the spikes stay the same. A long log learns from one span, and is then judged."""
    part = whole.between(orders.most_informative_span(_records(whole), _LEARNING_LENGTH))
    fault_prior = None
    fitted = None
    model = None
    finished_rounds = 0
    while True:
        report("Fitting and judging", finished_rounds, _MAX_ROUNDS)
        if isinstance(source, Recipe):
            fitted = _fit(part, source, fitted)
            model = _trusted(part, None if fitted is None else fitted.model, model)
        else:
            model = source
        is_draft = fitted is not None and not fitted.is_final
        log, assessment = _assess(part, model, fault_prior, _ITERATIONS - is_draft, sensitivity)
        fault_prior = assessment.fault_prior
        finished_rounds += 1
        has_settled = (assessment.labels.is_spike == part.suspects).all()
        if finished_rounds == _MAX_ROUNDS or (has_settled and not is_draft):
            break
        part = part._replace(suspects=assessment.labels.is_spike)

    if len(part.y) < len(whole.y):
        report("Judging the whole log", 0, 1)
        iterations = 2 if len(whole.y) <= _MAX_JUDGED_TWICE else 1
        log, assessment = _assess(whole, model, fault_prior, iterations, sensitivity)
    return Modelled(model, log, assessment)


def _records(log: ScreenedLog) -> Records:
    """The log as a fit takes it: without its suspects, and without the rests, which would drive σ to 0."""
    y: Numbers = hiding(log.y, log.suspects | log.resting | np.roll(log.resting, -1))
    u: Numbers = log.u
    valid: Numbers = np.ones(len(y), bool)
    min_sigma: Numbers = np.float64(log.resolution / 12**0.5)
    return Records(y[None], u[None], valid[None], min_sigma)


def _fit(log: ScreenedLog, recipe: Recipe, last: _Fitted | None) -> _Fitted | None:
    """Fit a model, if the log moves enough.

    With inputs, the orders and delays decide how good the fills are, so each round searches for them again. Without,
    they matter little, and one search, a short one for a short log, keeps an export of many columns quick.
    """
    records = _records(log)
    values = measurements(np.asarray(records.y[0]))
    moves = np.diff(values) != 0
    if len(values) < FEWEST / 2 or moves.mean() <= (0 if log.resolution else 0.25):
        return None
    try:
        allowed = structure.allowed(recipe.request, log.u.shape[1], [len(values)])
    except ValueError:  # too few of the samples are left
        return None

    has_inputs = log.u.shape[1] > 0
    is_final = has_inputs or last is not None or allowed.is_fixed
    if has_inputs:
        choice = orders.choose(records, allowed, recipe.gaussian, lambda *_: None)
    elif last is None:  # the spikes that are still in would mislead a search
        choice = OrderChoice(allowed.nearest(_FIRST_ORDER, _FIRST_ORDER))
    elif last.is_final:
        choice = last.choice
    elif len(values) > _LONG:
        choice = orders.choose(records, allowed, recipe.gaussian, lambda *_: None)
    else:
        choice = orders.choose_quickly(records, allowed, recipe.gaussian, last.choice)

    # The rough fit bridges gaps with straight lines. That misleads it about inputs, or if gaps are everywhere.
    model, coefficients = rough_model(records, choice.orders, recipe.gaussian, choice.coefficients)
    is_in_long_run = own_run_length(~np.isnan(log.y)) > 2 * choice.orders.na + 2
    if has_inputs or (is_final and is_in_long_run.sum() < len(measurements(log.y)) / 2):
        model = fit_model(records, choice.orders, recipe.gaussian, True, coefficients).model
    model = jax.tree.map(np.asarray, model)
    if not all(np.isfinite(array).all() for array in jax.tree.leaves(model)):
        return None
    return _Fitted(model, OrderChoice(choice.orders, coefficients), is_final)


def _trusted(log: ScreenedLog, new: ARMAX | None, last: ARMAX | None) -> ARMAX | None:
    """The `new` model, unless the last round's or a random walk, which is None, predicts far better.

    A fit can go astray on a log that is far from ARMAX, with poles and zeros that all but cancel.
    """
    if new is None:
        return last
    error = _typical_error(log, new)
    if error < _SUSPICIOUS_ERROR * float(new.noise.sigma):
        return new
    rivals = [None] if last is None else [last, None]
    rival_errors = [_typical_error(log, rival) for rival in rivals]
    best = int(np.argmin(rival_errors))
    return new if error <= _FAR_BETTER * rival_errors[best] else rivals[best]


def _typical_error(log: ScreenedLog, model: ARMAX | None) -> float:
    return rounds.typical_error(_normalised(log, model), log.suspects)


def _normalised(log: ScreenedLog, model: ARMAX | None) -> NormalisedLog:
    return normalise(_random_walk(log) if model is None else model, log)


def _random_walk(log: ScreenedLog) -> ARMAX:
    """The model of a log that stays where it is, but for jumps."""
    values = measurements(hiding(log.y, log.suspects))
    span = np.ptp(values) or np.ptp(measurements(log.y)) or 1.0
    sigma = max(np.median(np.abs(np.diff(values))), log.resolution / 2, 1e-3 * span)
    return ARMAX([1, -1], None, [1], Gaussian(sigma), np.median(values))


def _assess(
    screened: ScreenedLog, model: ARMAX | None, fault_prior: FaultPrior | None, iterations: int, sensitivity: float
) -> tuple[NormalisedLog, Assessment]:
    log = _normalised(screened, model)
    if fault_prior is None:
        fault_prior = rounds.initial_fault_prior(log, screened.suspects)
    return log, rounds.assess(log, screened.suspects, fault_prior, iterations, sensitivity)
