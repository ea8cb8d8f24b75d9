"""A model file as JSON. Nothing here imports JAX, so the command can refuse a bad file at once.

A model is written in the oldest format that can hold it:

1. An ARMAX model, and the columns and the sample time of its log.
2. Adds "log" and "wrap", several time columns, and the other fields of `Source`.
3. Adds state-space models, which have a "kind".
4. Adds their "wrap", and noises of the family "multivariate-t".
5. Adds an ARMAX model's "season", and the time of its sample 0 as the source's "start"; and the source's "level".
6. Adds the "estimator": its method, its tuning and its start.
"""

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from jaxmhe.storage.atomic import PathLike

NEWEST_FORMAT = 6
ESTIMATOR_FORMAT = 6
SEASON_FORMAT = 5
STATE_SPACE_FORMAT = 3
STATE_SPACE_KIND = "state-space"
JOINT_FAMILY = "multivariate-t"
_MAX_BYTES = 10**8

_COMMON_KEYS = {"format", "a", "b", "c", "y_offset", "u_offset", "source"}
_ARMAX_KEYS = _COMMON_KEYS | {"noise"}
_PLACES = ("start", "level")  # of a source
_OUTPUT_FORM_KEYS = {"log", "wrap"}
_STATE_SPACE_KEYS = _COMMON_KEYS | {"kind", "d", "g", "process", "sensor", "dt", "wrap"}

JsonObject = dict[str, Any]


class Source(NamedTuple):
    """How the log that a model was fitted to was read."""

    y: tuple[str, ...] = ()
    u: tuple[str, ...] = ()
    time: tuple[str, ...] = ()
    sample_time: float | None = None
    timezone: str | None = None
    resample: bool = False
    tag: tuple[str, ...] = ()  # a file holds them as one text, with a line for each
    value: str | None = None
    start: float | None = None  # in the unit of `sample_time`; for dates, seconds since 1970
    level: float | None = None  # of an unwrapped angle, if it lay many turns from the offset, as one that drifts does


class OutputForm(NamedTuple):
    """What a model describes, if it is not the measured output itself: its logarithm, or an angle unwrapped."""

    log: bool = False
    wrap: float | tuple[float | None, ...] | None = None  # the angle's period, or one for each output


class Description(NamedTuple):
    """A model file that has the right entries. The values of the model's own are checked when it is built."""

    path: PathLike
    content: JsonObject
    source: Source
    output: OutputForm

    @property
    def is_state_space(self) -> bool:
        return "kind" in self.content

    @property
    def outputs(self) -> int:
        return len(self.content["c"]) if self.is_state_space else 1

    @property
    def inputs(self) -> int:
        b = self.content["b"]
        if self.is_state_space:
            matrix = b or self.content.get("d")
            return len(matrix[0]) if matrix else 0
        if b is None or b == []:
            return 0
        has_row_for_each_input = isinstance(b, list) and isinstance(b[0], list)
        return len(b) if has_row_for_each_input else 1


def read_description(path: PathLike) -> Description:
    """Read a model file, and check its format and its entries."""
    try:
        with Path(path).open("rb") as stream:
            content = json.loads(stream.read(_MAX_BYTES), parse_int=_whole_number)
    except OSError as error:
        raise ValueError(f"Cannot read the model file {path}: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise ValueError(f"The model file {path} is damaged or is not JSON ({error}). Fit or save it again.") from None

    version = content.get("format") if isinstance(content, dict) else None
    if isinstance(version, bool) or not isinstance(version, int | float) or not version >= 1:
        raise ValueError(f'{path} is not a jaxmhe model file: it has no "format" number. Make one with jaxmhe fit.')
    if version > NEWEST_FORMAT:
        raise ValueError(
            f"The model file {path} has format {version}, newer than this jaxmhe's {NEWEST_FORMAT}. Upgrade jaxmhe."
        )

    with as_damaged_model_file(path):
        of_model = dict(content)
        if version >= ESTIMATOR_FORMAT and "estimator" in content:
            _check_estimator(of_model.pop("estimator"))
        if version >= STATE_SPACE_FORMAT and content.keys() & {"kind", "process", "sensor"}:
            _check_state_space_entries(of_model)
            output = OutputForm()  # such a model takes its angles as they are
        else:
            _check_armax_entries(of_model, version)
            output = _read_output_form(content)
        return Description(path, content, _read_source(content.get("source", {})), output)


def context_entries(source: Source | None, output: OutputForm) -> tuple[JsonObject, int]:
    """Give the entries that a file holds beside the model, and the oldest format that has them all."""
    entries = _without_defaults(log=output.log, wrap=output.wrap)
    needs_format_2 = bool(entries)
    if source is not None:
        newer = _without_defaults(
            timezone=source.timezone, resample=source.resample, tag="\n".join(source.tag), value=source.value
        )
        newest = {key: value for key, value in source._asdict().items() if key in _PLACES and value is not None}
        has_several_times = len(source.time) > 1
        entries["source"] = {
            "y": source.y if len(source.y) > 1 else _first_or_none(source.y),
            "u": source.u,
            "time": source.time if has_several_times else _first_or_none(source.time),
            "sample_time": source.sample_time,
            **newer,
        } | newest
        needs_format_2 = needs_format_2 or has_several_times or bool(newer)
        if newest:
            return entries, SEASON_FORMAT
    return entries, 2 if needs_format_2 else 1


@contextmanager
def as_damaged_model_file(path: PathLike) -> Iterator[None]:
    """Report an error in the block as a fault of the file. A KeyError stands for an entry that is missing."""
    try:
        yield
    except (KeyError, TypeError, ValueError) as error:
        cause = f"it has no entry {error}." if isinstance(error, KeyError) else error
        raise ValueError(f"The model file {path} is damaged: {cause} Correct it, or fit it again.") from None


def _whole_number(text: str) -> int | float:
    """One that is too long for an array is read as a float, which may be infinite."""
    return int(text) if len(text) < 19 else float(text)


def _check_estimator(entry: object) -> None:
    if not isinstance(entry, dict) or not isinstance(entry.get("method"), str):
        raise ValueError('"estimator" needs a "method", such as "influence".')
    if not isinstance(entry.get("settled", False), bool):
        raise ValueError('"settled" must be true or false.')


def _without_defaults(**entries: object) -> JsonObject:
    return {key: value for key, value in entries.items() if value}


def _first_or_none(names: tuple[str, ...]) -> str | None:
    return names[0] if names else None


def _check_armax_entries(content: JsonObject, version: float) -> None:
    allowed = _ARMAX_KEYS | _OUTPUT_FORM_KEYS if version >= 2 else _ARMAX_KEYS
    allowed = allowed | {"season"} if version >= SEASON_FORMAT else allowed
    _check_keys(content, allowed, required=("noise", "a", "b", "c"))
    _check_noise("noise", content["noise"], ("t", "gaussian"))


def _check_state_space_entries(content: JsonObject) -> None:
    if content["kind"] != STATE_SPACE_KIND:
        raise ValueError(f'"kind" must be "{STATE_SPACE_KIND}", or be left out for an ARMAX model.')
    _check_keys(content, _STATE_SPACE_KEYS, required=("process", "sensor", "a", "b", "c"))
    for key in ("process", "sensor"):
        noises = content[key] if isinstance(content[key], list) else [content[key]]
        for noise in noises:
            _check_noise(key, noise, ("t", "gaussian", JOINT_FAMILY))
    for key in ("a", "b", "c", "d", "g"):
        matrix = content.get(key)
        if matrix is None and key not in ("a", "c"):
            continue
        if not isinstance(matrix, list) or not matrix or not all(isinstance(row, list) for row in matrix):
            raise ValueError(f'"{key}" must be a list of rows, such as [[1, 0], [0, 1]].')
    periods = content.get("wrap")
    if periods is not None and not (isinstance(periods, list) and len(periods) == len(content["c"])):
        raise ValueError('"wrap" must list a period, or null, for each row of "c".')
    if not all(map(_is_none_or_positive, periods or ())):
        raise ValueError('each entry of "wrap" must be a positive period, or null.')


def _check_keys(content: JsonObject, allowed: set[str], required: tuple[str, ...]) -> None:
    unknown = content.keys() - allowed
    if unknown:
        raise ValueError(f"it has the unknown entry {min(unknown)!r}.")
    for key in required:
        if key not in content:
            raise KeyError(key)


def _check_noise(key: str, noise: object, families: tuple[str, ...]) -> None:
    if not isinstance(noise, dict) or noise["family"] not in families:
        raise ValueError(f'"{key}" needs a "family" of {" or ".join(map(json.dumps, families))}.')


def _read_source(entry: JsonObject) -> Source:
    source = Source(**entry)
    y = _one_or_several(source.y)
    time = _one_or_several(source.time)
    tag = entry.get("tag")
    single_names = [name for name in (source.timezone, tag, source.value) if name is not None]
    if not all(map(_is_list_of_names, (y, source.u, time, single_names))):
        raise ValueError('the columns in "source" must be text.')
    if not _is_none_or_positive(source.sample_time) or not isinstance(source.resample, bool):
        raise ValueError('"sample_time" must be a positive number, and "resample" true or false.')
    for key in _PLACES:
        if not (isinstance(value := entry.get(key, 0), int | float) and abs(value) < 1e300):
            raise ValueError(f'"{key}" must be a number.')
    tags = tag.split("\n") if tag else ()
    return source._replace(y=tuple(y), u=tuple(source.u), time=tuple(time), tag=tuple(tags))


def _read_output_form(content: JsonObject) -> OutputForm:
    log = content.get("log", False)
    wrap = content.get("wrap")
    if not isinstance(log, bool) or not _is_none_or_positive(wrap) or (log and wrap):
        raise ValueError('it may have "log", as true or false, or else "wrap", as a positive period.')
    return OutputForm(log, wrap)


def _one_or_several(names: str | tuple[str, ...] | None) -> tuple[str, ...]:
    """A file gives one column as a text, and none as null."""
    if isinstance(names, str):
        return (names,)
    return names or ()


def _is_list_of_names(names: object) -> bool:
    return isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)


def _is_none_or_positive(value: object) -> bool:
    if value is None:
        return True
    return isinstance(value, int | float) and not isinstance(value, bool) and 0 < value < math.inf
