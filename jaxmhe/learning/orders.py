"""Choosing orders and delays by BIC."""

import math
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Literal

import jax
import numpy as np

from jaxmhe import checks
from jaxmhe.learning.records import Records, standardised
from jaxmhe.learning.rough import Orders, rough_fit

MAX_COEFFICIENTS = 30  # in each polynomial
MAX_DELAY = 400
_SEARCHED_ORDER, _SEARCHED_DELAY, _SEARCHED_SAMPLES = 5, 15, 6000

PerInput = int | Sequence[int] | None


def choose(
    records: Records, na: int | None, nb: PerInput, nc: int | None, delay: PerInput | Literal["auto"], gaussian: bool
) -> Orders:
    """The orders given, and for the others a local minimum of BIC: each delay is scanned, then neighbours are tried."""
    inputs, traced = records.u.shape[-1], checks.is_traced(records)
    if not inputs and nb not in (None, 0):
        raise ValueError(f"nb is {nb}, but there is no input u. Pass u, or leave nb out.")
    if delay is None and nb is not None:
        delay = 1
    samples = records.y.size if traced else int(records.seen.sum())
    most = min(_SEARCHED_ORDER, max(1, samples // (10 * (inputs + 2))))
    longest = min(_SEARCHED_DELAY, max(1, int(records.y.shape[1]) // 20))
    ranges = [
        *_ranges(na, "na", 1, range(most + 1), 0, MAX_COEFFICIENTS),
        *_ranges(nb, "nb", inputs, range(1, most + 1), 1, MAX_COEFFICIENTS),
        *_ranges(nc, "nc", 1, range(most + 1), 0, MAX_COEFFICIENTS),
        *_ranges(None if delay == "auto" else delay, "delay", inputs, range(1, longest + 1), 0, MAX_DELAY),
    ]

    def orders(point: Sequence[int]) -> Orders:
        return Orders(point[0], tuple(point[1 : inputs + 1]), point[inputs + 1], tuple(point[inputs + 2 :]))

    limits = orders([allowed[-1] for allowed in ranges])
    needed = 2 * (limits.coefficients + 2) + len(records.y) * limits.memory
    if samples < needed or records.y.shape[1] <= limits.memory + 1:
        raise ValueError(
            f"There are too few rows: {samples} samples, where a model with {limits.coefficients} coefficients and "
            f"order {limits.memory} needs at least {needed}. Give more data, or lower orders and delays."
        )
    if all(len(allowed) == 1 for allowed in ranges):
        return limits
    if traced:
        raise ValueError("Orders cannot be chosen under jit or vmap, since they set array shapes. Give na, nb and nc.")

    start = int(np.asarray(records.seen).any(0).argmax())
    length = max(_SEARCHED_SAMPLES // len(records.y), 500)
    scaled, units = standardised(records)
    scaled, floor = (
        jax.tree.map(lambda part: part[:, start : start + length], scaled),
        records.resolution() / units.y_scale,
    )

    @cache
    def bic(point: tuple[int, ...]) -> float:
        found = rough_fit(scaled, orders(point), floor, limits, gaussian)
        value = orders(point).coefficients * math.log(max(int(found.samples), 1)) - 2 * float(found.log_likelihood)
        return value if math.isfinite(value) else math.inf

    best = tuple(min(max(2, allowed[0]), allowed[-1]) for allowed in ranges[: inputs + 2])
    best += tuple(allowed[0] for allowed in ranges[inputs + 2 :])
    for place in range(inputs + 2, len(ranges)):
        best = min(((*best[:place], value, *best[place + 1 :]) for value in ranges[place]), key=bic)
    while True:
        nearby = [
            p for p in _neighbours(best, inputs) if all(v in allowed for v, allowed in zip(p, ranges, strict=True))
        ]
        if bic(better := min(nearby, key=bic)) >= bic(best):
            return orders(best)
        best = better


def _ranges(given: PerInput, name: str, count: int, searched: range, least: int, most: int) -> list[range]:
    if given is None or not count:
        return [searched] * count
    values = list(given) if isinstance(given, Sequence | np.ndarray) and not isinstance(given, str) else [given] * count
    if len(values) != count:
        raise ValueError(f"{name} has {len(values)} values; give one, or one for each of {count}.")
    return [range(value := checks.count(item, name, least, most), value + 1) for item in values]


def _neighbours(point: tuple[int, ...], inputs: int) -> Iterator[tuple[int, ...]]:
    """One entry moves by 1; or na and nc move together; or an input trades a coefficient for delay."""
    eye = np.eye(len(point), dtype=int)
    for move in (*eye, eye[0] + eye[inputs + 1], *(eye[1 + j] - eye[inputs + 2 + j] for j in range(inputs))):
        yield tuple((point + move).tolist())
        yield tuple((point - move).tolist())
