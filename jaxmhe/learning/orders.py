"""Choosing orders and delays: a local search on rough fits, by a BIC that is corrected for short records."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxmhe.learning import delays, rough
from jaxmhe.learning.records import Records, standardised
from jaxmhe.learning.rough import Regression, Rough
from jaxmhe.learning.structure import SEARCHED_ORDER, Allowed, Orders

_SEARCHED_SAMPLES = 6000

Report = Callable[[str, int, int], None]  #: takes what is going on, and the steps done and planned


class Choice(NamedTuple):
    orders: Orders
    hint: Any = None  #: the search's own coefficients, as one more start for the fit
    remarks: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()  #: remarks that deserve a warning


def choose(records: Records, allowed: Allowed, gaussian: bool, report: Report) -> Choice:
    """Each round scans every input's delays, and then tries neighbouring orders, until one changes nothing."""
    if allowed.least == allowed.most:
        return Choice(allowed.most)
    scaled, units = standardised(records)
    span = liveliest(scaled, max(_SEARCHED_SAMPLES // len(records.y), 1000))
    scaled = Records(*(part[:, span] for part in scaled))
    data = rough.prepared(scaled, records.resolution() / units.y_scale, gaussian, allowed.most)
    search, inputs, rounds = _Search(data, allowed), len(allowed.most.nb), 0
    while True:
        before, rounds = search.best, rounds + 1
        for j in range(inputs + 1):
            report(f"Choosing orders, round {rounds}: {search.best}", j, inputs + 1)
            if j < inputs:
                search.move(search.proposals(j))
            else:
                while search.move(_neighbours(search.best, allowed.most)):
                    pass
        if not search.restart() and search.best == before:
            return Choice(search.best, search.fit(search.best).coefficients, *search.remarks())


def penalty(coefficients: Any, delay: Any, samples: float) -> Any:
    """What twice the log-likelihood must gain.

    A coefficient costs BIC's log n, which grows as AICc's does when they near the samples. A delay d has the prior
    chance 1/d², or the best of hundreds would win by luck.
    """
    inflation = samples / np.maximum(samples - 3 * (coefficients + 2), 1)
    return coefficients * math.log(max(samples, 8)) * inflation + 4 * np.log(np.maximum(delay, 1))


class _Search:
    def __init__(self, data: rough.Data, allowed: Allowed) -> None:
        self.data, self.allowed, (least, most) = data, allowed, allowed
        na, nc, *nb = np.clip(2, [least.na, least.nc, *least.nb], [most.na, most.nc, *most.nb]).tolist()
        self.best, self.visited = Orders(na, tuple(nb), nc, least.delay), set()
        self.fits: dict[tuple[Orders, int], Rough] = {}
        self.restarted: set[Orders] = set()
        self.effects: dict[int, float] = {}
        self.first = self._first(self.best)  # the samples before it only start the recursions
        self.fits[self.best, self.first] = rough.rough_fit(self._from(self.first), self.best, self.first)
        self.restarted.add(self.best)

    def fit(self, orders: Orders, first: int | None = None) -> Rough:
        """From the best fit so far, and from nothing."""
        key = orders, first or self.first
        if key not in self.fits:
            regression = Regression(self._from(key[1]), *key)
            starts = [_carried(self.fits[self.best, self.first].coefficients, self.best, orders)]
            starts += [np.zeros(orders.coefficients)] * (orders != self.best)
            self.fits[key] = max(map(regression.descend, starts), key=_height)  # pyright: ignore[reportArgumentType]
        return self.fits[key]

    def score(self, orders: Orders, first: int) -> float:
        """A rough fit chooses C's initial states freely. As in the full likelihood, it pays for the room they had."""
        fit, run_in = self.fit(orders, first), self.allowed.most.nc
        c = np.append(1, fit.coefficients[orders.coefficients - orders.nc :])
        starts = rough.free_responses(c, self.data.y.shape[1] - first)
        whole, early = (np.linalg.slogdet(part @ part.T)[1] for part in (starts, starts[:, :run_in]))
        cost = penalty(orders.coefficients, math.prod(max(d, 1.0) for d in orders.delay), self._count(first))
        return 2 * _height(fit) - cost - len(self.data.y) * (whole - early)

    def move(self, candidates: Iterator[Orders]) -> bool:
        """To the one that gains most, if any does. Each is compared on the samples that both can predict."""
        gains = {self.best: 0.0}
        for orders in candidates:
            if orders in self.allowed and orders not in gains and orders not in self.visited:
                first = max(self._first(orders), self._first(self.best))
                if self._count(first) > 2 * orders.coefficients:
                    gains[orders] = self.score(orders, first) - self.score(self.best, first)
        if (chosen := max(gains, key=gains.__getitem__)) == self.best:
            return False
        self.visited.add(self.best)
        self.best, self.first = chosen, max(self._first(chosen), self._first(self.best))
        self.fit(chosen, self._first(chosen))
        self.first = self._first(chosen)
        return True

    def restart(self) -> bool:
        """Whether the full set of starts finds a clearly better fit of the best orders."""
        if self.best in self.restarted:
            return False
        self.restarted.add(self.best)
        before = self.fit(self.best)
        self.fits[self.best, self.first] = rough.rough_fit(
            self._from(self.first), self.best, self.first, before.coefficients
        )
        return _height(self.fit(self.best)) > _height(before) + 1

    def proposals(self, j: int) -> Iterator[Orders]:
        """The likeliest delays and sizes for input j."""
        (least, most), now = self.allowed, self.best
        choices, sizes = range(least.delay[j], most.delay[j] + 1), np.arange(least.nb[j], most.nb[j] + 1)
        regression = Regression(self._from(self.first), now, self.first)
        cost = penalty(now.coefficients - now.nb[j] + sizes, np.array(choices)[:, None], self._count(self.first))
        for robust in (True, False)[: 1 if self.data.gaussian else 2]:
            gains = delays.gains(regression, self.fit(now), j, choices, most.nb[j], robust=robust)[:, sizes - 1]
            if robust:
                alone = penalty(now.coefficients - now.nb[j], 1, self._count(self.first))
                self.effects[j] = (gains - cost + alone).max()
            for place in np.argsort(cost - gains, axis=None)[: 3 if robust else 1]:
                delay, size = divmod(int(place), len(sizes))
                yield now.with_input(j, int(sizes[size]), choices[delay])

    def remarks(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Where the search ended on one of its limits."""
        (least, most), now, remarks, doubts = self.allowed, self.best, [], []
        sizes = [("na", now.na, least.na, most.na), ("nc", now.nc, least.nc, most.nc)]
        for j, size in enumerate(zip(now.nb, least.nb, most.nb, strict=True)):
            name, longest = f"input {j + 1}", most.delay[j]
            sizes.append(("nb" if len(now.nb) == 1 else f"nb of {name}", *size))
            if least.delay[j] < longest == now.delay[j]:
                doubts.append(
                    f"The delay of {name} ended on the search's limit, {longest}. The true one may be longer."
                )
            elif least.delay[j] < longest and self.effects[j] < 0:
                remarks.append(f"No clear effect of {name} was found at any delay up to the search's limit, {longest}.")
        if ended := [f"{name} = {value}" for name, value, low, high in sizes if low < high == value]:
            remedy = (
                "Higher orders can be given." if max(np.hstack(most[:3])) >= SEARCHED_ORDER else "More data raises it."
            )
            remarks.append(f"The order search ended on its limit for {', '.join(ended)}. {remedy}")
        return tuple(remarks), tuple(doubts)

    def _first(self, orders: Orders) -> int:
        """Rounded up, so that neighbours share it."""
        base = max(self.allowed.most.na, self.allowed.most.nc, 1)
        return base + -(-max(orders.memory - base, 0) // 4) * 4

    def _count(self, first: int) -> int:
        return int(self._from(first).counted.sum())

    def _from(self, first: int) -> rough.Data:
        """The samples that C's initial states could fit exactly do not count."""
        late = np.arange(self.data.y.shape[1]) >= first + self.allowed.most.nc
        return self.data._replace(counted=self.data.counted & late)


def _height(fit: Rough) -> float:
    return float(fit.log_likelihood) if np.isfinite(fit.log_likelihood) else -1e300


def _carried(coefficients: Any, old: Orders, new: Orders) -> np.ndarray:
    """Each coefficient at the same lag, and 0 at a new one."""

    def names(orders: Orders) -> list[tuple[Any, int]]:
        inputs = [(j, lag) for j in range(len(orders.nb)) for lag in orders.lags(j)]
        return [*(("a", i) for i in range(orders.na)), *inputs, ("drift", 0), *(("c", i) for i in range(orders.nc))]

    known = dict(zip(names(old), coefficients, strict=True))
    found = np.array([known.get(name, 0.0) for name in names(new)])
    return rough.stabilised(found, new.coefficients - new.nc)


def _neighbours(now: Orders, most: Orders) -> Iterator[Orders]:
    """One or both of na and nc move by 1, and every nb may move with na or against it."""
    for na, nc in ((1, 0), (0, 1), (1, 1), (-1, 0), (0, -1), (-1, -1), (1, -1), (-1, 1)):
        yield (moved := now._replace(na=now.na + na, nc=now.nc + nc))
        for change in (na, -na):
            yield moved._replace(nb=tuple(max(nb + change, 1) for nb in now.nb))
    for nc in {0, now.nc, now.nc + 1}:  # B and C may be standing in for a pole that is missing
        yield now._replace(na=now.na + 1, nb=tuple(min(nb, 2) for nb in now.nb), nc=nc)
    yield now._replace(na=most.na, nc=0)  # a far lag of A can matter where the near ones do not


def liveliest(records: Records, length: int) -> slice:
    """The stretch of that length in which the output is measured and moves, and the quietest input moves most."""

    def merit(span: slice) -> float:
        y, u, valid = (part[:, span] for part in records)
        moving = valid & ~np.isnan(y) & (np.diff(y, prepend=np.nan) != 0)
        return int(moving.sum()) * np.min(u.std(1).sum(0) + 1e-3, initial=1e3)

    starts = [*range(0, records.y.shape[1] - length, length // 2), max(records.y.shape[1] - length, 0)]
    return max((slice(start, start + length) for start in starts), key=merit)
