"""`python -m experiments.identification [orders] [mirror] [constants] [feedthrough] [seasons]`, by default all."""

import sys
from collections.abc import Iterable

from experiments.identification import constants, feedthrough, mirror, orders, seasons

PARTS = {part.__name__.rpartition(".")[2]: part.main for part in (orders, mirror, constants, feedthrough, seasons)}


def main(names: Iterable[str] = PARTS) -> None:
    for name in names:
        PARTS[name]()


if __name__ == "__main__":
    main(sys.argv[1:] or PARTS)
