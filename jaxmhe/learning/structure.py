"""Which orders and delays a fit may have, and whether the data can support them. Nothing here imports JAX."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmhe.arguments import limits

MAX_SEARCHED_ORDER = 5

PerInput = int | Sequence[int] | None


class Orders(NamedTuple):
    """MATLAB's [na nb nc nk], with an nb and a delay for each input."""

    na: int
    nb: tuple[int, ...]
    nc: int
    delay: tuple[int, ...]

    def __str__(self) -> str:
        if not self.nb:
            return f"na = {self.na}, nc = {self.nc}"
        if len(self.nb) == 1:
            return f"na = {self.na}, nb = {self.nb[0]}, nc = {self.nc}, delay = {self.delay[0]}"
        return f"na = {self.na}, nb = {list(self.nb)}, nc = {self.nc}, delay = {list(self.delay)}"

    @property
    def coefficients(self) -> int:
        """How many coefficients a fit has, with the operating point."""
        return self.na + sum(self.nb) + self.nc + 1

    @property
    def memory(self) -> int:
        """The model's order n: its longest lag."""
        input_lags = [nb + delay - 1 for nb, delay in zip(self.nb, self.delay, strict=True)]
        return max(1, self.na, self.nc, *input_lags)

    def lags(self, j: int) -> range:
        """The lags at which input j acts."""
        return range(self.delay[j], self.delay[j] + self.nb[j])

    def with_input(self, j: int, nb: int, delay: int) -> "Orders":
        """These orders with another nb and delay for input j."""
        return self._replace(
            nb=(*self.nb[:j], nb, *self.nb[j + 1 :]),
            delay=(*self.delay[:j], delay, *self.delay[j + 1 :]),
        )


class CoefficientSlices(NamedTuple):
    """Where each part lies in a fit's vector of coefficients: a₁…, each input's b, the drift, c₁…"""

    a: slice
    b: list[slice]
    drift: int
    c: slice
    forcing: slice  #: every b and the drift
    linear: slice  #: all but c; the errors are linear in these

    @classmethod
    def of(cls, orders: Orders) -> "CoefficientSlices":
        b = []
        start = orders.na
        for nb in orders.nb:
            b.append(slice(start, start + nb))
            start += nb
        drift = start
        return cls(
            a=slice(0, orders.na),
            b=b,
            drift=drift,
            c=slice(drift + 1, orders.coefficients),
            forcing=slice(orders.na, drift + 1),
            linear=slice(0, drift + 1),
        )


class OrderRequest(NamedTuple):
    """The orders as a user gives them. None leaves one open."""

    na: int | None = None
    nb: PerInput = None
    nc: int | None = None
    delay: PerInput | Literal["auto"] = None


class OrderRange(NamedTuple):
    """The orders to choose from: each lies between its value in `lowest` and in `highest`."""

    lowest: Orders
    highest: Orders

    @property
    def is_fixed(self) -> bool:
        """Whether nothing is left to choose."""
        return self.lowest == self.highest

    def nearest(self, na: int, nc: int) -> Orders:
        """The allowed orders whose na and nc are nearest to these, with the lowest of all others."""
        lowest, highest = self
        return lowest._replace(na=min(max(na, lowest.na), highest.na), nc=min(max(nc, lowest.nc), highest.nc))

    def with_feedthrough(self, is_direct: Sequence[bool]) -> "OrderRange":
        """Let the delays of some inputs go down to 0."""
        delays = tuple(0 if direct else delay for direct, delay in zip(is_direct, self.lowest.delay, strict=True))
        return self._replace(lowest=self.lowest._replace(delay=delays))

    def includes(self, orders: Orders) -> bool:
        values = np.hstack(orders)
        return bool(((np.hstack(self.lowest) <= values) & (values <= np.hstack(self.highest))).all())


def allowed(request: OrderRequest, inputs: int, samples: Sequence[int]) -> OrderRange:
    """The orders that `request` leaves open, for records with these numbers of samples."""
    if not inputs and request.nb not in (None, 0):
        raise ValueError(f"nb is {request.nb}, but there is no input u. Pass u, or leave nb out.")
    na = _checked(request.na, "na", 1, 0)
    nc = _checked(request.nc, "nc", 1, 0)
    nb = _checked(request.nb, "nb", inputs, 1)
    delay = _checked(_requested_delay(request), "delay", inputs, 0, limits.MAX_DELAY)

    def completed(open_order: int, open_nb: int, open_delay: int) -> Orders:
        """The request, with these values for what it leaves open."""
        return Orders(
            na=na[0] if na else open_order,
            nb=nb or (open_nb,) * inputs,
            nc=nc[0] if nc else open_order,
            delay=delay or (open_delay,) * inputs,
        )

    def has_enough_samples(orders: Orders) -> bool:
        counted = sum(max(count - orders.memory, 0) for count in samples)
        return counted >= 2 * (orders.coefficients + 2)

    max_order = min(MAX_SEARCHED_ORDER, max(1, sum(samples) // (10 * (inputs + 2))))
    largest = completed(max_order, max_order, 1)
    if not has_enough_samples(largest):
        needed = 2 * (largest.coefficients + 2) + len(samples) * largest.memory
        raise ValueError(
            f"There are too few rows: {sum(samples)} samples, where a model with {largest.coefficients} coefficients "
            f"and order {largest.memory} needs at least {needed}. Give more data, or lower orders and delays."
        )
    max_delay = max(min(limits.MAX_DELAY, max(samples) // 2), 1)
    while not has_enough_samples(completed(max_order, max_order, max_delay)):
        max_delay -= 1
    return OrderRange(completed(0, 1, 1), completed(max_order, max_order, max_delay))


def _requested_delay(request: OrderRequest) -> PerInput:
    """The delay, or None if it is to be searched for. Whoever gives nb alone means a delay of 1."""
    if isinstance(request.delay, str) and request.delay == "auto":
        return None
    if request.delay is None and request.nb is not None:
        return 1
    return request.delay


def _checked(
    order: PerInput, name: str, count: int, minimum: int, maximum: int = limits.MAX_COEFFICIENTS
) -> tuple[int, ...] | None:
    """`count` whole numbers, from one for all or one for each; or None if the order is left open."""
    if order is None or not count:
        return None
    is_sequence = isinstance(order, Sequence | np.ndarray) and not isinstance(order, str)
    values = list(order) if is_sequence else [order] * count  # pyright: ignore[reportArgumentType]
    if len(values) != count:
        raise ValueError(f"{name} has {len(values)} values; give one, or one for each of {count}.")
    return tuple(limits.count(value, name, minimum, maximum) for value in values)


def checked_periods(period: int | Sequence[int] | None) -> list[int] | None:
    """List the periods of a season. None leaves them to be found, and 0 stands for none."""
    if period is None:
        return None
    periods = {limits.count(each, "A period", 0) for each in (period if np.ndim(period) else [period])}  # pyright: ignore[reportGeneralTypeIssues]
    if 1 in periods:
        raise ValueError("A period is the samples in one cycle, such as 12 or 24. It is 2 or more, or 0 for no season.")
    periods = sorted(periods - {0})
    limits.count(math.lcm(*periods), "The number of samples after which all periods repeat", 1, limits.MAX_SEASON)
    return periods


def require_variation(y: Float[np.ndarray, " measured"], u: Float[np.ndarray, "row inputs"] | None) -> None:
    """Refuse a constant output, and inputs that are constant or collinear. `u` is None if B is not to be fitted."""
    if np.ptp(y) == 0:
        raise ValueError(f"The output is constant ({y[0]:g}), so there is nothing to fit. Is it the right column?")
    if u is not None:
        require_varied_inputs(u)


def require_varied_outputs(y: Float[np.ndarray, "row outputs"]) -> None:
    for i, column in enumerate(y.T):
        measured = column[np.isfinite(column)]
        if not len(measured) or np.ptp(measured) == 0:
            fault = "is constant" if len(measured) else "has no measurement"
            raise ValueError(f"Output {i} (counted from 0) {fault}, so there is nothing to fit. Leave it out.")
        complete = y[np.isfinite(y[:, : i + 1]).all(1), : i + 1]
        if len(complete) > 10 * (i + 1) and np.ptp(complete, 0).all() and _are_collinear(complete):
            raise ValueError(
                f"Output {i} (counted from 0) duplicates the outputs before it, or is a linear combination of them, so "
                "it has no noise of its own. Leave it out."
            )


def require_varied_inputs(u: Float[np.ndarray, "row inputs"]) -> None:
    for j in range(u.shape[1]):
        if np.ptp(u[:, j]) == 0:
            raise ValueError(
                f"Input {j} (counted from 0) is constant, so its effect cannot be told from the operating point. "
                "Leave it out."
            )
        if _are_collinear(u[:, : j + 1]):
            raise ValueError(
                f"Input {j} (counted from 0) duplicates the inputs before it, or is a linear combination of them, so "
                "their effects cannot be told apart. Leave it out."
            )


def _are_collinear(columns: Float[np.ndarray, "row column"]) -> bool:
    rows, count = columns.shape
    if rows <= count:  # too few rows, which has a message of its own
        return False
    standardised = (columns - columns.mean(0)) / columns.std(0)
    return np.linalg.svd(standardised, compute_uv=False)[-1] < 1e-6 * rows**0.5
