"""Every experiment but the benchmark and the GPU plans: `python -m experiments`."""

from experiments import divergence, exact_map, example1, example2, example3, faults, learning
from experiments.cleaning import __main__ as cleaning

for experiment in (example1, example2, example3, divergence, exact_map, learning, faults, cleaning):
    experiment.main()
