"""The steps that commands share: reading, getting a model, building an estimator, and saving a picture."""

import dataclasses
from collections.abc import Container, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jaxmhe
from jaxmhe import logs
from jaxmhe.atomic import replacing
from jaxmhe.cli.options import Data, Method, Structure, Tuning
from jaxmhe.cli.runtime import say, working
from jaxmhe.files.models import Source, read_model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PICTURES = ("png", "svg", "pdf", "jpg", "jpeg")
_FAULT_SAMPLES = 20_000  # enough to learn three numbers


def check_outputs(outputs: dict[str, Path | None], *inputs: str | Path | None) -> None:
    """Refuse bad output names before any long work."""
    named = {flag: path for flag, path in outputs.items() if path is not None and (flag, str(path)) != ("--out", "-")}
    for path in named.values():
        logs.check_output(path, *inputs)
    if len({path.resolve() for path in named.values()}) < len(named):
        raise ValueError(f"Two of {', '.join(named)} name the same file. Give each its own.")
    if "--plot" in named and named["--plot"].suffix[1:].lower() not in _PICTURES:
        raise ValueError(f"--plot needs a name that ends in .png, .svg or .pdf, not {named['--plot'].name}.")


def time_heading(name: str, headings: Container[str]) -> str:
    """The time column keeps the user's name for it, unless a column of ours has that name."""
    return "time" if name in headings else name


def write_table(columns: dict[str, Any], out: Path | None, time_name: str | None = None, time: Any = None) -> None:
    if time is not None and time_name is not None:
        columns = {time_heading(time_name, columns): time} | columns
    logs.write_table(columns, None if str(out) == "-" else out)


@contextmanager
def picture(path: Path, width: float = 10, height: float = 4.5) -> Iterator["Figure"]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, height), layout="constrained")
    yield figure
    with replacing(path) as stream:
        figure.savefig(stream, format=path.suffix[1:].lower(), dpi=130)
    say(f"Saved the plot to {path}.")


def dialect(data: Data) -> logs.Dialect:
    values = {field.name: getattr(data, field.name) for field in dataclasses.fields(logs.Dialect)}
    values["missing"] = tuple(data.missing or ())
    return logs.Dialect(**values)


def read(data: Data) -> logs.Log:
    with working("Reading"):
        log = logs.read_log(data.file, data.y, data.u or (), data.time, dialect(data))
    for note in log.notes:
        say(note)
    return log


def stored_model(path: Path, data: Data, structure: Structure) -> tuple[jaxmhe.ARMAX, Source, Data]:
    """The model, and `data` with the columns that the model remembers in place of those not given."""
    if structure != Structure():
        raise ValueError("--na, --nb, --nc, --delay, --noise and --spikes describe a fit. Leave out them or --model.")
    model, source = read_model(path)
    time = data.time or (source.time if data.y is None else None)
    data = dataclasses.replace(data, y=data.y or source.y, u=data.u or list(source.u), time=time)
    if len(data.u or ()) != model.inputs:
        raise ValueError(
            f"The model has {model.inputs} input(s), but {len(data.u or ())} are named. Give one --u for each."
        )
    if source.time and not time:
        say(f"The model was fitted with --time {source.time}. Without it, the rows are taken as evenly spaced.")
    return model, source, data


def read_with_model(data: Data, path: Path | None, structure: Structure) -> tuple[logs.Log, jaxmhe.ARMAX | None, Data]:
    if path is None:
        return read(data), None, data
    model, source, data = stored_model(path, data, structure)
    log = read(data)
    if log.u_names != source.u and sorted(log.u_names) == sorted(source.u):
        raise ValueError(f"The model takes its inputs in the order {', '.join(source.u)}. Give --u in that order.")
    if source.sample_time and log.sample_time and abs(log.sample_time / source.sample_time - 1) > 0.05:
        raise ValueError(
            f"The model is for a sample time of {source.sample_time:g}, but this log's is {log.sample_time:g}. "
            "Fit a model to this log, or resample it."
        )
    return log, model, data


def fit(log: logs.Log, structure: Structure, rows: int | None = None) -> jaxmhe.Fit:
    nb, delay = (
        values[0] if values and len(values) == 1 else values or None for values in (structure.nb, structure.delay)
    )
    try:
        with working("Fitting a model (a first call compiles it)"):
            return jaxmhe.fit(
                log.y[:rows],
                log.u[:rows],
                na=structure.na,
                nb=nb,
                nc=structure.nc,
                delay=delay,
                noise="gaussian" if structure.noise == "gaussian" else "t",
                spikes=structure.spikes,
            )
    except ValueError as error:
        names = [
            f" Input {j} is {name!r}." for j, name in enumerate(log.u_names) if str(error).startswith(f"Input {j} ")
        ]
        raise ValueError("".join([str(error), *names])) from None


def fitted_model(log: logs.Log, structure: Structure, rows: int | None = None) -> jaxmhe.ARMAX:
    """A model for a command that was given none."""
    found = fit(log, structure, rows)
    say(f"No --model was given, so one was fitted: {found.orders}.\n  {found.model}")
    return found.model


def horizon(model: jaxmhe.ARMAX, tuning: Tuning) -> int | None:
    if tuning.growing and tuning.horizon is not None:
        raise ValueError("--growing uses all samples, so it takes no --horizon. Leave one of them out.")
    return None if tuning.growing else max(12, 3 * model.order) if tuning.horizon is None else tuning.horizon


def estimator(
    method: Method, model: jaxmhe.ARMAX, tuning: Tuning, log: logs.Log | None = None, rows: int | None = None
) -> jaxmhe.Estimator:
    """Fault rates that are not given are learned from `log`; without one they are 2% and 0.5%, at 20σ."""
    if method == Method.KALMAN:
        return jaxmhe.KalmanFilter(model, tuning.prior)
    if method != Method.FAULT_TOLERANT:
        kinds = {Method.INFLUENCE: jaxmhe.InfluenceMHE, Method.EXACT: jaxmhe.ExactMHE}
        return kinds.get(method, jaxmhe.LeastSquaresMHE)(model, horizon(model, tuning), tuning.prior)
    given, defaults = (tuning.spike_rate, tuning.jump_rate, tuning.fault_scale), (0.02, 0.005, 20 * model.noise.sigma)
    burst_rate = None
    if log is not None and None in given:
        rows = min(rows or _FAULT_SAMPLES, _FAULT_SAMPLES)
        with working("Learning the fault rates"):
            found = jaxmhe.fit_faults(model, log.y[:rows], log.u[:rows])
        defaults = found.spike_rate, found.jump_rate, found.fault_scale
        burst_rate = found.burst_rate if tuning.spike_rate is None else None
        say(
            "Learned from the log: spike rate {:.3g}, jump rate {:.3g}, fault scale {:.3g}.".format(
                *map(float, defaults)
            )
        )
    spike_rate, jump_rate, scale = (
        default if value is None else value for value, default in zip(given, defaults, strict=True)
    )
    return jaxmhe.FaultTolerantFilter(model, spike_rate, jump_rate, scale, tuning.prior, burst_rate=burst_rate)
