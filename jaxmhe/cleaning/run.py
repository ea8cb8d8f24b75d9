"""Cleaning one log: take account of its habits, judge its samples with a model, and fill in what is not trusted."""

import numpy as np
from jaxtyping import Float

from jaxmhe.cleaning.assembly import assemble
from jaxmhe.cleaning.filling import Filled, fill
from jaxmhe.cleaning.modelling import MISFIT_SCALE, Recipe, fit_and_assess
from jaxmhe.cleaning.process import ScreenedLog
from jaxmhe.cleaning.profiles import repeating_part
from jaxmhe.cleaning.result import Cleaned
from jaxmhe.cleaning.screen import Screened, screen
from jaxmhe.cleaning.settings import Settings
from jaxmhe.cleaning.verdict import Verdict, decide
from jaxmhe.engine import host
from jaxmhe.learning import structure
from jaxmhe.learning.orders import ReportStage
from jaxmhe.models.armax import ARMAX
from jaxmhe.models.seasons import with_season
from jaxmhe.screening.marks import FEWEST, Series, hiding, measurements
from jaxmhe.screening.spikes import suspected_spikes

Inputs = Float[np.ndarray, "time inputs"]


def clean_log(measured: Series, u: Inputs, source: ARMAX | Recipe, settings: Settings, report: ReportStage) -> Cleaned:
    """Clean one log, whose inputs and settings have been checked."""
    if np.isinf(measured).any():
        raise ValueError(f"It is infinite at sample {np.isinf(measured).argmax()}. Mark a bad sample with NaN.")
    with host.working():
        screened = screen(measured, settings)
        values = measurements(screened.usable)
        if len(values) < FEWEST:
            note = f"The log is unchanged: cleaning needs {FEWEST} usable samples, and it has {len(values)}."
            return Cleaned.plain(measured, measured, note, settings.level)
        if values.min() == values.max():
            return _constant(screened, values[0], settings)
        if isinstance(source, Recipe):
            structure.require_variation(values, u)
            structure.allowed(source.request, u.shape[1], [len(values)])  # refuses orders that the log is too short for
        return _clean_with_model(screened, u, source, settings, report)


def _constant(screened: Screened, value: float, settings: Settings) -> Cleaned:
    measured = screened.measured
    is_filled = screened.replaced(settings) | (np.isnan(measured) & settings.fill)
    is_unchanged = (measured == value).all()
    note = "The log is constant, so it is unchanged." if is_unchanged else "The log is constant but for its faults."
    return Cleaned.plain(measured, np.where(is_filled, value, measured), note, settings.level, screened.outside)


def _clean_with_model(
    screened: Screened, u: Inputs, source: ARMAX | Recipe, settings: Settings, report: ReportStage
) -> Cleaned:
    y = screened.usable
    habits = screened.habits
    is_given = isinstance(source, ARMAX)
    needs_no_model = habits.idles and not is_given and not u.shape[1]
    suspects = suspected_spikes(y, habits)
    profile, season = repeating_part(y, u, suspects, habits, source)
    log = ScreenedLog(y - profile, u, suspects, habits.resting(y), profile, habits.resolution)
    modelled = fit_and_assess(log, None if needs_no_model else source, settings.sensitivity, report)
    verdict = decide(y, modelled, habits, settings)
    report("Filling the gaps", 0, 1)
    filled = fill(hiding(y, verdict.spikes), modelled, habits, settings.level)

    notes = [*screened.notes, *_notes_of_the_guards(verdict, filled)]
    if season is not None:
        notes.append(f"The filled values follow a season of {' and '.join(map(str, season.periods))} samples.")
        modelled = modelled._replace(model=modelled.model and with_season(modelled.model, season))
    if is_given and modelled.misfit_share:
        notes.append(
            f"The model does not suit {modelled.misfit_share:.0%} of the log, where its errors are over {MISFIT_SCALE} "
            "times its σ. Doubtful samples there were left alone, and filled values were kept within the log's range."
        )
    return assemble(screened, modelled, verdict.spikes, filled, settings, notes)


def _notes_of_the_guards(verdict: Verdict, filled: Filled) -> list[str]:
    notes = []
    if verdict.spared.any():
        share = (verdict.spared | verdict.spikes).mean()
        notes.append(
            f"{share:.0%} of the log looks like spikes, which is too much to be sure of. "
            f"{verdict.spared.sum():,} of those readings were left as they are; a higher sensitivity takes more."
        )
    if filled.by_lines:
        notes.append(
            "On sound samples that were hidden as a test, the model did worse than a straight line. "
            "So the filled values lean on straight lines."
        )
    return notes
