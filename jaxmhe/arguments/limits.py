"""The sizes that jaxmhe accepts. Nothing here imports JAX, so the command can refuse a bad flag at once."""

import operator

MAX_ORDER = 500
MAX_HORIZON = 2000
MAX_FORECAST = 100_000
MAX_RUNS = 2**31  # of a study
MAX_STEPS = 10**6  # of a study
MAX_CELLS = 10_000  # of a grid
MAX_PROGRAMS = 100  # that a grid compiles
MAX_COEFFICIENTS = 30  # of each polynomial in a fit
MAX_DELAY = 400
MAX_FITTED_ORDER = 60  # of a state-space model
MAX_SEASON = 10**6  # samples, after which all periods repeat


def count(value: object, name: str, least: int = 1, most: int | None = None) -> int:
    """Check a whole number against a range. Counts fix array shapes, so they cannot be traced."""
    try:
        number = None if isinstance(value, bool) else operator.index(value)  # pyright: ignore[reportArgumentType]
    except TypeError:
        number = None
    if number is None or number < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and number > most:
        raise ValueError(f"{name} is {number:,}, and the limit is {most:,}; choose a smaller one.")
    return number
