"""The first state from which a model's free run follows a record best. A spike has no say in it."""

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxmhe.arguments.checks import Numbers
from jaxmhe.engine import trees
from jaxmhe.models import angles
from jaxmhe.models.protocol import Model
from jaxmhe.models.response import LinearSystem

_MAX_SAMPLES = 5000  # later ones add little to what is known of the start
_MAX_STEPS = 50
_OUTLIER = 6.0  # in median errors
_FIRST_STRETCH = 10  # samples

State = Float[np.ndarray, " state"]


def free_run(model: Model, u: Float[np.ndarray, "time inputs"], x0: State) -> Float[np.ndarray, "time *outputs"]:
    return np.asarray(_free_run(model, u, x0))


def differences(model: Model, y: Numbers, predicted: Numbers) -> Float[np.ndarray, "time *outputs"]:
    """An angle's goes the short way round."""
    return np.asarray(angles.shortest(y - predicted, model.equations.wrap))


def estimate(
    model: Model, y: Float[np.ndarray, "time *outputs"], u: Float[np.ndarray, "time inputs"], guess: State
) -> tuple[State, Float[np.ndarray, "state state"]]:
    """Give the state, and a rough covariance of it. A nonlinear model first fits the start alone, to get near."""
    end = int(np.isfinite(y.reshape(len(y), -1)).any(1).argmax())
    stretches = [end + _MAX_SAMPLES] if model.equations.is_linear else [end + _FIRST_STRETCH, end + _MAX_SAMPLES]
    y = y[: stretches[-1]]
    u = u[: stretches[-1]]
    slopes = _linear_slopes(model, len(y)) if model.equations.is_linear else None
    if slopes is None and not np.isfinite(_slopes(model, u, guess)[:_FIRST_STRETCH]).all():
        raise ValueError(
            f"The model's slopes are not finite near the first state {guess.tolist()}, so that cannot be improved. "
            "Give an x0 nearer to the true one."
        )
    covariance = np.zeros((model.order, model.order))
    for length in stretches:
        hidden = np.arange(len(y)) >= length
        guess, covariance = _descend(model, np.where(hidden, np.nan, y.T).T, u, guess, slopes)
    return guess, covariance


def _descend(
    model: Model, y: np.ndarray, u: np.ndarray, x0: State, fixed_slopes: np.ndarray | None
) -> tuple[State, np.ndarray]:
    """Take Gauss–Newton steps, each halved until it gains. Each output counts by its own spread, as in the fit."""
    observed = np.isfinite(y).reshape(len(y), -1)
    spread = np.ma.filled(np.ma.masked_invalid(y.reshape(observed.shape)).std(0), 0)
    spread = np.where(spread > 0, spread, 1)

    def errors_at(x0: State) -> np.ndarray:
        errors = differences(model, y, free_run(model, u, x0)).reshape(observed.shape) / spread
        return np.nan_to_num(errors[observed], nan=1e100).clip(-1e100, 1e100)

    errors = errors_at(x0)
    inverse = np.zeros((len(x0), len(errors)))
    for count in range(_MAX_STEPS):
        slopes = np.asarray(_slopes(model, u, x0)) if fixed_slopes is None else fixed_slopes
        slopes = np.nan_to_num((slopes.reshape(*observed.shape, -1) / spread[:, None])[observed]).clip(-1e100, 1e100)
        # A wrong start makes outliers of all the first samples, so the first step trusts every one.
        limit = _OUTLIER * np.median(np.abs(errors)) + 1e-12 if count else np.inf
        roots = np.sqrt(np.minimum(1, limit / (np.abs(errors) + 1e-300)))
        units = np.linalg.norm(slopes, axis=0) + 1e-300
        inverse = np.linalg.pinv(slopes * roots[:, None] / units, rtol=1e-7) / units[:, None]
        step = inverse @ (errors * roots)

        cost = ((errors * roots) ** 2).sum()
        for share in 0.5 ** np.arange(12):
            trial = errors_at(x0 + share * step)
            if ((trial * roots) ** 2).sum() < (1 - 1e-7) * cost:
                x0 = x0 + share * step
                errors = trial
                break
        else:
            if count:
                break
    covariance = inverse @ inverse.T * min(np.mean(errors**2), 1.0)
    return x0, (covariance + covariance.T) / 2


def _linear_slopes(model: Model, steps: int) -> Float[np.ndarray, "time outputs state"]:
    a, _, c, _ = LinearSystem.of(model)
    rows = [c]
    for _ in range(steps - 1):
        rows.append(rows[-1] @ a)
    return np.array(rows)


@trees.compiled
def _free_run(model: Model, u: Float[Array, "time inputs"], x0: Array) -> Float[Array, "time *outputs"]:
    equations = model.equations
    return jax.lax.scan(lambda x, u: (equations.without_noise(x, u), equations.measurement(x, u)), x0, u)[1]


@trees.compiled
def _slopes(model: Model, u: Float[Array, "time inputs"], x0: Array) -> Float[Array, "time *outputs state"]:
    return jax.jacfwd(lambda x0: _free_run(model, u, x0))(x0)
