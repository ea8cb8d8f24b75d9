"""Models as the systems of python-control and SciPy, which have no noise and no operating point.

Both libraries write polynomials in descending powers of z, so there the delay is the difference in length between
denominator and numerator.
"""

from typing import Literal

import numpy as np
from scipy import signal

from jaxmhe.convert.foreign import ControlSystem, ScipySystem
from jaxmhe.models.armax import ARMAX, b_rows
from jaxmhe.models.protocol import require_model
from jaxmhe.models.state_space import StateSpace

_SCIPY_ZERO = 1e-14  # a transfer function there loses leading coefficients up to this size


def to_control(
    model: ARMAX | StateSpace, dt: float | bool = True, *, part: Literal["input", "noise"] = "input"
) -> ControlSystem:
    """Convert a model to a python-control system in discrete time.

    Args:
        model: An `ARMAX` or a `StateSpace`.
        dt: The system's sample time. With True it is a state-space model's own `dt`, or else left unknown.
        part: What drives the system. "input" gives B/A, or the response to u. "noise" gives C/A, or that to w.

    Returns:
        For an ARMAX model, a `control.TransferFunction` with one input for each of the model's. For a state-space
            model, a `control.StateSpace`.
    """
    import control  # pyright: ignore[reportMissingImports]

    _check_part(model, part)
    dt = _sample_time(model, dt)
    if isinstance(model, StateSpace):
        return control.ss(*_matrices(model, part), dt)
    numerators, denominator = _in_powers_of_z(model, part)
    denominators = [denominator] * len(numerators)
    return control.tf([numerators], [denominators], dt)


def to_scipy(
    model: ARMAX | StateSpace, dt: float | bool = True, *, part: Literal["input", "noise"] = "input"
) -> ScipySystem:
    """Convert a model to a `scipy.signal.dlti`.

    Args:
        model: An `ARMAX` or a `StateSpace`.
        dt: The system's sample time. With True it is a state-space model's own `dt`, or else left unknown.
        part: What drives the system. "input" gives B/A, or the response to u. "noise" gives C/A, or that to w.

    Returns:
        A transfer function for an ARMAX model, unless it has several inputs, or B starts so small that SciPy would
            drop that term. Those, and a state-space model, come in state-space form.
    """
    _check_part(model, part)
    dt = _sample_time(model, dt)
    if isinstance(model, StateSpace):
        return signal.dlti(*_matrices(model, part), dt=dt)
    numerators, denominator = _in_powers_of_z(model, part)
    would_lose_term = 0 < abs(numerators[0][0]) <= _SCIPY_ZERO
    if len(numerators) == 1 and not would_lose_term:
        return signal.dlti(numerators[0], denominator, dt=dt)

    a = np.asarray(model.transition)
    b = np.asarray(model.input_gain)
    c = np.eye(1, model.order)  # the output is the first state
    d = np.asarray(model.feedthrough)[None]
    return signal.dlti(a, b, c, d, dt=dt)


def _check_part(model: ARMAX | StateSpace, part: str) -> None:
    if not require_model(model).equations.is_linear:
        raise ValueError("Only a linear model can be converted, and this is a NonlinearStateSpace.")
    if part not in ("input", "noise"):
        raise ValueError(f'part must be "input" or "noise", not {part!r}.')
    if part == "input" and not model.inputs:
        raise ValueError('The model has no input. Pass part="noise" for its response to the noise.')


def _sample_time(model: ARMAX | StateSpace, dt: float | bool) -> float | bool:
    """Check `dt`, and give it as the plain number that python-control needs."""
    is_number = np.ndim(dt) == 0 and np.asarray(dt).dtype.kind in "biuf"
    if not is_number or not 0 < dt < np.inf:  # both libraries would take 0 or None for continuous time
        raise ValueError(f"dt must be a positive sample time, or True if that is unknown, not {dt!r}.")
    step = np.asarray(dt)
    if step.dtype == bool:
        if not isinstance(model, StateSpace) or model.dt is None:
            return True
        step = np.asarray(model.dt)
    return float(str(step))  # by way of its digits, a float32 of 0.1 stays 0.1


def _matrices(model: StateSpace, part: str) -> list[np.ndarray]:
    """The matrices A, B, C and D of the response to the inputs, or to the process noise."""
    if part == "input":
        matrices = (model.a, model.b, model.c, model.d)
    else:
        no_feedthrough = np.zeros((model.outputs, model.g.shape[1]))
        matrices = (model.a, model.g, model.c, no_feedthrough)
    return [np.asarray(matrix, float) for matrix in matrices]


def _in_powers_of_z(model: ARMAX, part: str) -> tuple[list[np.ndarray], np.ndarray]:
    """Give a numerator for each input, and their denominator, in descending powers of z.

    Polynomials in q⁻¹ become so once they are padded to one length.
    """
    rows = np.atleast_2d(model.c if part == "noise" else b_rows(model)).astype(float)
    length = max(len(model.a), *(len(np.trim_zeros(row, "b")) for row in rows))
    numerators = []
    for row in rows:
        padded = _with_length(row, length)
        numerators.append(np.trim_zeros(padded, "f") if padded.any() else padded[:1])
    return numerators, _with_length(np.asarray(model.a, float), length)


def _with_length(coefficients: np.ndarray, length: int) -> np.ndarray:
    """Add zeros at the end, or drop them there."""
    return np.pad(coefficients, (0, length))[:length]
