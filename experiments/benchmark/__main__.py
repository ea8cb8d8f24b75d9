"""`python -m experiments.benchmark [peers] [scaling] [first]`; all by default. It runs on JAX's default device."""

import os
import platform
import sys

import jax

from experiments.benchmark import first_answer, ratios, scaling

device = jax.devices()[0]
print(f"Device: {device.device_kind} ({device.platform}); host: {platform.machine()}, {os.cpu_count()} cores")
print(f"JAX {jax.__version__}, Python {platform.python_version()}\n")
for name in sys.argv[1:] or ("peers", "scaling", "first"):
    {"peers": ratios, "scaling": scaling, "first": first_answer}[name].main()
