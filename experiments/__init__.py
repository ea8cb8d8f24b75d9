"""The paper's examples, comparisons and benchmarks. They run in float64."""

import jax

jax.config.update("jax_enable_x64", True)
