"""The flags that say what `jaxmhe clean` may change."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated

from typer import Option

from jaxmhe.cli.options import parse_interval

_option = partial(Option, rich_help_panel="What may be changed")


@dataclass(frozen=True)
class CleanOptions:
    limits: Annotated[
        list[str] | None,
        _option(metavar="[COLUMN=]LOW:HIGH", help="The possible values, as 0:100, or 0: for no top."),
    ] = None
    sensitivity: Annotated[float, _option(help="From 0, which keeps every spike, to 10.")] = 1.0
    no_stuck: Annotated[bool, _option("--no-stuck", help="Keep the runs in which the sensor seems stuck.")] = False
    no_habits: Annotated[bool, _option("--no-habits", help="Let no rest, cycle or recurring event excuse a spike.")] = (
        False
    )
    no_fill: Annotated[bool, _option("--no-fill", help="Leave the gaps open.")] = False

    def __post_init__(self) -> None:
        if not 0 <= self.sensitivity <= 10:
            raise ValueError(f"--sensitivity runs from 0 to 10, and is usually 1; not {self.sensitivity:g}.")
        for text in self.limits or ():
            _parse_limits(text)

    def limits_of(self, names: Sequence[str]) -> dict[str, tuple[float, float]]:
        """Each column's limits. Those that name it go before those for all."""
        given: dict[str | None, tuple[float, float]] = {}
        for text in self.limits or ():
            name, limits = _parse_limits(text)
            if name is not None and name not in names:
                raise ValueError(f"--limits {text} names none of the columns to clean: {', '.join(names)}.")
            if given.setdefault(name, limits) != limits:
                raise ValueError(f"--limits is given twice for {name or 'all columns'}. Use COLUMN=LOW:HIGH.")
        for_all = given.get(None, (-math.inf, math.inf))
        return {name: given.get(name, for_all) for name in names}


def _parse_limits(text: str) -> tuple[str | None, tuple[float, float]]:
    name, _, interval = text.rpartition("=")
    try:
        low, high = parse_interval(interval)
    except ValueError:
        raise ValueError(f"--limits takes LOW:HIGH, such as 0:100, or 0: for no top; not {text!r}.") from None
    if not low < high:
        raise ValueError(f"--limits {text} has no lower limit below its upper one. Give LOW:HIGH.")
    return name or None, (low, high)
