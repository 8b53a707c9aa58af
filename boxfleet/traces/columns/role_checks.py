"""Checks a guess of a column's role against the first rows. A column that a flag names is never checked."""

import itertools
import re
import statistics
from collections.abc import Callable, Sequence

from boxfleet.traces.columns.numbers import BLANKS, Numbers
from boxfleet.traces.columns.times import EPOCH_FROM_S, is_date

_NOT_TITLES = {
    "addresses": r"(\d{1,3}\.){3}(\d{1,3}|x+)(:\d+)?|(?=.*::|(.*:){7})\[?[\da-f:.]+(\]:\d+)?",
    "month names": "jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|"
    "oct(ober)?|nov(ember)?|dec(ember)?",
    "times or durations": r"\d+\.\d*[1-9]\d*|[\d.]+ ?(ms|s|sec|min)|\d\d?:\d\d(:\d\d)?([.,]\d+)?",
    "request methods": "get|head|post",
}
_LATENCY_WORDS = {
    *("taken", "elapsed", "latency", "ttfb", "firstbyte", "byte", "response", "resp", "upstream", "transfer"),
    *("turnaround", "processing", "serve", "download", "load", "connect", "wait", "total", "duration"),
    *("watch", "play", "view", "viewed", "watched", "run", "buffer", "buffering", "startup"),
}
_CLOCK_WORDS = {"timestamp", "ts", "t", "unix", "epoch", "relative", "start", "begin", "arrival", "event"}
_RELEASE = re.compile("release|publi[sc]|premiere|upload|launch|added|aired|air date|modified|expir")
_LONGEST_USUAL_RESPONSE_S = 5
CLOCK = r"\d\d?:\d\d[\d:.,]*\s*([ap]m)?\s*(z|utc|[-+][\d:]+)?"


def mostly(cells: Sequence[str], fits: Callable[[str], object] | str, share: float = 0.5) -> bool:
    """Whether more than this share of the cells pass the test, or match the pattern whole."""
    test = re.compile(fits, re.IGNORECASE).fullmatch if isinstance(fits, str) else fits
    return sum(bool(test(cell[:2000])) for cell in cells) > share * len(cells)


def filled(cells: Sequence[str]) -> list[str]:
    return [cell for cell in cells if cell.lower() not in BLANKS]


def numbers_in(cells: Sequence[str]) -> list[float]:
    return [float(cell.replace(",", ".")) for cell in cells if re.fullmatch(r"[0-9]+([.,][0-9]+)?", cell)]


def median_of(cells: Sequence[str]) -> float:
    values = Numbers("", [], likely_mark=".").read(cells, range(len(cells))).tolist()
    return float(statistics.median([value for value in values if value > 0] or [0]))


def holds_dates(cells: Sequence[str]) -> bool:
    """Whether these are dates or times since 1970, and no durations or ids."""
    cells = filled(cells)[:20]
    since_1970 = r"(8\d|9\d|1\d\d)\d{7}(\d{3}){0,3}(\.\d+)?"
    return mostly(cells, since_1970, 0.9) or mostly(cells, is_date)


def in_order(values: Sequence[float]) -> bool:
    """Whether values rise or fall, but for the few that any log has out of order."""
    steps = [later > earlier for earlier, later in itertools.pairwise(values) if later != earlier]
    return not 0.2 * len(steps) < sum(steps) < 0.8 * len(steps)


def objection_to_title(cells: Sequence[str]) -> str | None:
    """Why these cells are not titles, if they are not."""
    cells = filled(cells)
    return next((f"holds {what}" for what, shape in _NOT_TITLES.items() if mostly(cells, shape, 0.8)), None)


def objection_to_time(words: Sequence[str], cells: Sequence[str], *, dates_elsewhere: bool) -> str | None:
    """Why a column with these words in its name does not say when requests came, if it does not."""
    if _RELEASE.search(" ".join(words)):
        return "dates the titles, not requests"
    if holds_dates(cells):
        return None
    values = numbers_in(cells)
    if values and statistics.median(values) >= EPOCH_FROM_S:
        return None
    brief = any(value % 1 for value in values) and statistics.median(values) < _LONGEST_USUAL_RESPONSE_S
    plainly_a_clock = list(words[:1]) == ["time"] or bool(_CLOCK_WORDS.intersection(words))
    if (
        (_LATENCY_WORDS.intersection(words) and not _CLOCK_WORDS.intersection(words))
        or (brief and (max(values) < 0.1 or "request" in words))
        or (values and dates_elsewhere and not plainly_a_clock)
        or (not in_order(values) and (brief or dates_elsewhere or not plainly_a_clock))
    ):
        return "seems to hold how long something took"
    return None
