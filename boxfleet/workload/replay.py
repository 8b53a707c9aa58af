"""A trace's viewings, moved onto the titles of a real catalogue."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from boxfleet.arrays import Floats, Ints
from boxfleet.ladders import Ladder, Ladders, nearest_rates
from boxfleet.workload.requests import Workload


class TitleShapes(NamedTuple):
    durations: Floats
    ladders: Ladders


def replayed(requests: Workload, old: TitleShapes, new: TitleShapes, target: Ints, *, same: bool) -> Workload:
    """`target` has the new title for each old one, or -1. A viewing watches the same shares of it as before.

    If they are the `same` titles it watches the same segments, since a log may not show all of a ladder.
    """
    requests = requests.take(target[requests.titles] >= 0)
    before, after = old.durations, new.durations[target]
    by_segment = same & (old.ladders.segment_s > 0) & (new.ladders.segment_s[target] > 0)
    before = np.where(by_segment, old.ladders.segment_s, before)[requests.titles]
    after = np.where(by_segment, new.ladders.segment_s[target], after)[requests.titles]
    rows = requests.stretches
    if rows is not None:
        places = np.zeros(len(old.ladders.rates) + 1, np.int64)  # the last is for single files
        for title in np.flatnonzero(target >= 0).tolist():
            own = slice(old.ladders.first[title], old.ladders.first[title + 1])
            places[own] = _places(old.ladders[title], new.ladders[target[title]], by_segment[title])
        owners, scale = requests.titles[rows.viewings], (after / before)[rows.viewings]
        renditions = places[
            np.where(old.ladders.counts[owners], old.ladders.first[owners] + rows.renditions, -1)
        ]
        rows = replace(rows.scaled(scale), renditions=renditions).rows(renditions >= 0)
    return replace(
        requests, titles=target[requests.titles], holds=requests.holds / before * after, stretches=rows
    )


def _places(old: Ladder, new: Ladder, by_size: bool) -> list[int]:
    """For each old rendition, the new one that stands in for it; -1 for audio that is no longer separate."""
    video = [0] * len(old.video)
    if by_size and len(old.video) != len(new.video):
        sizes = np.multiply(new.video, new.segment_s)
        video = [int(np.abs(np.log(sizes / (rate * old.segment_s))).argmin()) for rate in old.video]
    elif new.video:
        video = nearest_rates(old.video, new.video).tolist()
    return video + [len(new.video) if new.audio else -1] * len(old.audio)
