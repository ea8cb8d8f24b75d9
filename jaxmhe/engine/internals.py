"""The parts of JAX that the fast engines use, and that a new release of JAX may lack."""

import functools
import importlib
import warnings
from contextlib import AbstractContextManager

import jax

_NEEDED = {
    "jax.core": ("eval_jaxpr", "ShapedArray.manual_axis_type", "ShapedArray.update", "ShapedArray.to_tangent_aval"),
    "jax.extend.core": ("Primitive.get_bind_params", "JaxprEqn.replace"),
    "jax.interpreters.ad": (
        "Zero",
        "defjvp",
        "deflinear2",
        "instantiate_zeros",
        "is_undefined_primal",
        "primitive_jvps",
        "primitive_transposes",
    ),
    "jax.interpreters.batching": ("fancy_primitive_batchers",),
    "jax.interpreters.mlir": ("LoweringRuleContext.replace", "lower_fun", "register_lowering"),
    "jax.interpreters.partial_eval": ("dce_jaxpr", "dce_rules"),
    "jax.sharding": ("ManualAxisType",),
}


@functools.cache
def missing() -> str | None:
    """Find the first internal that this JAX lacks. It is None if all are there."""
    for module, names in _NEEDED.items():
        for name in names:
            try:
                functools.reduce(getattr, name.split("."), importlib.import_module(module))
            except (ImportError, AttributeError):
                return f"{module}.{name}"
    return None


@functools.cache
def warn_of_fall_back() -> None:
    """Say, once, why the plain engine is in use."""
    warnings.warn(
        f"JAX {jax.__version__} has no {missing()}, so jaxmhe uses its plain engine. The results are the same, but "
        "large jobs take more time and memory. Upgrade jaxmhe, or set JAXMHE_ENGINE=plain to silence this.",
        RuntimeWarning,
        stacklevel=2,
    )


def eagerly() -> AbstractContextManager:
    """Enter a context in which operations on concrete values give values at once, even inside `jit`."""
    return getattr(jax.core, "eval_context", jax.ensure_compile_time_eval)()  # pyright: ignore[reportAttributeAccessIssue]
