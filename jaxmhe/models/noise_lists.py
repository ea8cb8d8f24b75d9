"""A state-space model's `process` and `sensor`: one noise for all entries, or a list that covers them in turn."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmhe.arguments import checks
from jaxmhe.engine import linalg
from jaxmhe.models.multivariate import JointNoise, MultivariateT
from jaxmhe.models.noise import Gaussian, Noise, NoiseVector, StudentT

AnyNoise = StudentT | Gaussian | MultivariateT
Noises = AnyNoise | tuple[AnyNoise, ...]
GivenNoises = AnyNoise | Sequence[AnyNoise] | None


def checked_noises(noises: GivenNoises, name: str, count: int, owner: str) -> Noises:
    """Check that there is noise for `count` entries, each of which belongs to an `owner`, such as a state."""
    if isinstance(noises, StudentT | Gaussian):
        return noises
    listed = [noises] if isinstance(noises, MultivariateT) else noises
    if not isinstance(listed, list | tuple) or not all(isinstance(noise, AnyNoise) for noise in listed):
        raise ValueError(
            f"{name} must be StudentT(nu, sigma), Gaussian(sigma) or MultivariateT(nu, scale), or a list of them "
            f"for {count} entries; not {noises!r}."
        )
    covered = sum(map(_size, listed))
    if covered != count:
        raise ValueError(f"{name} lists {covered} noise(s). Give one for all, or one for each {owner}: {count}.")
    if name == "sensor":
        for noise in listed:
            _require_regular(noise)
    return noises if isinstance(noises, MultivariateT) else tuple(listed)


def each(noises: Noises, count: int) -> tuple[AnyNoise, ...]:
    """List the noises of `count` entries. With a count of 1, one that is given for all entries appears once."""
    if isinstance(noises, tuple):
        return noises
    return (noises,) if isinstance(noises, MultivariateT) else (noises,) * count


def side_by_side(noises: Noises, count: int) -> Noise:
    """Make one noise with an array of each parameter."""
    listed = each(noises, count)
    return JointNoise.of(listed) if has_joint(noises) else NoiseVector.of(listed)  # pyright: ignore[reportArgumentType]


def has_joint(noises: Noises) -> bool:
    return any(isinstance(noise, MultivariateT) for noise in each(noises, 1))


def uncorrelated(noise: Noise) -> tuple[Float[Array, "noise noise"] | None, Noise]:
    """Write a process noise as a mixing matrix times one without correlation. None stands for the identity."""
    return noise.decorrelated() if isinstance(noise, JointNoise) else (None, noise)


def mixed(g: Float[Array, "state noise"], mixing: Float[Array, "noise noise"] | None) -> Float[Array, "state noise"]:
    """Give the G of the `uncorrelated` noise."""
    return g if mixing is None else linalg.dot(g, mixing)


def is_gaussian(noise: AnyNoise) -> bool:
    """Tell whether a noise is known to have no heavy tail."""
    if isinstance(noise, MultivariateT):
        return not checks.is_traced(noise.nu) and bool(np.isinf(noise.nu))
    return isinstance(noise, Gaussian)


def described(noises: Noises) -> str:
    return ", ".join(map(_described, each(noises, 1)))


def _described(noise: AnyNoise) -> str:
    if isinstance(noise, MultivariateT):
        sigmas = ", ".join(f"{sigma:.4g}" for sigma in np.sqrt(np.diag(noise.scale)))
        return f"joint t(ν = {float(noise.nu):.4g}, σ = [{sigmas}])"
    sigma = f"σ = {float(noise.sigma):.4g}"
    return f"t(ν = {float(noise.nu):.4g}, {sigma})" if isinstance(noise, StudentT) else f"N({sigma})"


def _size(noise: AnyNoise) -> int:
    return noise.size if isinstance(noise, MultivariateT) else 1


def _require_regular(noise: AnyNoise) -> None:
    if not isinstance(noise, MultivariateT) or checks.is_traced(noise):
        return
    scale = np.asarray(noise.scale, float)
    sigma = np.sqrt(np.diag(scale))
    least = 10 * noise.size * jnp.finfo(noise.scale.dtype).eps
    if not sigma.all() or np.linalg.eigvalsh(scale / np.outer(sigma, sigma))[0] < least:
        raise ValueError(
            "The scale of sensor is singular, so some combination of the readings would have no noise at all. Add a "
            "little to its diagonal."
        )
