"""`clean`: screen the log, alternate between fitting a model and judging the samples, and fill in the rest."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxmhe import checks
from jaxmhe.checks import Numbers
from jaxmhe.cleaning import intervals, rounds, screening
from jaxmhe.cleaning.judge import Faults
from jaxmhe.cleaning.process import Frame, framed
from jaxmhe.cleaning.result import Cleaned
from jaxmhe.cleaning.rounds import Findings
from jaxmhe.cleaning.screening import Marks, Series, hiding
from jaxmhe.engine import host
from jaxmhe.learning import faults, orders, structure
from jaxmhe.learning.maximum_likelihood import fit_model
from jaxmhe.learning.records import Records, bridged, without_stuck_runs
from jaxmhe.learning.structure import Request
from jaxmhe.models import series
from jaxmhe.models.armax import ARMAX, require_model
from jaxmhe.progress import stages

_FEWEST = 20  # measurements; fewer cannot show what is usual
_LEARNED_FROM = 12_000  # samples of a long log
_ROUNDS, _TURNS = 4, 3


class Recipe(NamedTuple):
    """How to fit a model where none is given."""

    request: Request = Request(None, None, None, None)
    gaussian: bool = False


class _Log(NamedTuple):
    y: Series  #: with absurd and stuck values as gaps
    u: Float[np.ndarray, "time inputs"]
    suspects: Marks
    quantum: float

    def records(self) -> Records:
        return Records(hiding(self.y, self.suspects)[None], self.u[None], np.ones((1, len(self.y)), bool))


def clean(y: Numbers, u: Numbers | None = None, model: ARMAX | None = None, level: float = 0.9) -> Cleaned:
    """Replace a log's spikes and fill its gaps (NaN), using the samples on both sides and the inputs `u`.

    Sound measurements and true jumps are kept exactly. Without a `model`, one is fitted with the spikes left out.
    `level` is the probability that the interval holds a replaced value. It does not run under `jit` or `vmap`.
    """
    return clean_with(y, u, Recipe() if model is None else require_model(model), level)


def clean_with(y: Numbers, u: Numbers | None, model: ARMAX | Recipe, level: float) -> Cleaned:
    if checks.is_traced(y, u, model, level):
        raise ValueError("clean cannot run under jit, vmap or grad, since it chooses a model. Call it on each log.")
    if np.ndim(level) or not 0 < level < 1:
        raise ValueError(f"level is a probability between 0 and 1, such as 0.9, not {level}.")
    index, y = getattr(y, "index", None) if hasattr(y, "iloc") else None, np.array(series.output(y)[0], float)
    u = np.asarray(series.inputs(u, model.inputs if isinstance(model, ARMAX) else None, len(y)), float)
    absurd = screening.absurd(y)
    stuck = screening.stuck(hiding(y, absurd))
    rest = hiding(y, absurd | stuck)
    if (count := int((~np.isnan(rest)).sum())) < _FEWEST:
        note = f"The log is unchanged: it has {count} usable samples, and {_FEWEST} are needed to tell what is usual."
        return Cleaned.plain(y, y, level, note, index)
    if np.nanmin(rest) == np.nanmax(rest):
        note = "The log is constant" + (" but for its spikes." if absurd.any() else ", so it is unchanged.")
        return Cleaned.plain(y, np.where(absurd, np.nanmin(rest), y), level, note, index)

    with host.working(), stages(None) as report:
        log = _Log(rest, u, np.zeros(len(y), bool), screening.quantum(rest))
        if isinstance(model, Recipe):
            structure.require_variation(rest[~np.isnan(rest)], u)
        log = log._replace(suspects=faults.obvious_spikes(log.records())[0])
        fitted, frame, found, notes = _learned(log, model, report)
        report("Filling the gaps", 0, 1)
        half = intervals.width(found, level) * np.sqrt(found.smoothed.variance) * frame.sigma

    cleaned = np.where(np.isnan(found.samples.y), frame.centre + frame.sigma * found.smoothed.mean, y)
    smoothed = cleaned - frame.sigma * frame.white * found.samples.variance * found.smoothed.surprise
    spike, jump = np.where(absurd | stuck, 1, found.verdict.spike), found.verdict.push + found.verdict.step
    arrays = y, cleaned, smoothed, cleaned - half, cleaned + half, spike, np.minimum(jump, 1), stuck
    return Cleaned(*arrays, level, fitted, notes, found.smoothed.error * frame.sigma, index)


def _learned(log: _Log, source: ARMAX | Recipe, report: orders.Report) -> tuple[ARMAX, Frame, Findings, tuple[str, ...]]:
    """A long log learns from one stretch, and is then judged as a whole."""
    span = orders.liveliest(log.records(), _LEARNED_FROM)
    part, rates, choice = _Log(log.y[span], log.u[span], log.suspects[span], log.quantum), None, None
    for turn in range(_ROUNDS):
        report("Fitting and judging", turn, _ROUNDS)
        if isinstance(source, ARMAX):
            model = source
        else:
            used = without_stuck_runs(part.records())[0]
            allowed = structure.allowed(source.request, log.u.shape[1], used.seen.sum(1).tolist())
            choice = orders.choose(used, allowed, source.gaussian, lambda *_: None) if turn < 3 else choice
            model = jax.tree.map(np.asarray, fit_model(used, choice.orders, source.gaussian, True, choice.hint).model)
        frame, found = _examined(part, model, rates, _TURNS)
        before, part, rates = part.suspects, part._replace(suspects=found.verdict.spike > 0.5), found.faults
        if (before == part.suspects).all():
            break
    if len(part.y) < len(log.y):
        report("Judging the whole log", 0, 1)
        frame, found = _examined(log, model, rates, 2)
    return model, frame, found, (str(choice and choice.orders), str(np.round(found.faults,4)), f"{turn} nu{found.process.nu} {np.mean(found.samples.variance>4):.2f}")


def _examined(log: _Log, model: ARMAX, rates: Faults | None, turns: int) -> tuple[Frame, Findings]:
    frame = framed(model, log.y, log.u, log.suspects, 1e-6 * float(np.nanstd(hiding(log.y, log.suspects))))
    rates = rates or rounds.first_faults(frame, log.suspects)
    return frame, rounds.examine(frame, log.suspects, rates, log.quantum, turns)
