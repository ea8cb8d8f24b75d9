"""The commands, their options and their help. The work of each is done by `run` in the module of its name."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from jaxmhe import __version__
from jaxmhe.cli.clean_options import CleanOptions
from jaxmhe.cli.declaring import declare_command
from jaxmhe.cli.options import (
    FirstState,
    FitOptions,
    LogOptions,
    Method,
    ModelFile,
    PlotFile,
    StateBounds,
    TableFile,
    Tuning,
)

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode="rich")
_command = partial(declare_command, app)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"jaxmhe {__version__}")
        raise typer.Exit


@app.callback(epilog="Start with:  jaxmhe demo\n\nThen:  jaxmhe clean log.csv --y level --u valve --plot level.png")
def _root(
    version: Annotated[bool, Option("--version", callback=_print_version, help="Show the version.")] = False,
) -> None:
    """Estimate the state of an ARMAX or state-space process with heavy-tailed noise."""


@_command("jaxmhe demo", "jaxmhe demo --plot outlier.svg")
def _demo(plot: PlotFile = Path("jaxmhe-demo.png")) -> None:
    """Compare the estimators on the paper's Example 2. It needs no file."""


@_command(
    "jaxmhe fit log.csv --y level --u valve --out model.json --plot residuals.png",
    "jaxmhe fit log.csv --y level --u valve --na 2 --nb 2 --nc 1 --delay 3",
    "jaxmhe fit monday.csv tuesday.csv --y level --u valve --out model.json",
    "jaxmhe fit test.csv --y level --y temperature --u valve --u heater --out plant.json",
    "jaxmhe fit demand.csv --y load --time stamp --period 48 --period 336",
)
def _fit(
    *,
    log_options: LogOptions,
    more: Annotated[
        list[str] | None, Argument(metavar="[FILE]...", help="Further records of the same process.")
    ] = None,
    out: Annotated[Path | None, Option(metavar="FILE", help="Save the model here, as JSON.")] = None,
    plot: PlotFile = None,
    fit_options: FitOptions,
) -> None:
    """Fit a model to one log or several, and print a report on it."""


@_command(
    "jaxmhe validate other-day.csv --model model.json --plot check.png --response response.png",
    "jaxmhe validate log.csv --model model.json --ahead 10 --out predictions.csv",
)
def _validate(
    *,
    log_options: LogOptions,
    model: Annotated[Path | None, Option(metavar="FILE", help="The model file to check.")] = None,
    ahead: Annotated[int | None, Option(help="Predict so many samples ahead, and not from the inputs alone.")] = None,
    out: TableFile = None,
    plot: PlotFile = None,
    response: Annotated[Path | None, Option(metavar="FILE", help="Plot the step and frequency responses.")] = None,
) -> None:
    """Check a model against a log, and print its fit, gains, delays and time constants."""


@_command(
    "jaxmhe clean log.csv --y level --u valve --time stamp --out clean.csv --plot clean.png",
    "jaxmhe clean export.csv --all --time stamp --out clean.csv --plot clean.png",
    "jaxmhe clean log.csv --y valve --limits 0:100 --no-stuck --sensitivity 0.5",
    "jaxmhe clean log.csv --model model.json --level 0.99",
    "jaxmhe clean export.csv --tag name --value value --y TI1 --time date --time clock --timezone Europe/Berlin",
)
def _clean(
    *,
    log_options: LogOptions,
    every_column: Annotated[bool, Option("--all", help="Clean every column but the time and the inputs.")] = False,
    model: ModelFile = None,
    level: Annotated[float, Option(help="The probability that the interval holds a replaced value.")] = 0.9,
    out: TableFile = None,
    plot: PlotFile = None,
    bound: StateBounds = None,
    clean_options: CleanOptions,
    fit_options: FitOptions,
) -> None:
    """Replace a log's spikes and fill its gaps, from both sides. CSV goes to standard output."""


@_command(
    "jaxmhe filter log.csv --y level --u valve --time stamp --out estimate.csv --plot estimate.png",
    "jaxmhe filter log.csv --model model.json --method exact --horizon 8",
    "jaxmhe filter log.csv --model plant.json --y inlet --y outlet --u heater --bound 1=0: --states",
    "tail -n +1 -f log.csv | jaxmhe filter - --model model.json --follow --state filter.state",
)
def _filter(
    *,
    log_options: LogOptions,
    model: ModelFile = None,
    method: Annotated[
        Method | None,
        Option(metavar="NAME", help=f"One of {', '.join(Method)}. By default the log or the model decides."),
    ] = None,
    out: TableFile = None,
    plot: PlotFile = None,
    states: Annotated[bool, Option("--states", help="Also write the states, as x1, x2, ...")] = False,
    std: Annotated[bool, Option("--std", help="Also write the estimate's standard error, as std.")] = False,
    misfit: Annotated[
        bool, Option("--misfit", help="Mark where the model no longer fits. --follow always does.")
    ] = False,
    scale: Annotated[
        list[str] | None,
        Option(metavar="COLUMN", help="Each sample's accuracy, as a factor on σ; once, or for each --y."),
    ] = None,
    settled: Annotated[bool, Option("--settled", help="Start from the first sample, not the operating point.")] = False,
    follow: Annotated[bool, Option("--follow", help="Answer each row as it arrives. It needs --model.")] = False,
    state: Annotated[Path | None, Option(metavar="FILE", help="With --follow, keep the state here and resume.")] = None,
    retuned: Annotated[bool, Option("--retuned", help="Resume from a --state although ν or σ has changed.")] = False,
    bound: StateBounds = None,
    x0: FirstState = None,
    tuning: Tuning,
    fit_options: FitOptions,
) -> None:
    """Estimate the noise-free output from the samples so far. CSV goes to standard output."""


@_command(
    "jaxmhe forecast log.csv --y level --steps 24 --plot ahead.png",
    "jaxmhe forecast counts.csv --y cases --time month --log",
    "jaxmhe forecast log.csv --model model.json --future planned-inputs.csv",
)
def _forecast(
    *,
    log_options: LogOptions,
    model: ModelFile = None,
    method: Annotated[
        Method | None,
        Option(metavar="NAME", help=f"One of {', '.join(Method)}. By default kalman; for state space, exact."),
    ] = None,
    steps: Annotated[int | None, Option(help="How far ahead; by default 20, or all of --future.")] = None,
    future: Annotated[str | None, Option(metavar="FILE", help="The future inputs, under the same names.")] = None,
    hold: Annotated[bool, Option("--hold", help="Keep the inputs at their last values.")] = False,
    level: Annotated[float, Option(help="The probability that the interval holds a sample.")] = 0.9,
    out: TableFile = None,
    plot: PlotFile = None,
    bound: StateBounds = None,
    x0: FirstState = None,
    tuning: Tuning,
    fit_options: FitOptions,
) -> None:
    """Forecast the samples after a log, with intervals. CSV goes to standard output."""


@_command("jaxmhe export model.json --out tank.h", "jaxmhe export model.json --method exact --out filter.jax")
def _export(
    *,
    file: Annotated[Path | None, Argument(metavar="MODEL", help="The model file.")] = None,
    target: Annotated[Path | None, Argument(metavar="[FILE]", help="The same as --out.")] = None,
    model: Annotated[Path | None, Option(metavar="FILE", help="The same as MODEL.")] = None,
    out: Annotated[Path | None, Option(metavar="FILE", help="NAME.h for C, or NAME.jax for JAX.")] = None,
    method: Annotated[
        Method | None, Option(metavar="NAME", help=f"One of {', '.join(Method)}. By default the model file decides.")
    ] = None,
    bound: StateBounds = None,
    tuning: Tuning,
) -> None:
    """Write a model's estimator as a C header, or as programs that JAX alone can run."""


@_command("jaxmhe compare log.csv --y level --u valve --plot methods.png")
def _compare(
    *,
    log_options: LogOptions,
    model: ModelFile = None,
    held_out: Annotated[float, Option(help="The share of the log, at its end, that is scored.")] = 0.3,
    out: TableFile = None,
    plot: PlotFile = None,
    tuning: Tuning,
    fit_options: FitOptions,
) -> None:
    """Score every method by its one-step prediction error on held-out samples."""


@_command(
    "jaxmhe study model.json --runs 100000 --outlier 29=-10 --plot study.png",
    "jaxmhe study model.json --method kalman --method fault-tolerant --spike-rate 0.05",
    "jaxmhe study model.json --method influence --sweep sigma=0.1:10:25 --out sweep.csv --plot sweep.png",
)
def _study(
    *,
    file: Annotated[Path | None, Argument(metavar="MODEL", help="The model file that makes the data.")] = None,
    model: Annotated[Path | None, Option(metavar="FILE", help="The same as MODEL.")] = None,
    method: Annotated[list[Method] | None, Option(metavar="NAME", help=f"Any of {', '.join(Method)}.")] = None,
    runs: Annotated[int, Option(help="Simulated runs.")] = 10_000,
    steps: Annotated[int, Option(help="Samples in each run.")] = 60,
    seed: Annotated[int, Option(help="The same seed gives the same study.")] = 0,
    outlier: Annotated[
        list[str] | None,
        Option(metavar="INDEX=VALUE", help="Fix the noise at a step, from 0; as 29=8,0 for each sensor."),
    ] = None,
    x0_variance: Annotated[float | None, Option(help="Start each run from a random state.")] = None,
    gap_rate: Annotated[float, Option(help="The chance that a sample is missing.")] = 0.0,
    sweep: Annotated[
        str | None,
        Option(
            metavar="NAME=VALUES", help="Vary the estimators' sigma, nu, horizon or prior: 1,2,5 or LOW:HIGH:COUNT."
        ),
    ] = None,
    block_size: Annotated[int | None, Option(help="Runs in memory on a device at once; by default what fits.")] = None,
    checkpoint: Annotated[Path | None, Option(metavar="FILE", help="Save progress here, and resume from it.")] = None,
    distributed: Annotated[bool, Option("--distributed", help="Join the other tasks of a Slurm or MPI job.")] = False,
    out: TableFile = None,
    plot: PlotFile = None,
    bound: StateBounds = None,
    x0: FirstState = None,
    tuning: Tuning,
) -> None:
    """Run a Monte Carlo study of the estimators on a model's simulated data."""
