"""A study for each combination of the values of several settings."""

import contextlib
import dataclasses
import inspect
import itertools
import math
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from jaxmhe.arguments import limits
from jaxmhe.engine import memory
from jaxmhe.storage.atomic import PathLike
from jaxmhe.studies import execution
from jaxmhe.studies.cells import COLUMNS, Grid, Places, cell_name
from jaxmhe.studies.execution import Task
from jaxmhe.studies.options import Options
from jaxmhe.studies.settings import Setting, by_name

_BYTES_PER_MOMENT = 24  # in the totals, in the figures that are read from them, and in a checkpoint being written
_BYTES_PER_BIN = 12  # of a histogram, if it is filled


def grid(
    build: Callable[..., tuple[Any, ...]],
    values: Mapping[str, Iterable[Any]],
    *,
    runs: int,
    steps: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Grid:
    """Run a `monte_carlo` study for each combination of values, all from the same seed.

    Cells that differ only in numbers share one compiled program. A grid has at most 10,000 cells and 100 programs.

    Args:
        build: A function that takes a value of each setting, by name. It gives `(model or plant, estimators)`. A third
            entry may map other arguments of `monte_carlo`, such as "changes", to their values in this cell.
        values: Maps the name of each setting to its values, as in `{"nu": [2, 3, 5], "horizon": [5, 10]}`.
        runs: How many runs to simulate in each cell.
        steps: The samples in each run.
        checkpoint: One file for all cells, from which the same call carries on where it was stopped.
        progress: Whether to show a progress bar. By default it shows if standard error is a terminal.
        **options: The other arguments of `monte_carlo`, for every cell.

    Returns:
        Each cell's study.
    """
    settings = _checked_settings(values)
    call = _caller(build, list(values))
    shared = _with_options(Options(runs=runs, steps=steps), options)
    cells = list(itertools.product(*(range(len(setting.values)) for setting in settings)))

    tasks: list[Task] = []
    programs: set[Hashable] = set()
    for cell in cells:
        with _naming(cell_name(settings, cell)):
            built = call([setting.values[place] for setting, place in zip(settings, cell, strict=True)])
            tasks.append(_task(built, shared, has_checkpoint=checkpoint is not None))
        programs.add(tasks[-1].program)
        _require_few_programs(len(programs))
    _require_room(tasks)

    studies = dict(zip(cells, execution.run(tasks, checkpoint, progress), strict=True))
    _warn_of_omissions(settings, {cell: study._omissions() for cell, study in studies.items()})
    return Grid(settings, studies)


def _checked_settings(values: Mapping[str, Iterable[Any]]) -> list[Setting]:
    if not isinstance(values, Mapping) or not values or not all(isinstance(name, str) for name in values):
        raise ValueError('values must map names of settings to their values, such as {"nu": [2, 3, 5]}.')
    for name in values.keys() & COLUMNS:
        raise ValueError(f"A grid's table has a column {name!r} of its own. Give the setting another name.")
    settings = [Setting.of(name, own) for name, own in values.items()]
    sizes = [len(setting.values) for setting in settings]
    if math.prod(sizes) > limits.MAX_CELLS:
        raise ValueError(
            f"This grid has {' × '.join(f'{size:,}' for size in sizes)} cells, and the limit is {limits.MAX_CELLS:,}. "
            "Give fewer values, or split it."
        )
    return settings


def _caller(build: Callable[..., Any], names: list[str]) -> Callable[[Sequence[Any]], Any]:
    """Pass the values by name. If `build` has other names for them, they go in order."""
    if not callable(build):
        raise ValueError(f"build must be a function of ({', '.join(names)}), not a {type(build).__name__}.")
    signature = inspect.signature(build)
    with contextlib.suppress(TypeError):
        signature.bind(**dict.fromkeys(names))
        return lambda values: build(**dict(zip(names, values, strict=True)))
    with contextlib.suppress(TypeError):
        in_order = signature.bind(*names).arguments
        if all(in_order.get(name) == name for name in names if name in signature.parameters):
            return lambda values: build(*values)
    raise ValueError(f"build must take the settings ({', '.join(names)}), but it takes {signature}.")


def _with_options(options: Options, given: Mapping[str, Any]) -> Options:
    known = [field.name for field in dataclasses.fields(Options)]
    for name in given.keys() - known:
        raise ValueError(f"A cell of a grid has no argument {name!r}. It has: {', '.join(known)}.")
    return dataclasses.replace(options, **given)


def _task(built: object, shared: Options, has_checkpoint: bool) -> Task:
    match built:
        case (model, estimators):
            return execution.prepare(model, by_name(estimators), shared, has_checkpoint)
        case (model, estimators, Mapping() as own):
            return execution.prepare(model, by_name(estimators), _with_options(shared, own), has_checkpoint)
    raise ValueError("build must give (model or plant, estimators), and may add a dict of monte_carlo's arguments.")


@contextlib.contextmanager
def _naming(cell: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"In the cell {cell}: {error}") from error
    except Exception as error:
        error.add_note(f"In the cell {cell}.")
        raise


def _require_few_programs(programs: int) -> None:
    """Each takes many seconds to compile, so more are likely to be a mistake."""
    if programs > limits.MAX_PROGRAMS:
        raise ValueError(
            f"This grid needs more compiled programs than the limit of {limits.MAX_PROGRAMS}. Cells share one only if "
            "they differ in nothing but numbers; a horizon, a length or another function makes a new one. Give fewer "
            "such values, or split the grid. The numbers in a nonlinear model belong in its params."
        )


def _require_room(tasks: Sequence[Task]) -> None:
    """The results of all cells stay in the host's memory."""
    needed = 0
    for task in tasks:
        layout = task.plan.layout
        filled_bins = min(math.prod(layout.histogram_shape), task.runs * layout.estimators * layout.columns)
        needed += _BYTES_PER_MOMENT * layout.moment_count + _BYTES_PER_BIN * filled_bins
    available = memory.host_bytes()
    if needed > available:
        raise ValueError(
            f"The results of this grid's {len(tasks):,} cells can take {needed / 1e9:.3g} GB, and this process may use "
            f"{available / 1e9:.3g} GB. Give fewer values, estimators or steps, or split the grid."
        )


def _warn_of_omissions(settings: Sequence[Setting], omissions: Mapping[Places, list[str]]) -> None:
    affected = [cell for cell, messages in omissions.items() if messages]
    if affected:
        first = f"In the cell {cell_name(settings, affected[0])}: {' '.join(omissions[affected[0]])}"
        others = f" Runs are left out in {len(affected) - 1:,} other cell(s) too." if len(affected) > 1 else ""
        warnings.warn(f"{first}{others} The table's non_finite counts them.", RuntimeWarning, stacklevel=3)
