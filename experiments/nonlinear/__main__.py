"""`python -m experiments.nonlinear [reactors] [turn] [records] [network] [one-step]`, by default all."""

import sys
from collections.abc import Iterable

from experiments.nonlinear import measured, network, one_step, simulated

PARTS = {
    "reactors": simulated.reactors,
    "turn": simulated.turn,
    "records": measured.main,
    "network": network.main,
    "one-step": one_step.main,
}


def main(names: Iterable[str] = PARTS) -> None:
    for name in names:
        PARTS[name]()


if __name__ == "__main__":
    main(sys.argv[1:] or PARTS)
