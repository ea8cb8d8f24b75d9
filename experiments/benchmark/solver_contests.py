"""`StateSpaceMHE` against the solvers that CasADi ships, on the same cost and with the same arrival cost."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

import jaxmhe
from experiments.benchmark.contests import Contest
from experiments.casadi_mhe import METHODS, CasadiMHE, Window
from experiments.timing import warm_seconds

HORIZON = 10
_FASTEST_GOAL = 10


class Case(NamedTuple):
    name: str
    estimator: jaxmhe.StateSpaceMHE
    peer: Callable[..., CasadiMHE]  #: given its `method`
    y: Array  #: (run, time, sensor). The peer takes the first run.
    x0: np.ndarray
    prior: np.ndarray
    ipopt_goal: float


class Solver(NamedTuple):
    """A peer, and the windows of one run. Each starts from the solution of the one before."""

    peer: CasadiMHE
    windows: list[Window]

    @classmethod
    def of(cls, case: Case, method: str) -> "Solver":
        peer = case.peer(method=method)
        y = np.asarray(case.y[0])
        return cls(peer, peer.track(y, np.zeros((len(y), 0)), case.x0, case.prior, HORIZON))

    def states(self) -> np.ndarray:
        return np.array([window.states[-1] for window in self.windows])

    def one_by_one(self, count: int | None = None) -> list[np.ndarray]:
        solvers = (self.peer.solver(len(window.states)) for window in self.windows)
        problems = (window.problem for window in self.windows[:count])
        return [
            np.array(solve(**problem, lbg=0, ubg=0)["x"]) for solve, problem in zip(solvers, problems, strict=False)
        ]

    def all_at_once(self) -> Callable[[], list[np.ndarray]]:
        """Make a job whose loop over the full windows stays inside CasADi."""
        full = [window.problem for window in self.windows[HORIZON - 1 :]]
        problems = {key: np.transpose([problem[key] for problem in full]) for key in full[0]}
        solve = partial(self.peer.solver(HORIZON), **problems, lbg=0, ubg=0)
        return lambda: [*self.one_by_one(HORIZON - 1), np.array(solve()["x"])]


@jax.jit
def _states(estimator: jaxmhe.StateSpaceMHE, y: Array, x0: Array) -> Array:
    return jax.vmap(lambda y: estimator.filter(y, x0=x0).x)(y)


def _live_steps(case: Case, y: np.ndarray) -> np.ndarray:
    state = case.estimator.init(case.x0)
    for sample in y:
        state, estimate = case.estimator.step(state, sample)
    return estimate.x


def _share_near(states: np.ndarray, others: np.ndarray, tolerance: float) -> float:
    return np.mean(np.abs(states - others) < tolerance)


def _fastest(case: Case, ipopt: Solver) -> Solver:
    """Race the solvers that follow the run as IPOPT does. SQP, for one, can diverge from a poor start."""
    finishers = [ipopt]
    for method in METHODS[1:]:
        try:
            with np.errstate(invalid="ignore"):
                solver = Solver.of(case, method)
        except (RuntimeError, np.linalg.LinAlgError):
            continue
        if _share_near(solver.states(), ipopt.states(), 0.05) > 0.8:
            finishers.append(solver)
    return min(finishers, key=lambda solver: warm_seconds(solver.all_at_once()))


def contests(case: Case) -> Iterator[Contest]:
    """A peer's time is that of its solves alone. It makes one descent, and so misses some of the lowest minima."""
    runs, steps, _ = case.y.shape
    ours = partial(_states, case.estimator, case.y, case.x0)
    ipopt = Solver.of(case, "IPOPT")
    assert _share_near(ours()[0], ipopt.states(), 0.05) > 0.5
    fastest = _fastest(case, ipopt)
    for solver, goal in ((ipopt, case.ipopt_goal), (fastest, _FASTEST_GOAL)):
        yield Contest(case.name, solver.peer.method, goal, solver.all_at_once(), ours, steps, runs * steps)

    live = partial(_live_steps, case, np.asarray(case.y[0]))
    for solver, goal in ((ipopt, 3), (fastest, None)):
        yield Contest(f"{case.name}, a live step", solver.peer.method, goal, solver.one_by_one, live, steps, steps)
