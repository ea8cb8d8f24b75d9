"""The options that several commands share, in groups."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated, Self

from typer import Argument, Option

from jaxmhe.arguments import limits


class Method(StrEnum):
    INFLUENCE = "influence"
    EXACT = "exact"
    LEAST_SQUARES = "least-squares"
    KALMAN = "kalman"
    FAULT_TOLERANT = "fault-tolerant"


class NoiseFamily(StrEnum):
    T = "t"
    GAUSSIAN = "gaussian"


# Each of these makes an option in one panel of the help.
_reading_option = partial(Option, rich_help_panel="Reading the file (only where it is ambiguous)")
_long_table_option = partial(Option, rich_help_panel="Long tables, with a row for each value")
_fit_option = partial(Option, rich_help_panel="Fitting a model (orders left out are chosen by BIC)")
_tuning_option = partial(Option, rich_help_panel="Tuning the estimator")
_state_space_option = partial(Option, rich_help_panel="State-space models")

ModelFile = Annotated[
    Path | None, Option("--model", metavar="FILE", help="A model file. Without one, a model is fitted.")
]
StateBounds = Annotated[
    list[str] | None,
    _state_space_option("--bound", metavar="STATE=LOW:HIGH", help="Limits for a state, from 1: 2=0:5, or 2=0:"),
]
FirstState = Annotated[
    str | None, _state_space_option("--x0", metavar="VALUES", help="The mean of the first state, such as 20,0.")
]
TableFile = Annotated[Path | None, Option("--out", metavar="FILE", help="Write the CSV table here.")]
PlotFile = Annotated[Path | None, Option("--plot", metavar="FILE", help="Save a plot: .png, .svg or .pdf.")]


@dataclass(frozen=True)
class LogOptions:
    """Which file and columns to read, and how."""

    file: Annotated[str, Argument(metavar="FILE", help="A text, xlsx, .mat or Parquet file, or - for standard input.")]
    y: Annotated[
        list[str] | None,
        Option("--y", metavar="COLUMN", help="The output, by name or number from 1. Repeat it for each sensor."),
    ] = None
    u: Annotated[list[str] | None, Option("--u", metavar="COLUMN", help="An input. Repeat it for several.")] = None
    time: Annotated[list[str] | None, Option(metavar="COLUMN", help="Time stamps. Repeat it to join columns.")] = None
    log: Annotated[bool, Option("--log", help="The output is positive: model its logarithm.")] = False
    wrap: Annotated[
        list[str] | None,
        Option(metavar="PERIOD", help="The output is an angle that wraps, as at 360. For one sensor, NAME=360."),
    ] = None
    tag: Annotated[
        list[str] | None,
        _long_table_option(metavar="COLUMN", help="The series' names, which --y and --u choose. Repeat it to join."),
    ] = None
    value: Annotated[str | None, _long_table_option(metavar="COLUMN", help="The values of all series.")] = None
    delimiter: Annotated[str | None, _reading_option(help="One character, tab or space.")] = None
    decimal: Annotated[str | None, _reading_option(help="The decimal mark, . or ,")] = None
    encoding: Annotated[str | None, _reading_option(help="Such as cp1252.")] = None
    header_row: Annotated[int | None, _reading_option(help="The row of column names, from 1; 0 for none.")] = None
    sheet: Annotated[str | None, _reading_option(help="A workbook's sheet.")] = None
    date_format: Annotated[
        str | None, _reading_option(help="dmy, mdy, ymd, serial, number, or a pattern such as %d/%m/%Y.")
    ] = None
    missing: Annotated[list[str] | None, _reading_option(help="A further mark of a missing value, such as -9999.")] = (
        None
    )
    sample_time: Annotated[float | None, _reading_option(help="The interval between samples, in seconds.")] = None
    duplicates: Annotated[str | None, _reading_option(help="For repeated stamps, keep the first, last or mean.")] = None
    sort: Annotated[bool, _reading_option("--sort", help="Sort the rows by time.")] = False
    timezone: Annotated[str | None, _reading_option(metavar="ZONE", help="Of local stamps, such as Europe/Berlin.")] = (
        None
    )
    resample: Annotated[bool, _reading_option("--resample", help="Put uneven rows on a grid. Its step may follow.")] = (
        False
    )

    def __post_init__(self) -> None:
        if self.log and self.wrap is not None:
            raise ValueError("--log is for a positive output and --wrap for an angle. Give one of them.")

    @property
    def periods(self) -> tuple[float | None, ...]:
        """The period that --wrap gives each output. One without a name is for all."""
        names = self.y or [""]
        periods: list[float | None] = [None] * len(names)
        for text in self.wrap or ():
            name, _, number = text.rpartition("=")
            try:
                period = float(number)
            except ValueError:
                raise ValueError(f"--wrap takes a period, such as 360 or heading=360; not {text!r}.") from None
            if name and name not in names:
                raise ValueError(f"--wrap {text} names no output. Write the name as it is after --y.")
            periods = [period if name in ("", own) else before for own, before in zip(names, periods, strict=True)]
        return tuple(periods)

    def with_periods(self, periods: Sequence[float | None]) -> Self:
        """Give the outputs these periods, unless --wrap gives them others."""
        named = [f"{name}={period!r}" for name, period in zip(self.y or [""], periods, strict=False) if period]
        return dataclasses.replace(self, wrap=[*named, *(self.wrap or ())] or None)


@dataclass(frozen=True)
class FitOptions:
    """What model to fit."""

    na: Annotated[int | None, _fit_option(help="Coefficients of A after the 1.")] = None
    nb: Annotated[list[int] | None, _fit_option(help="Coefficients of B after the delay; once, or for each input.")] = (
        None
    )
    nc: Annotated[int | None, _fit_option(help="Coefficients of C after the 1.")] = None
    delay: Annotated[list[int] | None, _fit_option(help="In samples; once, or for each input. With --nb, 1.")] = None
    order: Annotated[int | None, _fit_option(help="The states of a state-space model, which several --y get too.")] = (
        None
    )
    period: Annotated[
        list[int] | None, _fit_option(help="The samples in a season's cycle; repeat it for several, or 0 for none.")
    ] = None
    noise: Annotated[NoiseFamily | None, _fit_option(help="The noise family; t by default.")] = None
    spikes: Annotated[bool, _fit_option("--spikes", help="Keep sensor spikes out of the fit.")] = False

    def __post_init__(self) -> None:
        limits.count(self.na or 0, "--na", 0, limits.MAX_COEFFICIENTS)
        for nb in self.nb or ():
            limits.count(nb, "--nb", 0, limits.MAX_COEFFICIENTS)
        limits.count(self.nc or 0, "--nc", 0, limits.MAX_COEFFICIENTS)
        for delay in self.delay or ():
            limits.count(delay, "--delay", 0, limits.MAX_DELAY)
        if self.order is not None:
            limits.count(self.order, "--order", 1, limits.MAX_FITTED_ORDER)
        for period in self.period or ():
            limits.count(period, "--period", 0, limits.MAX_SEASON)


@dataclass(frozen=True)
class Tuning:
    """An estimator's settings."""

    horizon: Annotated[
        int | None,
        _tuning_option(help="Samples in a window; by default 3 times the order and at least 12, or 10 in state space."),
    ] = None
    growing: Annotated[bool, _tuning_option("--growing", help="Use all samples so far, not a window.")] = False
    prior: Annotated[
        float | None, _tuning_option(help="The variance of each state about the observer's, or about --x0.")
    ] = None
    spike_rate: Annotated[float | None, _tuning_option(help="The chance of a sensor spike in each sample.")] = None
    jump_rate: Annotated[float | None, _tuning_option(help="The chance of a state jump in each sample.")] = None
    fault_scale: Annotated[float | None, _tuning_option(help="The standard deviation of spikes and jumps.")] = None

    def __post_init__(self) -> None:
        if self.horizon is not None:
            limits.count(self.horizon, "--horizon", 1, limits.MAX_HORIZON)
            if self.growing:
                raise ValueError("--growing uses all samples, so it takes no --horizon. Leave one of them out.")
        require_variance(self.prior, "--prior")
        require_rate(self.spike_rate, "--spike-rate")
        require_rate(self.jump_rate, "--jump-rate")
        if (self.spike_rate or 0) + (self.jump_rate or 0) >= 1:
            raise ValueError("--spike-rate and --jump-rate must add up to less than 1, or no sample would be sound.")
        if self.fault_scale is not None and not 0 < self.fault_scale < math.inf:
            raise ValueError(f"--fault-scale must be a positive, finite number, not {self.fault_scale}.")

    @property
    def fault_settings(self) -> tuple[float | None, float | None, float | None]:
        return self.spike_rate, self.jump_rate, self.fault_scale

    @property
    def has_fault_settings(self) -> bool:
        return any(setting is not None for setting in self.fault_settings)


def parse_interval(text: str) -> tuple[float, float]:
    """Read LOW:HIGH, where an end that is left out is infinite. The caller words the ValueError for its own flag."""
    low, high = text.split(":")
    return float(low.strip() or "-inf"), float(high.strip() or "inf")


def require_rate(value: float | None, flag: str) -> None:
    if value is not None and not 0 <= value < 1:
        raise ValueError(f"{flag} is a probability per sample: it must be at least 0 and below 1, not {value}.")


def require_variance(value: float | None, flag: str) -> None:
    if value is not None and not 0 <= value < math.inf:
        raise ValueError(f"{flag} is a variance: it must be finite and not negative, not {value}.")
