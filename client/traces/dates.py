"""One date and time, in any common spelling, as seconds since 1970."""

import datetime
import functools
import math
import re
import unicodedata
from typing import NamedTuple

_EPOCH = datetime.datetime(1970, 1, 1)
_LONGEST_DATE = 80
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {
    name[:length]: number for number, name in enumerate(_MONTH_NAMES.split(), start=1) for length in (3, 4, 9)
}
# Hours from UTC, for the names that mean one thing.
_ZONES = {
    "": 0,
    "z": 0,
    "utc": 0,
    "gmt": 0,
    "wet": 0,
    "west": 1,
    "bst": 1,
    "cet": 1,
    "cest": 2,
    "eet": 2,
    "eest": 3,
    "est": -5,
    "edt": -4,
    "cst": -6,
    "cdt": -5,
    "mst": -7,
    "mdt": -6,
    "pst": -8,
    "pdt": -7,
    "jst": 9,
    "kst": 9,
}
_CLOCK = re.compile(
    r"(?:^|[\st:_])(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?(?![\d:])\s*(?:([ap])\.?m\b\.?)?"
    r"\s*([a-z]{1,4}\b)?\s*(?:([-+])(\d\d?):?(\d\d)?(?!\d))?(?:\s*(?:\(.*\)|[a-z]{3,4}$))?"
)
_LOG_DATE = re.compile(r"^(\d\d?/[a-z]{3}/\d{4}):")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\b")


class Moment(NamedTuple):
    """Two readings that differ only for dates like 01/02/2024. An impossible one is NaN."""

    day_first: float
    month_first: float


_UNREADABLE = Moment(math.nan, math.nan)


def parse_iso(text: str) -> float:
    moment = datetime.datetime.fromisoformat(text)
    return moment.timestamp() if moment.tzinfo else (moment - _EPOCH).total_seconds()


def parse_moment(text: str, order: str | None = None) -> Moment:
    """A time without a zone is taken as UTC, and one without a date as a time of 1 January 1970."""
    if len(text) > _LONGEST_DATE:
        return _UNREADABLE
    text = unicodedata.normalize("NFKC", text).strip(" \t[]'")
    try:
        return Moment(seconds := parse_iso(text), seconds)
    except (ValueError, OverflowError):
        text = _LOG_DATE.sub(r"\1 ", text.lower())
    seconds = 0.0
    if clock := _CLOCK.search(text):
        seconds = _clock_seconds(clock)
        text = f"{text[: clock.start()]} {text[clock.end() :]}".strip()
        if not text:
            return Moment(seconds, seconds)
    day = _parse_day(text, order)
    return Moment(day.day_first + seconds, day.month_first + seconds)


def _clock_seconds(clock: re.Match[str]) -> float:
    hours, minutes, seconds = int(clock[1]), int(clock[2]), float((clock[3] or "0").replace(",", "."))
    if hours > (12 if clock[4] else 24) or minutes > 59 or seconds >= 61:
        return math.nan
    if clock[4]:
        hours = hours % 12 + 12 * (clock[4] == "p")
    offset = _ZONES.get(clock[5] or "", math.nan) * 60
    if clock[6]:
        offset = (int(clock[7]) * 60 + int(clock[8] or 0)) * (-1 if clock[6] == "-" else 1)
    return (hours * 60 + minutes - offset) * 60 + seconds


@functools.lru_cache(maxsize=4096)
def _parse_day(text: str, order: str | None) -> Moment:
    text = re.sub(r"(?<=\d)(?:st|nd|rd|th)\b|\b(?:at|of)\b|[年月日]", " ", _WEEKDAY.sub("", text))
    words = re.findall(r"\d+|[^\W\d]+", text)
    if len(words) != 3:
        return _UNREADABLE
    if named := [word for word in words if word in _MONTHS]:
        words.remove(named[0])
        day, year = words[::-1] if len(words[0]) == 4 or order == "ymd" else words
        return Moment(midnight := _midnight(year, str(_MONTHS[named[0]]), day), midnight)
    if len(words[0]) == 4 or order == "ymd":
        return Moment(midnight := _midnight(*words), midnight)
    day_first, month_first = _midnight(*words[::-1]), _midnight(words[2], words[0], words[1])
    if order == "mdy":
        return Moment(month_first, month_first)
    # No country that writes dates with points puts the month first.
    return Moment(day_first, day_first if order == "dmy" or "." in text else month_first)


def _midnight(year: str, month: str, day: str) -> float:
    try:
        century = {4: 0, 2: 1900 if int(year) >= 70 else 2000}[len(year)]
        return (datetime.datetime(century + int(year), int(month), int(day)) - _EPOCH).total_seconds()
    except (KeyError, ValueError, OverflowError):
        return math.nan
