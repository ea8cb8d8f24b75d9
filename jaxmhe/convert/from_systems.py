"""ARMAX models from the systems of python-control and SciPy, whose polynomials are in descending powers of z."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import signal

from jaxmhe.arguments.checks import Numbers
from jaxmhe.convert.foreign import ControlSystem, ScipySystem, has_linear_form
from jaxmhe.models.armax import ARMAX
from jaxmhe.models.noise import Gaussian, StudentT


class _Transfer(NamedTuple):
    """One input's transfer function, in ascending powers of q⁻¹."""

    numerator: np.ndarray
    denominator: tuple[float, ...]  # it starts with 1, and is a tuple so that equal ones can be found


def from_control(system: ControlSystem, noise: StudentT | Gaussian, c: Numbers = (1.0,)) -> ARMAX:
    """Convert a python-control system to an ARMAX model.

    Args:
        system: A transfer function or a state-space system, in discrete time and with one output.
        noise: The distribution of the model's noise e.
        c: The noise polynomial C.

    Returns:
        The model whose B/A is the system. If the inputs have unequal denominators, A is their product.
    """
    if not hasattr(system, "isdtime") or not has_linear_form(system):
        raise ValueError(
            f"from_control takes a transfer function or a state-space system, not a {type(system).__name__}."
        )
    if not system.isdtime(strict=True):
        raise ValueError("The system is not in discrete time. Sample it first, with control.c2d(system, dt).")
    if hasattr(system, "A"):
        return _from_state_space(system, noise, c)
    _require_one_output(system.noutputs)
    return _from_transfer_functions(system.num[0], system.den[0], noise, c)


def from_scipy(system: signal.dlti, noise: StudentT | Gaussian, c: Numbers = (1.0,)) -> ARMAX:
    """Convert a `scipy.signal.dlti` to an ARMAX model.

    Args:
        system: A system with one output, in any of SciPy's three forms.
        noise: The distribution of the model's noise e.
        c: The noise polynomial C.

    Returns:
        The model whose B/A is the system.
    """
    if not isinstance(system, signal.dlti):
        raise ValueError("The system is not a discrete-time scipy.signal.dlti. Sample it with system.to_discrete(dt).")
    if isinstance(system, signal.StateSpace):
        return _from_state_space(system, noise, c)
    if isinstance(system, signal.ZerosPolesGain):  # whose to_tf would drop a small gain
        numerator, denominator = signal.zpk2tf(system.zeros, system.poles, system.gain)
    else:
        numerator = system.num  # pyright: ignore[reportAttributeAccessIssue]
        denominator = system.den  # pyright: ignore[reportAttributeAccessIssue]
    numerators = np.atleast_2d(np.asarray(numerator))  # one for each output
    _require_one_output(len(numerators))
    return _from_transfer_functions(numerators, [np.asarray(denominator)], noise, c)


def _from_state_space(system: ControlSystem | ScipySystem, noise: StudentT | Gaussian, c: Numbers) -> ARMAX:
    """Take A as the characteristic polynomial, and B as A times the impulse response, which keeps a delay exact."""
    _require_one_output(len(system.C))
    order = len(system.A)
    a = np.poly(system.A) if order else np.ones(1)

    impulse_response = [system.D[0]]  # D, CB, CAB and so on
    output_row = system.C[0]
    for _ in range(order):
        impulse_response.append(output_row @ system.B)
        output_row = output_row @ system.A

    numerators = [np.convolve(a, response)[: order + 1] for response in np.transpose(impulse_response)]
    return _from_transfer_functions(numerators, [a] * len(numerators), noise, c)


def _from_transfer_functions(
    numerators: Iterable[ArrayLike], denominators: Iterable[ArrayLike], noise: StudentT | Gaussian, c: Numbers
) -> ARMAX:
    """Put the inputs' transfer functions over one denominator, which is A."""
    transfers = [_in_delays(*pair) for pair in zip(numerators, denominators, strict=True)]
    factors = list(dict.fromkeys(transfer.denominator for transfer in transfers))
    a = np.ones(1)
    for factor in factors:
        a = np.convolve(a, factor)

    b = []
    for numerator, denominator in transfers:
        for factor in factors:
            if factor != denominator:
                numerator = np.convolve(numerator, factor)
        b.append(np.trim_zeros(numerator, "b").tolist() or [0.0])
    return ARMAX(a, b[0] if len(b) == 1 else b, c, noise)


def _in_delays(numerator: ArrayLike, denominator: ArrayLike) -> _Transfer:
    """Rewrite a transfer function in z as one in q⁻¹."""
    above: np.ndarray = np.trim_zeros(np.asarray(numerator, float), "f")
    below: np.ndarray = np.trim_zeros(np.asarray(denominator, float), "f")
    delay = len(below) - len(above)
    if delay < 0:
        raise ValueError("The numerator is longer than the denominator, so the output would precede the input.")
    leading = below[0]
    return _Transfer(np.pad(above, (delay, 0)) / leading, tuple(np.trim_zeros(below / leading, "b")))


def _require_one_output(outputs: int) -> None:
    if outputs != 1:
        raise ValueError(
            f"The system has {outputs} outputs, and an ARMAX model has one. Use to_state_space, or take one output."
        )
