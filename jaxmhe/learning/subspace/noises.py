"""Splitting the one-step errors into a process noise and a noise for each sensor, as `StateSpaceMHE` needs them.

The split is the one whose spectrum is nearest to the fitted model's. Both spectra are seen through that model's
whitening filter, so an integrator or an unstable pole is no trouble.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import optimize

from jaxmhe.learning.subspace.realisation import Innovations

_FREQUENCIES = 512
_LEAST_SENSOR_SHARE = 0.1  # of an output's one-step error; an estimator can only doubt a sensor that has some noise


class Split(NamedTuple):
    g: Float[np.ndarray, "state noise"]  #: for a process noise of scale 1
    sigmas: Float[np.ndarray, " outputs"]  #: of the sensors


def split(model: Innovations) -> Split:
    order, outputs = model.k.shape
    noises = min(order, outputs)
    root = np.linalg.cholesky(model.scale)
    whitening = np.linalg.inv(root)
    sizes = np.sqrt(np.diag(model.scale))
    circle = np.exp(1j * np.pi * (np.arange(_FREQUENCIES) + 0.5) / _FREQUENCIES)
    of_state = whitening @ model.c @ np.linalg.inv(circle[:, None, None] * np.eye(order) - model.predictor)
    of_sensor = (whitening - of_state @ model.k) * sizes

    # In these units, each direction of the state shows equally in the errors.
    shown, directions = np.linalg.eigh(np.einsum("fis,fit->st", of_state.conj(), of_state).real / _FREQUENCIES)
    units = directions / np.sqrt(np.maximum(shown, 1e-12 * shown.max()))
    of_state = of_state @ units

    def divergence(point: Float[np.ndarray, " parameter"]) -> tuple[float, np.ndarray]:
        """That of white errors from the split's spectrum, and its gradient."""
        factor = np.concatenate([of_state @ point[outputs:].reshape(order, noises), of_sensor * point[:outputs]], 2)
        spectrum = factor @ factor.conj().swapaxes(1, 2)
        inverse = np.linalg.inv(spectrum)
        value = np.linalg.slogdet(spectrum)[1].mean() + np.trace(inverse.mean(0)).real
        slope = 2 * ((inverse - inverse @ inverse) @ factor).conj() / _FREQUENCIES
        by_sensor = (of_sensor * slope[..., noises:]).real.sum((0, 1))
        return value, np.append(by_sensor, np.tensordot(of_state, slope[..., :noises], ((0, 1), (0, 1))).real)

    left, strengths, _ = np.linalg.svd(np.linalg.solve(units, model.k @ root), full_matrices=False)
    start = np.append(np.full(outputs, 0.5), left * np.maximum(strengths, 0.01))
    bounds = [(_LEAST_SENSOR_SHARE, None)] * outputs + [(None, None)] * (order * noises)
    best = optimize.minimize(divergence, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxiter": 300}).x
    return Split(units @ best[outputs:].reshape(order, noises), sizes * best[:outputs])
