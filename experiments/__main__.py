"""Every experiment but the benchmark and the GPU plans: `python -m experiments`."""

from experiments import (
    coverage,
    divergence,
    exact_map,
    example1,
    example2,
    example3,
    faults,
    global_minimum,
    learned_scales,
    learning,
    loss_surface,
)
from experiments.cleaning import __main__ as cleaning
from experiments.tracking import __main__ as tracking

PAPER = example1, example2, example3, divergence, exact_map
for experiment in (
    *PAPER,
    global_minimum,
    coverage,
    learning,
    loss_surface,
    learned_scales,
    faults,
    cleaning,
    tracking,
):
    experiment.main()
