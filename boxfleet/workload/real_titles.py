"""What a workload needs to know of the titles of a media folder or a running fleet."""

from collections.abc import Iterable, Sequence
from statistics import median
from typing import NamedTuple

from boxfleet.ladders import Ladder
from boxfleet_wire.catalogue.rates import ranked
from boxfleet_wire.catalogue.titles import Title


class RealTitle(NamedTuple):
    path: str
    size: int
    duration: float | None = None
    ladder: Ladder = Ladder()


RealTitles = Sequence[RealTitle]


def real_titles(catalogue: Iterable[Title]) -> tuple[RealTitle, ...]:
    """Those that boxes store. A ladder's segments are taken to be all of its usual length and mean rate."""
    return tuple(
        RealTitle(each.path, each.size, each.duration, _ladder(each)) for each in catalogue if each.has_media
    )


def _ladder(title: Title) -> Ladder:
    renditions = [title.renditions[place] for place in ranked(title)]
    lengths = [
        each.duration for place in ranked(title)[:1] for each in title.segments(place) if each.duration
    ]
    if not (lengths and title.duration):
        return Ladder()
    video, audio = (tuple(each.rate for each in renditions if each.audio == audio) for audio in (False, True))
    return Ladder(video, audio, median(lengths))
