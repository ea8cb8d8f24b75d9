"""Tables as heat maps that share one scale of colours."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib import colormaps, colors, ticker
from matplotlib.axes import Axes
from matplotlib.image import AxesImage

from jaxmhe.display import drawing

_MOST_ACROSS = 4
_MOST_WRITTEN = 12  # rows or columns; a larger map has only colours
_LOG_RATIO = 20  # of the largest value to the smallest


class Map(NamedTuple):
    title: str
    values: Float[np.ndarray, "row column"]
    se: Float[np.ndarray, "row column"]  #: NaN if it is not known


class Scale(NamedTuple):
    """What the rows or the columns stand for."""

    name: str
    labels: Sequence[str]


def draw(
    ax: Axes | Sequence[Axes] | None,
    maps: Sequence[Map],
    rows: Scale,
    columns: Scale,
    *,
    label: str,
    centre: float | None,
    across: int,
) -> Axes:
    """Draw the maps, and give the first one's axes. `centre` is white: 0 for differences, and 1 for ratios."""
    panels = _new_panels(len(maps), across, rows, columns) if ax is None else drawing.given_panels(ax, len(maps))
    norm = _norm(np.array([each.values for each in maps]), centre)
    palette = colormaps["viridis" if centre is None else "RdBu_r"].with_extremes(bad="0.85")
    images = []
    for panel, each in zip(panels, maps, strict=True):
        images.append(panel.imshow(each.values, palette, norm, origin="lower", aspect="auto", interpolation="nearest"))
        panel.set_title(each.title, fontsize="medium", parse_math=False)
        _label_scales(panel, rows, columns)
        if max(each.values.shape) <= _MOST_WRITTEN:
            _write_values(panel, images[-1], each, centre)

    bar = panels[0].figure.colorbar(images[0], ax=panels, fraction=0.06, pad=0.02)
    bar.set_label(label, parse_math=False)
    if isinstance(norm, colors.LogNorm):
        _label_plainly(bar.ax)
    return panels[0]


def _new_panels(count: int, across: int, rows: Scale, columns: Scale) -> list[Axes]:
    across = math.ceil(across / math.ceil(across / _MOST_ACROSS))
    down = math.ceil(count / across)
    width = 1.0 + 0.6 * np.clip(len(columns.labels), 4, _MOST_WRITTEN)
    height = 1.0 + 0.35 * np.clip(len(rows.labels), 5, _MOST_WRITTEN)
    figure = drawing.new_figure(across * width + 1.2, down * height + 0.6)
    return [figure.add_subplot(down, across, number) for number in range(1, count + 1)]


def _norm(values: np.ndarray, centre: float | None) -> colors.Normalize:
    """A ratio, or a figure that spans decades, has a logarithmic scale."""
    finite = values[np.isfinite(values)]
    is_positive = finite.size and finite.min() > 0
    if centre is None:
        kind = colors.LogNorm if is_positive and finite.max() >= _LOG_RATIO * finite.min() else colors.Normalize
        return kind(finite.min(), finite.max()) if finite.size else kind(0, 1)
    if centre == 1 and is_positive:
        reach = math.exp(np.abs(np.log(finite)).max() or 1)
        return colors.LogNorm(1 / reach, reach)
    return colors.CenteredNorm(centre, np.abs(finite - centre).max(initial=0) or 1)


def _label_scales(ax: Axes, rows: Scale, columns: Scale) -> None:
    for axis, scale in ((ax.yaxis, rows), (ax.xaxis, columns)):
        stride = math.ceil(len(scale.labels) / _MOST_WRITTEN)
        axis.set_ticks(range(0, len(scale.labels), stride), scale.labels[::stride], parse_math=False)
        axis.set_label_text(scale.name, parse_math=False)
    if max(map(len, columns.labels)) > 6:
        ax.tick_params("x", labelrotation=30)
        for text in ax.get_xticklabels():
            text.set(horizontalalignment="right", rotation_mode="anchor")


def _write_values(ax: Axes, image: AxesImage, table: Map, centre: float | None) -> None:
    shades = image.to_rgba(np.ma.masked_invalid(table.values))
    for (row, column), value in np.ndenumerate(table.values):
        if np.isnan(value):
            continue
        text = _short(value)
        if centre is not None and abs(value - centre) < 2 * table.se[row, column]:
            text = f"({text})"
        is_dark = shades[row, column, :3] @ [0.3, 0.6, 0.1] < 0.5
        ax.text(column, row, text, ha="center", va="center", fontsize="small", color="white" if is_dark else "black")


def _short(value: float) -> str:
    """Write a number so that it fits a cell: 0.123, 0.012 or 8e4."""
    digits = 3 if 0.1 <= abs(value) < 999.5 else 2 if 0.001 <= abs(value) < 0.1 else 1
    return re.sub(r"e\+?(-?)0?", r"e\1", f"{value:.{digits}g}")


def _label_plainly(bar: Axes) -> None:
    """Write 0.5 and 2 on a logarithmic bar, and not powers of ten."""
    lowest, highest = bar.get_ylim()
    decades = math.log10(highest / lowest)
    if decades < 1:
        bar.yaxis.set_major_locator(ticker.MaxNLocator(6))
    elif decades < 4:
        bar.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    bar.yaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    bar.yaxis.set_minor_locator(ticker.NullLocator())
