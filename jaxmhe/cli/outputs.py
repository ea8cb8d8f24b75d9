"""The files that commands write: their names, tables and plots."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxmhe import logs
from jaxmhe.cli.console import escaped, say
from jaxmhe.cli.reading import LoadedLog
from jaxmhe.storage.atomic import replacing

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from jaxmhe.cleaning.export import CleanedTable

_PLOT_FORMATS = ("png", "svg", "pdf", "jpg", "jpeg")


def is_stdout(out: Path | None) -> bool:
    """Whether --out names standard output."""
    return str(out) == "-"


def check_names(outputs: Mapping[str, Path | None], *inputs: str | Path | None) -> None:
    """Refuse bad names of output files, which are given by flag, before any long work."""
    files = {flag: path for flag, path in outputs.items() if path is not None}
    if is_stdout(files.get("--out")):
        del files["--out"]
    for path in files.values():
        logs.check_output(path, *inputs)
    if len({path.resolve() for path in files.values()}) < len(files):
        raise ValueError(f"Two of {', '.join(files)} name the same file. Give each its own.")
    for flag in ("--plot", "--response"):
        if flag in files and _plot_format(files[flag]) not in _PLOT_FORMATS:
            raise ValueError(f"{flag} needs a name that ends in .png, .svg or .pdf, not {files[flag].name}.")


def time_heading(name: str, headings: Container[str]) -> str:
    """The time column keeps the user's name for it, unless a column of ours has that name."""
    return "time" if name in headings else name


def by_sensor(arrays: Mapping[str, ArrayLike], sensors: Sequence[str]) -> dict[str, np.ndarray]:
    """Split arrays with a column for each sensor into columns such as estimate_inlet. A single sensor is not named."""
    suffixes = [f"_{sensor}" for sensor in sensors] if len(sensors) > 1 else [""]
    if len(set(suffixes)) < len(suffixes):
        suffixes = [f"{number}{suffix}" for number, suffix in enumerate(suffixes, 1)]
    columns = {}
    for sensor, suffix in enumerate(suffixes):
        for name, values in arrays.items():
            columns[name + suffix] = np.asarray(values).reshape(-1, len(suffixes))[:, sensor]
    return columns


def write_table(
    columns: Mapping[str, ArrayLike], out: Path | None, time_name: str | None = None, time: ArrayLike | None = None
) -> None:
    """Write CSV to a file or to standard output, with any time stamps first."""
    table = dict(columns)
    if time is not None and time_name is not None:
        table = {time_heading(time_name, columns): time} | table
    logs.write_table(table, None if is_stdout(out) else out)


def write_frame(frame: pd.DataFrame, out: Path) -> None:
    write_table({str(name): column for name, column in frame.items()}, out)


@contextmanager
def saving_figure(path: Path, width: float, height: float) -> Iterator[Figure]:
    """Yield a new figure, and save it when the block ends."""
    from matplotlib.figure import Figure
    from matplotlib.text import Text

    figure = Figure(figsize=(width, height), layout="constrained")
    yield figure
    for text in figure.findobj(Text):  # a control character in a column's name would spoil an SVG
        if isinstance(text, Text) and text.get_text() != escaped(text.get_text()):
            text.set_text(escaped(text.get_text()))
    with replacing(path, rescue=True) as stream:
        figure.savefig(stream, format=_plot_format(path), dpi=130)
    say(f"Saved the plot to {path}.")


def save_log_plot(path: Path, plots: Sequence[Callable[..., object]], loaded: LoadedLog) -> None:
    """Plot each output above its residuals. `plots` has a function of `jaxmhe.plot` for each, given its result."""
    from jaxmhe.plot.panels import add_panels

    log = loaded.log
    time = None if log.time is None else log.plot_time()
    with saving_figure(path, 10, 5.5) as figure:
        panels = add_panels(figure, len(plots))
        for sensor, (plot, name, panel) in enumerate(zip(plots, log.y_names, panels, strict=True)):
            plot(time, label=name, ax=panel.record, residual_ax=panel.residuals)
            loaded.units.of_sensor(sensor).format_axis(panel.record)
        for ax in figure.axes[:-1]:
            ax.set_xlabel("")


def save_export_plot(path: Path, table: CleanedTable, loaded: LoadedLog) -> None:
    from jaxmhe.plot.cleaning import draw_export

    log = loaded.log
    with saving_figure(path, 10, 2) as figure:
        for ax in draw_export(figure, table, None if log.time is None else log.plot_time()):
            loaded.units.format_axis(ax)


def _plot_format(path: Path) -> str:
    return path.suffix[1:].lower()
