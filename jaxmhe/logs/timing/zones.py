"""Time zones: their names, and local stamps as instants."""

import datetime
import re
from contextlib import suppress
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

_ABBREVIATIONS = {  # by hours east of Greenwich; IST is left out, as three countries use it
    -10: "HST",
    -9: "AKST HDT",
    -8: "PST AKDT",
    -7: "MST PDT",
    -6: "CST MDT",
    -5: "EST CDT",
    -4: "AST EDT",
    -3.5: "NST",
    -3: "ADT",
    -2.5: "NDT",
    0: "Z UTC GMT WET",
    1: "CET MEZ BST WEST",
    2: "CEST MESZ EET SAST",
    3: "EEST MSK",
    8: "AWST HKT SGT",
    9: "JST KST",
    9.5: "ACST",
    10: "AEST",
    10.5: "ACDT",
    11: "AEDT",
    12: "NZST",
    13: "NZDT",
}
_HOURS = {name: hours for hours, names in _ABBREVIATIONS.items() for name in names.split()}
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([-+])(\d\d?)(?::?([0-5]\d))?")
_REGION = r"[A-Z]\w+/[\w/+-]+"
_SUFFIX = re.compile(rf"(.*?\S)\s+\(?({_OFFSET.pattern}|Z|[A-Z]{{3,5}}|{_REGION})\)?")


@lru_cache(maxsize=256)
def zone_named(name: str, home: datetime.tzinfo | None = None) -> datetime.tzinfo | None:
    """An offset, an abbreviation or a region as a zone, or None. The abbreviations that `home` uses come first."""
    if (offset := _OFFSET.fullmatch(name)) and int(offset[2]) <= 14:
        size = datetime.timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return datetime.timezone(-size if offset[1] == "-" else size)
    for season in (datetime.datetime(2020, month, 1, tzinfo=home) for month in (1, 7)):
        if season.tzname() == name:
            return datetime.timezone(season.utcoffset() or datetime.timedelta())
    if name in _HOURS:
        return datetime.timezone(datetime.timedelta(hours=_HOURS[name]))
    return _region(name) if re.fullmatch(_REGION, name) else None


def chosen_zone(name: str) -> datetime.tzinfo:
    """The zone that --timezone names. There CET means the region, with its summer time."""
    if zone := _region(name.strip()) or zone_named(name.strip().upper()):
        return zone
    raise ValueError(
        f"--timezone {name!r} is not a zone. Give a name such as Europe/Berlin, or an offset such as +01:00."
    )


def split_zone(cell: str) -> tuple[str, str]:
    """A stamp, and the last word after it if that could be a zone."""
    parts = _SUFFIX.fullmatch(cell)
    return (cell, "") if parts is None else (parts[1], parts[2])


@lru_cache(maxsize=256)
def offset_text(zone: datetime.timezone) -> str:
    """Such as +01:00."""
    return datetime.time(tzinfo=zone).isoformat()[8:]


def on_wall(instants: np.ndarray, zone: datetime.tzinfo | None) -> np.ndarray:
    """What the zone's clocks show. Both are nanoseconds since 1970."""
    if zone is None:
        return instants
    dates = pd.DatetimeIndex(instants.astype("datetime64[ns]"), tz="UTC")
    return dates.tz_convert(zone).tz_localize(None).to_numpy().astype(np.int64)


def instants_of(wall: np.ndarray, zone: datetime.tzinfo | None) -> np.ndarray:
    """The first and the last instant at which the clocks show each time, in two rows."""
    dates = pd.DatetimeIndex(wall.astype("datetime64[ns]"))
    both = [dates.tz_localize(zone, np.full(len(wall), summer), "shift_forward") for summer in (True, False)]
    return np.sort([each.to_numpy("datetime64[ns]").astype(np.int64) for each in both], axis=0)


def in_sequence(wall: np.ndarray, zone: datetime.tzinfo, before: np.ndarray) -> np.ndarray:
    """Local stamps as instants, after those `before`. In the hour that comes twice, their order decides."""
    first, last = instants_of(wall, zone)
    if 2 * np.count_nonzero(wall[1:] < wall[:-1]) > len(wall):  # newest first
        return -_rising(-last, -first, -before)
    return _rising(first, last, before)


def _rising(first: np.ndarray, last: np.ndarray, before: np.ndarray) -> np.ndarray:
    ticks, last = np.r_[before, first], np.r_[before, last]
    twice = np.flatnonzero(ticks != last)
    for index in twice[twice > 0]:
        advance, shift = ticks[index] - ticks[index - 1], last[index] - ticks[index]
        is_hourly = index > 1 and ticks[index - 1] - ticks[index - 2] > 0.9 * shift
        if advance < 0 or (advance < 0.01 * shift and is_hourly) or (advance == 0 and index == 1):
            ticks[index] = last[index]
    opening = int(np.argmax(ticks == last))  # a log that starts in that hour and never turns back starts in the second
    if opening and ticks[opening] > last[opening - 1]:
        ticks[:opening] = last[:opening]
    return ticks[len(before) :]


def _region(name: str) -> ZoneInfo | None:
    with suppress(KeyError, ValueError, OSError):
        return ZoneInfo(name)
    return None
