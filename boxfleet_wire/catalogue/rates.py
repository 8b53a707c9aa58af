"""How fast titles play, in bytes a second."""

import math
from collections.abc import Iterable
from typing import Final

from boxfleet_wire.catalogue.titles import Title

_TELLING_S: Final = 0.5


def mean_rate(size: int, seconds: float, is_all: bool) -> float | None:
    """Of a rendition, from the segments that have been measured. A few frames say nothing of the rest."""
    return size / seconds if size > 0 and seconds > (0 if is_all else _TELLING_S) else None


def viewing_rate(title: Title, duration: float) -> float:
    """The most bytes a second that one viewing takes: the top rendition, and any separate sound."""
    if not title.renditions or title.duration is None:
        return title.size / duration
    tops = (
        max((each.rate for each in title.renditions if each.audio == audio), default=0.0)
        for audio in (False, True)
    )
    return sum(tops) * title.duration / duration


def ranked(title: Title) -> list[int]:
    """The places of its renditions: video from the lowest rate up, and then audio as it is listed."""
    rates = [math.inf if each.audio else each.rate for each in title.renditions]
    return sorted(range(len(rates)), key=rates.__getitem__)


def least_rate(titles: Iterable[Title]) -> float:
    """The fewest bytes a second with which any of them can be watched; 0 if none plays."""
    lowest = (
        min((each.rate for each in title.renditions if not each.audio), default=title.size / title.duration)
        for title in titles
        if title.duration and title.has_media
    )
    return min(lowest, default=0.0)
