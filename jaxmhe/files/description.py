"""A model file as JSON. Nothing here imports JAX, so the command can refuse a bad file at once."""

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from jaxmhe.atomic import PathLike

FORMAT = 2  # the newest; a model is written in the oldest that can hold it
_MAX_BYTES = 10**7
_KEYS = {"format", "a", "b", "c", "noise", "y_offset", "u_offset", "source"}
_LATER_KEYS = {"log", "wrap"}


class Source(NamedTuple):
    """How the log that a model was fitted to was read. Format 1 has the first four, with one column of time."""

    y: str | None = None
    u: tuple[str, ...] = ()
    time: tuple[str, ...] = ()
    sample_time: float | None = None
    timezone: str | None = None
    resample: bool = False
    tag: str | None = None
    value: str | None = None


class Output(NamedTuple):
    """What a model describes, if it is not the measured output itself: its logarithm, or an angle unwrapped."""

    log: bool = False
    wrap: float | None = None


def entries(source: Source | None, output: Output) -> dict[str, Any]:
    """The format number, and what a file holds beside the model."""
    found = {key: value for key, value in output._asdict().items() if value}
    if source is None:
        return {"format": 2 if found else 1} | found
    later = {key: value for key, value in list(source._asdict().items())[4:] if value}
    time = source.time if len(source.time) > 1 else next(iter(source.time), None)
    first = {"y": source.y, "u": source.u, "time": time, "sample_time": source.sample_time}
    return {"format": 2 if found or later or len(source.time) > 1 else 1} | found | {"source": first | later}


class Description(NamedTuple):
    path: PathLike
    content: dict[str, Any]  #: with the right entries, whose values are still unchecked
    source: Source
    output: Output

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
        if unknown := sorted(content.keys() - _KEYS - (_LATER_KEYS if version >= 2 else set())):
            raise ValueError(f"it has the unknown entry {unknown[0]!r}.")
        if missing := [key for key in ("noise", "a", "b", "c") if key not in content]:
            raise KeyError(missing[0])
        if not isinstance(content["noise"], dict) or content["noise"]["family"] not in ("t", "gaussian"):
            raise ValueError('"noise" needs a "family" of "t" or "gaussian".')
        return Description(path, content, _source(content.get("source", {})), _output(content))


@contextmanager
def blaming(path: PathLike) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, ValueError) as error:
        cause = f"it has no entry {error}." if isinstance(error, KeyError) else error
        raise ValueError(f"The model file {path} is damaged: {cause} Correct it, or fit it again.") from None


def _source(content: Any) -> Source:
    source = Source(**content)
    time = [source.time] if isinstance(source.time, str) else source.time or ()
    names = [name for name in (source.y, source.timezone, source.tag, source.value) if name is not None]
    are_lists = isinstance(source.u, list | tuple) and isinstance(time, list | tuple)
    if not are_lists or not all(isinstance(name, str) for name in (*names, *source.u, *time)):
        raise ValueError('the columns in "source" must be text.')
    if not _is_positive(source.sample_time) or not isinstance(source.resample, bool):
        raise ValueError('"sample_time" must be a positive number, and "resample" true or false.')
    return source._replace(u=tuple(source.u), time=tuple(time))


def _output(content: dict[str, Any]) -> Output:
    output = Output(content.get("log", False), content.get("wrap"))
    if not isinstance(output.log, bool) or not _is_positive(output.wrap) or (output.log and output.wrap):
        raise ValueError('it may have "log", as true or false, or else "wrap", as a positive period.')
    return output


def _is_positive(value: Any) -> bool:
    return value is None or (type(value) in (int, float) and 0 < value < math.inf)
