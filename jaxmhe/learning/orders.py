"""Choosing orders and delays: a local search on rough fits, by a BIC that is corrected for short records."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxmhe.learning import delays, feedthrough, rough
from jaxmhe.learning.feedthrough import Timing
from jaxmhe.learning.records import Records, standardised
from jaxmhe.learning.rough import PseudoLinearRegression, RegressionData, RoughFit
from jaxmhe.learning.structure import MAX_SEARCHED_ORDER, CoefficientSlices, OrderRange, Orders

_SEARCHED_SAMPLES = 6000  # in all records together
_MIN_SEARCHED_LENGTH = 1000  # of each record
_LADDER = ((2, 2), (1, 1), (1, 0), (2, 1), (3, 3), (4, 4))  # na and nc, for a quick choice

ReportStage = Callable[[str, int, int], None]  #: takes what is going on, and the steps done and planned


class OrderChoice(NamedTuple):
    orders: Orders
    coefficients: Float[Array, " coefficient"] | None = None  #: of the search's own fit, as one more start
    remarks: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def choose(records: Records, allowed: OrderRange, gaussian: bool, report: ReportStage) -> OrderChoice:
    """Search in rounds until one changes nothing. Each scans every input's delays, then tries neighbouring orders."""
    if allowed.is_fixed:
        return OrderChoice(allowed.highest)
    scaled, units = standardised(records)
    span = most_informative_span(scaled, max(_SEARCHED_SAMPLES // len(records.y), _MIN_SEARCHED_LENGTH))
    min_sigma = records.resolution() / units.y_scale
    allowed, remarks = _with_feedthrough(scaled.between(span), allowed)
    search = _OrderSearch(rough.regression_data(scaled.between(span), min_sigma, gaussian, allowed.highest), allowed)
    inputs = len(allowed.highest.nb)

    round_number = 0
    while True:
        round_number += 1
        before = search.best
        for j in range(inputs):
            report(f"Choosing orders, round {round_number}: {search.best}", j, inputs + 1)
            search.move_to_best(search.delay_candidates(j))
        report(f"Choosing orders, round {round_number}: {search.best}", inputs, inputs + 1)
        while search.move_to_best(_neighbours(search.best, allowed.highest)):
            pass
        improved = search.refit_from_all_starts()
        if not improved and search.best == before:
            choice = search.result()
            return choice._replace(remarks=(*choice.remarks, *remarks))


def _with_feedthrough(records: Records, allowed: OrderRange) -> tuple[OrderRange, list[str]]:
    """Open the delays to 0 where the data rule out feedback, and remark on the inputs where they cannot."""
    if allowed.lowest.delay == allowed.highest.delay:
        return allowed, []
    timings = feedthrough.timings(
        list(np.where(records.valid, records.y, np.nan)[..., None]), list(np.asarray(records.u))
    )
    remarks = feedthrough.remarks(timings, "--delay 0, or delay=0 in Python")
    return allowed.with_feedthrough([timing is Timing.DIRECT for timing in timings]), remarks


def choose_quickly(records: Records, allowed: OrderRange, gaussian: bool, earlier: OrderChoice) -> OrderChoice:
    """Choose among a few orders, for data without inputs. Each fit descends from the best so far if it can."""
    scaled, units = standardised(records)
    candidates = list(dict.fromkeys(allowed.nearest(na, nc) for na, nc in _LADDER))
    first = max(orders.memory for orders in candidates)
    data = rough.regression_data(scaled, records.resolution() / units.y_scale, gaussian, allowed.highest)
    samples = int(data.counted[:, first:].sum())

    best = earlier
    best_score = -math.inf
    for orders in candidates:
        extends_best = best.coefficients is not None and orders.na >= best.orders.na and orders.nc >= best.orders.nc
        starts = [_transferred(best.coefficients, best.orders, orders)] if extends_best else []  # pyright: ignore
        if not extends_best or orders == candidates[-1]:  # only a fresh start finds a second resonance
            starts.append(np.zeros(orders.coefficients))  # pyright: ignore[reportArgumentType]
        fit = max(map(PseudoLinearRegression(data, orders, first).descend, starts), key=_log_likelihood)
        # Each of C's initial states is fitted freely too.
        score = 2 * _log_likelihood(fit) - _penalty(orders.coefficients, 1, samples) - 2 * orders.nc
        if score > best_score:
            best = OrderChoice(orders, fit.coefficients)
            best_score = score
    return best


def most_informative_span(records: Records, length: int) -> slice:
    """The span of that length in which the output is measured and moves, and the quietest input moves most."""

    def information(span: slice) -> float:
        y, u, valid, _ = records.between(span)
        moving = valid & ~np.isnan(y) & (np.diff(y, prepend=np.nan) != 0)
        least_excitation = np.min(u.std(1).sum(0) + 1e-3, initial=1e3)
        return int(moving.sum()) * least_excitation

    last_start = max(records.y.shape[1] - length, 0)
    starts = [*range(0, last_start, length // 2), last_start]
    return max((slice(start, start + length) for start in starts), key=information)


class _OrderSearch:
    """Hill climbing over orders.

    A fit counts the samples from some `first` on, since the earlier ones only start its recursions. Two fits can be
    compared only if they have the same `first`.
    """

    def __init__(self, data: RegressionData, allowed: OrderRange) -> None:
        lowest, highest = allowed
        self.data = data
        self.allowed = allowed
        self.best = Orders(
            na=int(np.clip(2, lowest.na, highest.na)),
            nb=tuple(np.clip(2, lowest.nb, highest.nb).tolist()),
            nc=int(np.clip(2, lowest.nc, highest.nc)),
            delay=lowest.delay,
        )
        self.first = self._first_sample(self.best)
        self.fits = {(self.best, self.first): rough.rough_fit(self._data_from(self.first), self.best, self.first)}
        self.tried_all_starts = {self.best}
        self.abandoned: set[Orders] = set()  # never returned to, so the search cannot cycle
        self.input_gains: dict[int, float] = {}  # by how much each input lowers the BIC, at its best delay

    def move_to_best(self, candidates: Iterator[Orders]) -> bool:
        """Move to the candidate that gains most, and say whether any did."""
        gains = {self.best: 0.0}
        for orders in candidates:
            if not self.allowed.includes(orders) or orders in gains or orders in self.abandoned:
                continue
            first = self._common_first_sample(orders)
            if self._counted_from(first) > 2 * orders.coefficients:
                gains[orders] = self._score(orders, first) - self._score(self.best, first)
        winner = max(gains, key=lambda orders: gains[orders])
        if winner == self.best:
            return False

        self.abandoned.add(self.best)
        self.first = self._common_first_sample(winner)
        self.best = winner
        # The fit that won starts the one on all the samples that its orders can predict.
        self._fit(winner, self._first_sample(winner))
        self.first = self._first_sample(winner)
        return True

    def refit_from_all_starts(self) -> bool:
        """Fit the best orders from the full set of starts, and say whether that is clearly better."""
        if self.best in self.tried_all_starts:
            return False
        self.tried_all_starts.add(self.best)
        before = self._best_fit()
        after = rough.rough_fit(self._data_from(self.first), self.best, self.first, before.coefficients)
        self.fits[self.best, self.first] = after
        return _log_likelihood(after) > _log_likelihood(before) + 1

    def delay_candidates(self, j: int) -> Iterator[Orders]:
        """The best orders so far, with the likeliest delays and numbers of coefficients for input j."""
        lowest, highest = self.allowed
        delay_choices = range(lowest.delay[j], highest.delay[j] + 1)
        nb_choices = np.arange(lowest.nb[j], highest.nb[j] + 1)
        samples = self._counted_from(self.first)
        other_coefficients = self.best.coefficients - self.best.nb[j]
        penalties = _penalty(other_coefficients + nb_choices, np.array(delay_choices)[:, None], samples)
        regression = PseudoLinearRegression(self._data_from(self.first), self.best, self.first)

        def net_gains(robust: bool) -> Float[np.ndarray, "delay nb"]:
            gains = delays.likelihood_gains(
                regression, self._best_fit(), j, delay_choices, highest.nb[j], robust=robust
            )
            return gains[:, nb_choices - 1] - penalties

        def likeliest(gains: Float[np.ndarray, "delay nb"], count: int) -> Iterator[Orders]:
            for flat_index in np.argsort(-gains, axis=None)[:count]:
                row, column = divmod(int(flat_index), len(nb_choices))
                yield self.best.with_input(j, int(nb_choices[column]), delay_choices[row])

        robust_gains = net_gains(robust=True)
        self.input_gains[j] = (robust_gains + _penalty(other_coefficients, 1, samples)).max()
        yield from likeliest(robust_gains, 3)
        if not self.data.gaussian:
            yield from likeliest(net_gains(robust=False), 1)

    def result(self) -> OrderChoice:
        """The best orders, with a remark wherever the search ended on one of its limits."""
        lowest, highest = self.allowed
        remarks = []
        warnings = []
        for j, limit in enumerate(highest.delay):
            if lowest.delay[j] == limit:
                continue
            if self.best.delay[j] == limit:
                warnings.append(
                    f"The delay of input {j + 1} ended on the search's limit, {limit}. The true one may be longer."
                )
            elif self.input_gains[j] < 0:
                remarks.append(
                    f"No clear effect of input {j + 1} was found at any delay up to the search's limit, {limit}."
                )

        low, high, best = (_by_name(orders) for orders in (lowest, highest, self.best))
        at_limit = [f"{name} = {best[name]}" for name in best if low[name] < high[name] == best[name]]
        if at_limit:
            limited_by_data = max(high.values()) < MAX_SEARCHED_ORDER
            remedy = "More data raises it." if limited_by_data else "Higher orders can be given."
            remarks.append(f"The order search ended on its limit for {', '.join(at_limit)}. {remedy}")
        return OrderChoice(self.best, self._best_fit().coefficients, tuple(remarks), tuple(warnings))

    def _best_fit(self) -> RoughFit:
        return self.fits[self.best, self.first]

    def _fit(self, orders: Orders, first: int) -> RoughFit:
        """Fit these orders from the best fit so far and from zero, unless that has been done."""
        if (orders, first) not in self.fits:
            regression = PseudoLinearRegression(self._data_from(first), orders, first)
            starts = [_transferred(self._best_fit().coefficients, self.best, orders)]
            if orders != self.best:
                starts.append(np.zeros(orders.coefficients))  # pyright: ignore[reportArgumentType]
            self.fits[orders, first] = max(map(regression.descend, starts), key=_log_likelihood)
        return self.fits[orders, first]

    def _score(self, orders: Orders, first: int) -> float:
        """The negative BIC."""
        fit = self._fit(orders, first)
        delay_product = math.prod(max(delay, 1.0) for delay in orders.delay)
        penalty = _penalty(orders.coefficients, delay_product, self._counted_from(first))

        # A rough fit chooses C's initial states freely. As in the full likelihood, it pays for the room they had.
        c = np.append(1, fit.coefficients[CoefficientSlices.of(orders).c])
        responses = rough.free_responses(c, self.data.y.shape[1] - first)  # pyright: ignore[reportArgumentType]
        uncounted = responses[:, : self.allowed.highest.nc]
        log_volume = np.linalg.slogdet(responses @ responses.T)[1] - np.linalg.slogdet(uncounted @ uncounted.T)[1]
        return float(2 * _log_likelihood(fit) - penalty - len(self.data.y) * log_volume)

    def _first_sample(self, orders: Orders) -> int:
        """The first sample that these orders can predict, rounded up so that neighbours share it."""
        base = max(self.allowed.highest.na, self.allowed.highest.nc, 1)
        return base + 4 * math.ceil(max(orders.memory - base, 0) / 4)

    def _common_first_sample(self, orders: Orders) -> int:
        """The first sample that both these orders and the best ones can predict."""
        return max(self._first_sample(orders), self._first_sample(self.best))

    def _counted_from(self, first: int) -> int:
        return int(self._data_from(first).counted.sum())

    def _data_from(self, first: int) -> RegressionData:
        """The data, without the samples before `first` and those that C's initial states could then fit exactly."""
        late_enough = np.arange(self.data.y.shape[1]) >= first + self.allowed.highest.nc
        return self.data._replace(counted=self.data.counted & late_enough)


def _penalty(coefficients: int | np.ndarray, delay: float | np.ndarray, samples: int) -> np.ndarray:
    """What twice the log-likelihood must gain.

    A coefficient costs BIC's log n, which grows as AICc's does when they near the samples. A delay d has the prior
    chance 1/d², or the best of hundreds would win by luck.
    """
    inflation = samples / np.maximum(samples - 3 * (coefficients + 2), 1)
    return coefficients * math.log(max(samples, 8)) * inflation + 4 * np.log(np.maximum(delay, 1))


def _log_likelihood(fit: RoughFit) -> float:
    """The fit's log-likelihood. A fit that failed gets one that loses every comparison."""
    return float(fit.log_likelihood) if np.isfinite(fit.log_likelihood) else -1e300


def _by_name(orders: Orders) -> dict[str, int]:
    """na, nc and each nb, under the names that a remark gives them."""
    named = {"na": orders.na, "nc": orders.nc}
    for j, nb in enumerate(orders.nb):
        named["nb" if len(orders.nb) == 1 else f"nb of input {j + 1}"] = nb
    return named


def _transferred(coefficients: Float[Array, " coefficient"], old: Orders, new: Orders) -> Array:
    """A start for the `new` orders: each coefficient stays at its lag, and a new lag has 0."""

    def labels(orders: Orders) -> list[tuple[str, int]]:
        a = [("a", lag) for lag in range(1, orders.na + 1)]
        b = [(f"b{j}", lag) for j in range(len(orders.nb)) for lag in orders.lags(j)]
        c = [("c", lag) for lag in range(1, orders.nc + 1)]
        return [*a, *b, ("drift", 0), *c]

    old_values = dict(zip(labels(old), coefficients, strict=True))
    start = np.array([old_values.get(label, 0.0) for label in labels(new)])
    return rough.with_stable_c(start, CoefficientSlices.of(new))  # pyright: ignore[reportArgumentType]


def _neighbours(orders: Orders, highest: Orders) -> Iterator[Orders]:
    """One or both of na and nc move by 1, and every nb may move with na or against it."""
    for na_change, nc_change in ((1, 0), (0, 1), (1, 1), (-1, 0), (0, -1), (-1, -1), (1, -1), (-1, 1)):
        neighbour = orders._replace(na=orders.na + na_change, nc=orders.nc + nc_change)
        yield neighbour
        for nb_change in (na_change, -na_change):
            yield neighbour._replace(nb=tuple(max(nb + nb_change, 1) for nb in orders.nb))
    # B and C may be standing in for a pole that is missing.
    for nc in sorted({0, orders.nc, orders.nc + 1}):
        yield orders._replace(na=orders.na + 1, nb=tuple(min(nb, 2) for nb in orders.nb), nc=nc)
    # A far lag of A can matter where the near ones do not.
    yield orders._replace(na=highest.na, nc=0)
