"""The paper's examples, comparisons and benchmarks. They use the public interface only, and run in float64."""

import jax

jax.config.update("jax_enable_x64", True)
