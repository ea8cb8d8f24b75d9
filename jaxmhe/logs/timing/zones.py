"""Time zones: their names, and converting between wall times and instants."""

import datetime
import re
from functools import lru_cache
from itertools import chain
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

# Abbreviations mean what they do in these regions. None of them has IST, which three countries use.
_USUAL_REGIONS = (
    "UTC America/Adak America/Anchorage America/Los_Angeles America/Denver America/Chicago America/New_York "
    "America/Halifax America/St_Johns Europe/London Europe/Berlin Europe/Lisbon Europe/Helsinki Europe/Moscow "
    "Africa/Johannesburg Asia/Hong_Kong Asia/Tokyo Asia/Seoul Australia/Perth Australia/Adelaide Australia/Sydney "
    "Pacific/Auckland"
)
_ALIASES = {"Z": "+0", "MEZ": "+1", "MESZ": "+2", "SGT": "+8"}
MAX_OFFSET_HOURS = 14
_OFFSET = re.compile(r"(?:UTC|GMT)? ?(?P<sign>[-+])(?P<hours>\d\d?)(?::?(?P<minutes>[0-5]\d))?")
_REGION = re.compile(r"[A-Z]\w+/[\w/+-]+")
_STAMP_AND_ZONE = re.compile(rf"(?P<stamp>.*?\S)\s+\(?(?P<zone>{_OFFSET.pattern}|Z|[A-Z]{{3,5}}|{_REGION.pattern})\)?")


@lru_cache(maxsize=256)
def parse_zone(name: str, user_zone: datetime.tzinfo | None = None) -> datetime.tzinfo | None:
    """Read an offset, an abbreviation or a region, or give None. The abbreviations of `user_zone` come first."""
    offset = _OFFSET.fullmatch(_ALIASES.get(name, name))
    if offset and int(offset["hours"]) <= MAX_OFFSET_HOURS:
        size = datetime.timedelta(hours=int(offset["hours"]), minutes=int(offset["minutes"] or 0))
        return datetime.timezone(-size if offset["sign"] == "-" else size)
    if name.isalpha() and name[0].isupper() and 3 <= len(name) <= 5:
        for region in filter(None, chain([user_zone], map(_load_region, _USUAL_REGIONS.split()))):
            if name in _abbreviations(region):
                return _abbreviations(region)[name]
    return _load_region(name) if _REGION.fullmatch(name) else None


def parse_user_zone(name: str) -> datetime.tzinfo:
    """Read the zone that --timezone names. There CET means the region, with its summer time."""
    zone = _load_region(name.strip()) or parse_zone(name.strip().upper())
    if zone is None:
        raise ValueError(
            f"--timezone {name!r} is not a zone. Give a name such as Europe/Berlin, or an offset such as +01:00."
        )
    return zone


def split_zone(cell: str) -> tuple[str, str]:
    """Split a cell into its stamp and a last word that could be a zone, which is '' if there is none."""
    match = _STAMP_AND_ZONE.fullmatch(cell)
    if match is None:
        return cell, ""
    return match["stamp"], match["zone"]


@lru_cache(maxsize=256)
def offset_text(offset: datetime.timedelta) -> str:
    """Spell an offset from UTC, such as -03:30."""
    return datetime.time(tzinfo=datetime.timezone(offset)).isoformat()[8:14]


def wall_times(instants: np.ndarray, zone: datetime.tzinfo | None) -> np.ndarray:
    """Convert instants to what the zone's clocks show. Both are nanoseconds since 1970."""
    if zone is None:
        return instants
    dates = pd.DatetimeIndex(instants.astype("datetime64[ns]"), tz="UTC")
    return dates.tz_convert(zone).tz_localize(None).to_numpy().astype(np.int64)


def possible_instants(wall: np.ndarray, zone: datetime.tzinfo | None) -> tuple[np.ndarray, np.ndarray]:
    """Give the earlier and the later instant at which the clocks show each time.

    The two differ only in the hour that comes twice, when daylight saving ends.
    """
    dates = pd.DatetimeIndex(wall.astype("datetime64[ns]"))

    def instants(is_summer: bool) -> np.ndarray:
        local = dates.tz_localize(zone, ambiguous=np.full(len(wall), is_summer), nonexistent="shift_forward")
        return local.to_numpy("datetime64[ns]").astype(np.int64)

    summer = instants(is_summer=True)
    winter = instants(is_summer=False)
    return np.minimum(summer, winter), np.maximum(summer, winter)


def instants_in_sequence(wall: np.ndarray, zone: datetime.tzinfo, previous: np.ndarray) -> np.ndarray:
    """Convert wall times that follow the `previous` instants. In the hour that comes twice, their order decides."""
    earlier, later = possible_instants(wall, zone)
    is_newest_first = 2 * np.count_nonzero(wall[1:] < wall[:-1]) > len(wall)
    if is_newest_first:
        return -_choose_rising(-later, -earlier, -previous)
    return _choose_rising(earlier, later, previous)


def _choose_rising(earlier: np.ndarray, later: np.ndarray, previous: np.ndarray) -> np.ndarray:
    """Take each row's earlier instant, unless time would then run back or stand still."""
    chosen = np.r_[previous, earlier]
    later = np.r_[previous, later]
    ambiguous = np.flatnonzero(chosen != later)
    for index in ambiguous[ambiguous > 0]:
        interval = chosen[index] - chosen[index - 1]
        clock_change = later[index] - chosen[index]
        # An hourly log never runs back. It shows the same time twice.
        is_hourly = index > 1 and chosen[index - 1] - chosen[index - 2] > 0.9 * clock_change
        repeats_hour = (is_hourly and interval < 0.01 * clock_change) or (index == 1 and interval == 0)
        if interval < 0 or repeats_hour:
            chosen[index] = later[index]

    # A log that starts in that hour, and leaves it without turning back, starts in its second pass.
    first_settled = int(np.argmax(chosen == later))
    if first_settled and chosen[first_settled] > later[first_settled - 1]:
        chosen[:first_settled] = later[:first_settled]
    return chosen[len(previous) :]


@lru_cache(maxsize=256)
def _abbreviations(region: datetime.tzinfo) -> dict[str, datetime.tzinfo]:
    """Map a region's abbreviations to their offsets. If one changed its offset, as MSK did, map all to the region."""
    dates = [datetime.datetime(year, month, 1, tzinfo=region) for year in range(1993, 2030) for month in (1, 7)]
    meanings = {(str(date.tzname()), date.utcoffset() or datetime.timedelta()) for date in dates}
    offsets: dict[str, datetime.tzinfo] = {name: datetime.timezone(offset) for name, offset in meanings}
    return offsets if len(offsets) == len(meanings) else dict.fromkeys(offsets, region)


def _load_region(name: str) -> ZoneInfo | None:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        return None
