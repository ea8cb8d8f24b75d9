"""Timing a peer and jaxmhe in alternating rounds, and reporting the ratios."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from experiments import report
from experiments.timing import Job, machine, seconds

ROUNDS = 15


class Contest(NamedTuple):
    job: str
    peer: str
    target: float | None  #: how many times as fast jaxmhe should be
    theirs: Job
    ours: Job
    their_units: int  #: samples, windows or calls in one job
    our_units: int


class Ratio(NamedTuple):
    """A ratio of two times, over the rounds."""

    lowest: float
    median: float
    highest: float

    @classmethod
    def of(cls, numerators: np.ndarray, denominators: np.ndarray) -> "Ratio":
        return cls(*np.percentile(numerators / denominators, (0, 50, 100)))

    def __str__(self) -> str:
        return f"{self.median:.3g} ({self.lowest:.3g} to {self.highest:.3g})"


def alternately(first: Job, second: Job) -> tuple[np.ndarray, np.ndarray]:
    """Give the nanoseconds of each job in each round, after a round that compiles."""
    rounds = np.array([(seconds(first), seconds(second)) for _ in range(ROUNDS + 1)])
    return 1e9 * rounds[1:, 0], 1e9 * rounds[1:, 1]


def verdict(target: float, is_met: bool) -> str:
    return f"{target:.3g}, {'met' if is_met else 'missed'}"


def hold(name: str, contests: Iterable[Contest]) -> None:
    """Time the contests, and report them as a table and a figure."""
    rows = []
    labels = []
    ratios = []
    targets = []
    for contest in contests:
        their_times, our_times = alternately(contest.theirs, contest.ours)
        their_times /= contest.their_units
        our_times /= contest.our_units
        ratio = Ratio.of(their_times, our_times)
        outcome = verdict(contest.target, ratio.median >= contest.target) if contest.target else ""
        times = f"{np.median(their_times):,.0f}", f"{np.median(our_times):,.0f}"
        rows.append([contest.job, contest.peer, *times, ratio, outcome])
        labels.append(f"{contest.job}, against {contest.peer}")
        ratios.append(ratio)
        targets.append(contest.target or np.nan)
    header = ["job", "peer", "peer, ns", "jaxmhe, ns", "times as fast", "target"]
    title = f"Time per sample, and the median ratio of {ROUNDS} alternating rounds. {machine()}"
    report.table(name, title, header, rows)
    _draw(name, labels, ratios, targets)


def _draw(name: str, labels: list[str], ratios: list[Ratio], targets: list[float]) -> None:
    lowest, median, highest = np.transpose(ratios)
    places = np.arange(len(labels))
    with report.figure(name, 10, 1 + 0.28 * len(labels)) as figure:
        ax = figure.subplots()
        ax.axvline(1, color="0.3", linewidth=1)
        ax.errorbar(median, places, xerr=[median - lowest, highest - median], fmt="o", label="median and range")
        ax.plot(targets, places, "|", color="C3", markersize=13, markeredgewidth=2, label="goal")
        ax.set(xscale="log", xlabel="times as fast as the peer", ylim=(len(labels) - 0.5, -0.5))
        ax.set_yticks(places, labels)
        ax.xaxis.set_major_formatter("{x:g}")
        ax.grid(color="0.9")
        ax.legend(loc="upper right")
