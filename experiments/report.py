"""Where experiments put their tables and figures: `results/`, or the folder that JAXMHE_RESULTS names."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from matplotlib.figure import Figure


def _path(name: str) -> Path:
    folder = Path(os.environ.get("JAXMHE_RESULTS", "results"))
    folder.mkdir(parents=True, exist_ok=True)
    return folder / name


def table(name: str, title: str, header: Sequence[object], rows: Sequence[Sequence[object]]) -> None:
    """Print a Markdown table, and save it as `name`.md."""
    cells = [[f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row] for row in (header, *rows)]
    cells.insert(1, ["---"] * len(header))
    text = "\n".join([title, "", *(f"| {' | '.join(row)} |" for row in cells), ""])
    _path(f"{name}.md").write_text(text, encoding="utf-8")
    print(text, flush=True)


@contextmanager
def figure(name: str, width: float = 10, height: float = 4) -> Iterator[Figure]:
    canvas = Figure(figsize=(width, height), layout="constrained")
    yield canvas
    canvas.savefig(_path(f"{name}.png"), dpi=110)
    print(f"Saved {_path(name)}.png\n", flush=True)
