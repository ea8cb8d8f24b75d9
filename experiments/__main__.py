"""Every experiment but the benchmark and the GPU plans: `python -m experiments`."""

from experiments import (
    changing_plant,
    coverage,
    divergence,
    exact_map,
    example1,
    example2,
    example3,
    faults,
    gaps,
    global_minimum,
    health,
    learned_scales,
    learning,
    loss_surface,
    newton_steps,
)
from experiments.cleaning import __main__ as cleaning
from experiments.identification import __main__ as identification
from experiments.nonlinear import __main__ as nonlinear
from experiments.tracking import __main__ as tracking

FROM_THE_PAPER = (example1, example2, example3, divergence, exact_map, newton_steps, changing_plant)
BEYOND_THE_PAPER = (global_minimum, gaps, coverage, learning, loss_surface, learned_scales, faults, cleaning, tracking)

for experiment in FROM_THE_PAPER + BEYOND_THE_PAPER + (nonlinear, identification, health):
    experiment.main()
