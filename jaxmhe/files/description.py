"""A model file as JSON. Nothing here imports JAX, so the command can refuse a bad file at once."""

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from jaxmhe.atomic import PathLike

FORMAT = 1
_MAX_BYTES = 10**7
_KEYS = {"format", "a", "b", "c", "noise", "y_offset", "u_offset", "source"}


class Source(NamedTuple):
    """The columns and sample time of the log that a model was fitted to."""

    y: str | None = None
    u: tuple[str, ...] = ()
    time: str | None = None
    sample_time: float | None = None


class Description(NamedTuple):
    path: PathLike
    content: dict[str, Any]  #: with the right entries, whose values are still unchecked
    source: Source

    @property
    def inputs(self) -> int:
        b = self.content["b"]
        return 0 if b in (None, []) else len(b) if isinstance(b, list) and isinstance(b[0], list) else 1


def read_description(path: PathLike) -> Description:
    try:
        with Path(path).open("rb") as stream:
            content = json.loads(stream.read(_MAX_BYTES))
    except OSError as error:
        raise ValueError(f"Cannot read the model file {path}: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise ValueError(f"The model file {path} is damaged or is not JSON ({error}). Fit or save it again.") from None
    version = content.get("format") if isinstance(content, dict) else None
    if isinstance(version, bool) or not isinstance(version, int | float) or not version >= 1:
        raise ValueError(f'{path} is not a jaxmhe model file: it has no "format" number. Make one with jaxmhe fit.')
    if version > FORMAT:
        raise ValueError(
            f"The model file {path} has format {version}, newer than this jaxmhe's {FORMAT}. Upgrade jaxmhe."
        )
    with blaming(path):
        if unknown := sorted(content.keys() - _KEYS):
            raise ValueError(f"it has the unknown entry {unknown[0]!r}.")
        if missing := [key for key in ("noise", "a", "b", "c") if key not in content]:
            raise KeyError(missing[0])
        if not isinstance(content["noise"], dict) or content["noise"]["family"] not in ("t", "gaussian"):
            raise ValueError('"noise" needs a "family" of "t" or "gaussian".')
        return Description(path, content, _source(content.get("source", {})))


@contextmanager
def blaming(path: PathLike) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, ValueError) as error:
        cause = f"it has no entry {error}." if isinstance(error, KeyError) else error
        raise ValueError(f"The model file {path} is damaged: {cause} Correct it, or fit it again.") from None


def _source(content: Any) -> Source:
    source = Source(**content)
    names = [name for name in (source.y, source.time) if name is not None]
    if not isinstance(source.u, list | tuple) or not all(isinstance(name, str) for name in (*names, *source.u)):
        raise ValueError('the columns in "source" must be text.')
    if source.sample_time is not None and not 0 < source.sample_time < math.inf:
        raise ValueError('"sample_time" must be a positive number.')
    return source._replace(u=tuple(source.u))
