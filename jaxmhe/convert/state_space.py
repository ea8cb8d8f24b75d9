"""State-space models from the systems of python-control and SciPy, and from an ARMAX model."""

import math
import warnings

import numpy as np
from scipy import signal

from jaxmhe.arguments.checks import Numbers
from jaxmhe.convert.foreign import ControlSystem, ScipySystem, has_linear_form
from jaxmhe.models.armax import ARMAX
from jaxmhe.models.noise_lists import GivenNoises
from jaxmhe.models.state_space import StateSpace, as_state_space


def to_state_space(
    system: ARMAX | ControlSystem | ScipySystem,
    process: GivenNoises = None,
    sensor: GivenNoises = None,
    g: Numbers | None = None,
    *,
    dt: float | None = None,
) -> StateSpace:
    """Convert a python-control or SciPy system, or an `ARMAX`, to a `StateSpace`.

    A transfer function gets its library's own choice of states.

    An ARMAX model brings its noise e, which becomes one more state, the last. y is the same process as before. It then
    counts as the true output, and `sensor` is an error on top of it, by default negligible.

    Args:
        system: A linear system, in continuous or discrete time, or an ARMAX model.
        process: The process noise of the sampled model, as `StateSpace` takes it. Not for an ARMAX model.
        sensor: The sensors' noise, as `StateSpace` takes it.
        g: The matrix by which the process noise enters the sampled model. Not for an ARMAX model.
        dt: The time between samples. A continuous system needs it, and is sampled with its inputs held in between.

    Returns:
        The model, in discrete time.
    """
    if isinstance(system, ARMAX):
        if process is not None or g is not None or dt is not None:
            raise ValueError("An ARMAX model has its own process noise and step. Give only sensor=, if anything.")
        if system.season is not None:
            message = "A StateSpace has no season, so it is left out. Take model.season.over(len(y)) off y yourself."
            warnings.warn(message, stacklevel=2)
        return as_state_space(system, sensor)

    realisation = _realise(system)
    a, b, c, d = (np.asarray(matrix, float) for matrix in (realisation.A, realisation.B, realisation.C, realisation.D))

    # Both libraries give a continuous system a dt of 0 or None, and a discrete one True if its step is not known.
    if not system.dt:
        if dt is None:
            raise ValueError("The system is in continuous time. Give dt, the time between samples.")
        return StateSpace.from_continuous(a, b, c, d, dt=dt, process=process, sensor=sensor, g=g)
    if system.dt is True:
        return StateSpace(a, b, c, d, process, sensor, g, dt=dt)
    if dt is not None and not math.isclose(dt, system.dt, rel_tol=1e-6):
        raise ValueError(f"The system is already sampled, every {system.dt:g}, so dt cannot be {dt:g}. Leave dt out.")
    return StateSpace(a, b, c, d, process, sensor, g, dt=system.dt)


def _realise(system: ControlSystem | ScipySystem) -> ControlSystem | ScipySystem:
    """Have a system's own library put it in state-space form."""
    if isinstance(system, signal.ZerosPolesGain):  # whose to_ss would drop the zeros beside a small gain
        a, b, c, d = signal.zpk2ss(system.zeros, system.poles, 1)
        gain = np.asarray(system.gain)
        return signal.StateSpace(a, b, gain * c, gain * d)
    if isinstance(system, signal.lti | signal.dlti):
        return system.to_ss()  # pyright: ignore[reportAttributeAccessIssue]
    packages = {ancestor.__module__.partition(".")[0] for ancestor in type(system).__mro__}
    if "control" not in packages or not has_linear_form(system):
        raise ValueError(
            f"to_state_space takes a linear python-control or SciPy system, or an ARMAX; not a {type(system).__name__}."
        )
    import control  # pyright: ignore[reportMissingImports]

    try:
        return control.ss(system)
    except (NotImplementedError, control.ControlMIMONotImplemented) as error:
        raise ValueError(f"python-control cannot put this system in state-space form ({error}).") from None
