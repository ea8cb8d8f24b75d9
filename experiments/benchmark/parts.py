"""The parts of the benchmark, by the names that its command takes."""

import sys
from collections.abc import Sequence

from experiments.benchmark import filters, first_answer, first_calls, passes, ratios, scaling, state_space

PARTS = {
    "peers": ratios,
    "passes": passes,
    "filters": filters,
    "state-space": state_space,
    "first-calls": first_calls,
    "first-answers": first_answer,
    "scaling": scaling,
}


def run(names: Sequence[str]) -> None:
    for name in set(names) - PARTS.keys():
        sys.exit(f"The benchmark has no part {name!r}. Its parts are {', '.join(PARTS)}.")
    for name in names:
        PARTS[name].main()
