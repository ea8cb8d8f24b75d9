"""A season: what the hour, the weekday or the month adds to an output.

It is no state. It is taken off the measurements and put back on the results, so no algorithm needs to know of it.
"""

import math
from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxmhe.arguments import checks, limits
from jaxmhe.arguments.checks import Numbers
from jaxmhe.engine import host


class Season(eqx.Module):
    """Profiles that repeat, and add to the output of an `ARMAX` model.

    Args:
        profiles: A list with one profile for each period, such as a day's and a week's. Each has a value for each
            sample of its period, from sample 0.
    """

    profiles: tuple[Float[Array, " period"], ...]

    def __init__(self, profiles: Sequence[Numbers]) -> None:
        listed = [checks.finite(profile, "A profile") for profile in profiles]
        if not listed or any(profile.ndim != 1 or len(profile) < 2 for profile in listed):
            raise ValueError("A season needs a list of profiles, each of two or more values: Season([[1, 0, -1]]).")
        self.profiles = tuple(map(checks.floats, listed))
        limits.count(self.length, "The number of samples after which all periods repeat", 2, limits.MAX_SEASON)

    @property
    def periods(self) -> tuple[int, ...]:
        """The length of each profile."""
        return tuple(profile.shape[-1] for profile in self.profiles)

    @property
    def length(self) -> int:
        """The number of samples after which all periods repeat."""
        return math.lcm(*self.periods)

    def at(self, samples: Numbers) -> Float[Array, "..."]:
        """Find what the season adds.

        Args:
            samples: The numbers of some samples, from 0.

        Returns:
            A value for each.
        """
        xp = host.namespace(self, samples)
        samples = xp.asarray(samples).astype(np.int32)
        return sum(xp.asarray(profile)[samples % len(profile)] for profile in self.profiles)  # pyright: ignore[reportReturnType]

    def over(self, samples: int, first: Numbers = 0) -> Float[Array, " samples"]:
        """Find what the season adds to a stretch.

        Args:
            samples: The stretch's length.
            first: The number of its first sample.

        Returns:
            A value for each sample.
        """
        return self.at(host.namespace(first).asarray(first).astype(np.int32) + np.arange(samples, dtype=np.int32))
