"""What a given list of requests must lose to one pool of slots or of storage, however they arrive."""

from bisect import bisect_right, insort

import numpy as np
from numpy.typing import NDArray

from boxfleet.arrays import Floats


def unavoidable_losses(times: Floats, holds: Floats, slots: int) -> int:
    """The fewest requests to give up so that no more than `slots` ever play at once.

    Whenever one too many are playing, giving up the one that ends last is best.
    """
    ends = times + holds
    playing = np.arange(1, len(times) + 1) - np.searchsorted(np.sort(ends), times, side="right")
    crowded = times[playing > slots]
    # Only a request that is playing at a crowded moment can matter.
    matters = np.searchsorted(crowded, times) < np.searchsorted(crowded, ends)
    lost = 0
    kept: list[float] = []  # ends, ascending
    for start, end in zip(times[matters].tolist(), ends[matters].tolist(), strict=True):
        insort(kept, end)
        if len(kept) > slots:
            if over := bisect_right(kept, start):
                del kept[:over]
            else:
                kept.pop()
                lost += 1
    return lost


def unavoidable_fetches(titles: NDArray[np.int64], room: int) -> int:
    """Belady's optimum: the fewest misses of one cache of `room` titles that starts with what it likes.

    A hit takes a place from the title's previous request until this one, just as a stream takes a slot.
    """
    by_title = np.argsort(titles, kind="stable")
    previous = np.full(len(titles), -1.0)
    again = titles[by_title[1:]] == titles[by_title[:-1]]
    previous[by_title[1:][again]] = by_title[:-1][again]
    order = np.argsort(previous, kind="stable")
    return unavoidable_losses(previous[order], order - previous[order], room)


def excess_seconds(times: Floats, holds: Floats, slots: int) -> float:
    """The play time, summed over streams, that is wanted while all `slots` are already taken."""
    moments = np.concatenate([times, times + holds])
    order = np.argsort(moments, kind="stable")
    playing = np.cumsum(np.where(order < len(times), 1, -1))
    return float(np.maximum(playing[:-1] - slots, 0) @ np.diff(moments[order]))
