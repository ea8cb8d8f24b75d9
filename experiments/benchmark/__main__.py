"""`python -m experiments.benchmark [part …]`, by default all the parts that `parts.py` names."""

import sys

from experiments import timing
from experiments.benchmark import parts

print(timing.machine(), end="\n\n")
parts.run(sys.argv[1:] or list(parts.PARTS))
