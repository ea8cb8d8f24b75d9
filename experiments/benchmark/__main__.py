"""`python -m experiments.benchmark [peers] [passes] [scaling] [first] [state-space] [nonlinear]`, by default all."""

import os
import platform
import sys

import jax

from experiments.benchmark import first_answer, nonlinear, passes, ratios, scaling, state_space

device = jax.devices()[0]
print(f"Device: {device.device_kind} ({device.platform}); host: {platform.machine()}, {os.cpu_count()} cores")
print(f"JAX {jax.__version__}, Python {platform.python_version()}\n")
PARTS = {
    "peers": ratios,
    "passes": passes,
    "scaling": scaling,
    "first": first_answer,
    "state-space": state_space,
    "nonlinear": nonlinear,
}
for name in sys.argv[1:] or PARTS:
    PARTS[name].main()
