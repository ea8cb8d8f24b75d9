"""Fitting a model, or only its noise, by maximum likelihood."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxmhe import checks
from jaxmhe.checks import Numbers
from jaxmhe.learning import faults, orders
from jaxmhe.learning.maximum_likelihood import fit_model, fit_model_noise
from jaxmhe.learning.orders import PerInput
from jaxmhe.learning.records import Records, gather, require_variation, without_stuck_runs
from jaxmhe.learning.result import Fit
from jaxmhe.models.armax import ARMAX, require_model

Family = Literal["t", "gaussian"]


def fit(
    y: Numbers,
    u: Numbers | None = None,
    *,
    na: int | None = None,
    nb: PerInput = None,
    nc: int | None = None,
    delay: PerInput | Literal["auto"] = None,
    noise: Family = "t",
    spikes: bool = False,
) -> Fit:
    """Fit A, B, C, the operating point and the noise. NaN in `y` is a gap; lists of series are several records.

    `na` and `nc` count the coefficients after the leading 1, and `nb` those after the delay, for all inputs or for
    each. Orders left out are chosen by BIC. So is the delay, unless `nb` is given: then it is 1, or pass "auto".
    `spikes=True` finds sensor spikes with the fault-tolerant filter and fits without them.

    With the orders given and no `spikes`, it runs under `jax.jit` and `jax.vmap`.
    """
    gaussian = _is_gaussian(noise)

    def run(records: Records, gaps: bool | None) -> Fit:
        if not spikes:
            chosen = orders.choose(records, na, nb, nc, delay, gaussian)
            return dataclasses.replace(fit_model(records, chosen, gaussian, gaps), orders=chosen)
        if checks.is_traced(records):
            raise ValueError("spikes=True cannot run under jit or vmap. Mark the spikes as gaps beforehand.")
        marked = faults.obvious_spikes(records)
        chosen = orders.choose(_hiding(records, marked), na, nb, nc, delay, gaussian)
        found = fit_model(_hiding(records, marked), chosen, gaussian, True)
        for _ in range(2):
            marked = faults.probable_spikes(found.model, records)
            found = fit_model(_hiding(records, marked), chosen, gaussian, True)
        return dataclasses.replace(found, orders=chosen, remarks=(f"{marked.sum()} sensor spikes were left out.",))

    return _fit(run, y, u, None)


def fit_noise(model: ARMAX, y: Numbers, u: Numbers | None = None, *, noise: Family = "t") -> Fit:
    """Fit ν and σ to the one-step errors of `model`, whose own noise plays no part. The data is as for `fit`."""
    gaussian = _is_gaussian(noise)

    def run(records: Records, gaps: bool | None) -> Fit:
        samples = records.y.shape[1] if checks.is_traced(records) else int(records.seen.sum(1).max())
        if samples < model.order + 5:
            raise ValueError(f"There are too few rows: {samples}, where this model needs at least {model.order + 5}.")
        return fit_model_noise(model, records, gaussian, gaps)

    return _fit(run, y, u, require_model(model))


def _fit(run: Callable[[Records, bool | None], Fit], y: Numbers, u: Numbers | None, model: ARMAX | None) -> Fit:
    """Concrete data is checked, and fitted in float64 whatever JAX's setting."""
    traced = checks.is_traced(y, u, model)
    with contextlib.nullcontext() if traced else jax.enable_x64(True):
        records, gaps = gather(y, u, None if model is None else model.inputs)
        if traced or checks.is_traced(records):
            return run(records, gaps)
        require_variation(records, inputs_too=model is None)
        records, stuck = without_stuck_runs(records)
        found = jax.tree.map(np.asarray, run(records, gaps or stuck > 0))
    if stuck:
        remark = (
            f"The sensor was stuck for {stuck} samples. They were taken as gaps, since they would drive σ down to the "
            "data's resolution."
        )
        found = dataclasses.replace(found, remarks=(*found.remarks, remark))
        warnings.warn(remark, RuntimeWarning, stacklevel=3)
    for problem in found.problems():
        warnings.warn(problem, RuntimeWarning, stacklevel=3)
    return jax.tree.map(jnp.asarray, found)


def _hiding(records: Records, marked: np.ndarray) -> Records:
    return records._replace(y=jnp.where(marked, jnp.nan, records.y))


def _is_gaussian(noise: str) -> bool:
    if noise not in ("t", "gaussian"):
        raise ValueError(f'noise must be "t" or "gaussian", not {noise!r}.')
    return noise == "gaussian"
