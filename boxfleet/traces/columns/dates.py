"""One date and time, in any common spelling, as seconds since 1970."""

import datetime
import functools
import math
import re
import unicodedata
from typing import NamedTuple

_EPOCH = datetime.datetime(1970, 1, 1)
_ANOTHER_DAY = datetime.datetime(1972, 3, 2)  # shares neither year, month nor day with the epoch
_LONGEST_DATE = 80
# Hours from UTC, for the names that mean one thing.
_ZONES = {"UTC": 0, "GMT": 0, "Z": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3}
_ZONES |= {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_ZONES |= {"JST": 9, "KST": 9}
_CLOCK = re.compile(r"(?:^|[\sTt:_])(\d\d?):([0-5]\d)(?::((?:[0-5]\d|60)(?:[.,]\d+)?))?(?![\d:])")
_NUMERIC_DATE = re.compile(
    r"(?<![\w.:/-])(\d\d?|\d{4})([-/.年 ]) ?(\d\d?)[-/.月 ] ?(\d\d?|\d{4})日?(?![\w:/-])"
)
# A zone's name beside its offset. dateutil would read GMT+0100 as POSIX does, west of Greenwich.
_NEEDLESS_ZONE = re.compile(r"(?:GMT|UTC)(?=[-+]\d)|\(.*\)$|(?<=[-+]\d{4}) [A-Z]{3,4}$")


class Moment(NamedTuple):
    """Two readings that differ only for dates like 01/02/2024. An impossible one is NaN."""

    day_first: float
    month_first: float


def parse_iso(text: str) -> float:
    return _seconds(datetime.datetime.fromisoformat(text))


def _seconds(moment: datetime.datetime) -> float:
    return moment.timestamp() if moment.tzinfo else (moment - _EPOCH).total_seconds()


def parse_moment(text: str, order: str | None = None) -> Moment:
    """A time without a zone is taken as UTC, and one without a date as a time of 1 January 1970."""
    if len(text) > _LONGEST_DATE:
        return Moment(math.nan, math.nan)
    text = unicodedata.normalize("NFKC", text).strip(" \t[]'")
    try:
        return Moment(seconds := parse_iso(text), seconds)
    except (ValueError, OverflowError):
        seconds = 0.0
    if clock := _CLOCK.search(text):  # dateutil is slow, so it is asked once for each hour of a log
        seconds = int(clock[2]) * 60 + float((clock[3] or "0").replace(",", "."))
        text = f"{text[: clock.start()]} {clock[1]}:00{text[clock.end() :]}"
    hour = _parse_hour(text, order)
    return Moment(hour.day_first + seconds, hour.month_first + seconds)


@functools.lru_cache(maxsize=4096)
def _parse_hour(text: str, order: str | None) -> Moment:
    text = _NEEDLESS_ZONE.sub("", text.upper())
    if not (date := _NUMERIC_DATE.search(text)):
        return Moment(seconds := _parse(text, year_first=order == "ymd"), seconds)

    def read(year: str, month: str, day: str) -> float:
        century = {2: "19" if int(year) >= 70 else "20", 4: ""}.get(len(year))
        if century is None or len(day) > 2 or int(month) > 12:
            return math.nan
        return _parse(f"{century}{year}-{month}-{day} {text[: date.start()]} {text[date.end() :]}")

    first, between, second, third = date.groups()
    if len(first) == 4 or order == "ymd":
        return Moment(seconds := read(first, second, third), seconds)
    day_first, month_first = read(third, second, first), read(third, first, second)
    if order == "mdy":
        return Moment(month_first, month_first)
    # No country that writes dates with points puts the month first.
    return Moment(day_first, day_first if order == "dmy" or between == "." else month_first)


def _parse(text: str, *, year_first: bool = False) -> float:
    """dateutil fills in what a text leaves out. Two defaults show whether it had to."""
    if not re.search(r"\d", text):
        return math.nan
    from dateutil import parser

    try:
        one, other = (
            parser.parse(text, default=default, yearfirst=year_first, tzinfos=_offset)
            for default in (_EPOCH, _ANOTHER_DAY)
        )
        only_a_clock = ":" in text and (one.date(), other.date()) == (_EPOCH.date(), _ANOTHER_DAY.date())
        return _seconds(one) if one == other or only_a_clock else math.nan
    except (ValueError, ArithmeticError, LookupError, TypeError):
        return math.nan


def _offset(zone: str | None, written_s: int | None) -> int:
    return written_s if written_s is not None else _ZONES[zone or "UTC"] * 3600
