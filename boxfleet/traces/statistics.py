"""What a trace is like: how skewed, how busy, and how its viewers watch."""

from typing import NamedTuple

import numpy as np

from boxfleet.arrays import Floats
from boxfleet.traces.model import Trace

_FEWEST_VIEWS_TO_FIT = 5  # below this, counts are mostly chance, and the ranks' tail flattens into steps
_POINTS_TO_FIT = 200
_POSITIONS = (0.0, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)
_VIEWS_THAT_SHOW_A_LENGTH = 10  # with fewer, it is likely that nobody reached the title's end


def zipf_slope(views: Floats) -> float | None:
    """Fits log views to log rank. The ranks are evenly spaced in log, so the tail does not dominate."""
    usable = int(np.count_nonzero(views))
    if (views[:usable] >= 1).all() and (solid := int((views >= _FEWEST_VIEWS_TO_FIT).sum())) >= 10:
        usable = solid
    if usable < 3:
        return None
    ranks = np.unique(np.geomspace(1, usable, _POINTS_TO_FIT).round().astype(np.int64))
    return max(0.0, -float(np.polyfit(np.log(ranks), np.log(views[ranks - 1]), 1)[0]))


def streams_at_once(times: Floats, holds: Floats | float) -> tuple[int, float]:
    """The peak and the mean number of running streams."""
    ends = times + holds
    span = float(times[-1]) or float(ends.max())
    ends.sort()
    peak, step = 0, 1 << 20
    for start in range(0, len(times), step):
        ended = np.searchsorted(ends, times[start : start + step], side="right")
        peak = max(peak, int((np.arange(start + 1, start + 1 + len(ended)) - ended).max()))
    return peak, float(np.minimum(ends, span, out=ends).sum() - times.sum()) / span


class UsualLadder(NamedTuple):
    """One ladder that stands for all of a trace's titles. Rates are bytes a second."""

    rates: list[float]
    shares: list[float]  # of the time watched
    audio: float  # what separate audio adds to each rate
    switching: float  # the chance, each minute, that a viewer draws its rendition anew


def usual_ladder(trace: Trace) -> UsualLadder | None:
    """The rungs of the titles that have the commonest number of them. Other titles count for the nearest."""
    ladders, rows = trace.ladders, trace.stretches
    if ladders is None or rows is None or trace.ranks is None or not len(ladders.rates):
        return None
    rows = rows.rows(ladders.counts[trace.ranks[rows.viewings]] > 0)
    tracks = ladders.first[trace.ranks[rows.viewings]] + rows.renditions
    is_audio, seconds = ladders.is_audio[tracks], rows.stops - rows.starts
    audio = float(seconds[is_audio] @ ladders.rates[tracks[is_audio]] / seconds[~is_audio].sum())
    rows, tracks, seconds = rows.rows(~is_audio), tracks[~is_audio], seconds[~is_audio]
    rates = ladders.rates[tracks]

    rungs = ladders.video_counts[ladders.titles[tracks]]
    watched = np.bincount(rungs, seconds)
    count = int(np.flatnonzero(watched >= 0.25 * watched.max())[-1])  # little-watched titles show only some
    full = rungs == count
    weights = np.bincount(rows.renditions[full], seconds[full])
    usual = np.bincount(rows.renditions[full], (seconds * rates)[full]) / weights
    usual = np.unique([float(f"{rate * 8:.3g}") / 8 for rate in usual])
    nearest = np.searchsorted(np.sqrt(usual[1:] * usual[:-1]), rates)
    shares = np.bincount(nearest, seconds, len(usual)) / seconds.sum()

    switches = ((rows.viewings[1:] == rows.viewings[:-1]) & (tracks[1:] != tracks[:-1])).sum()
    chances = seconds.sum() / 60 * (1 - shares @ shares)  # a new draw may give the same rendition
    return UsualLadder(
        usual.tolist(), shares.tolist(), audio, min(1.0, switches / chances) if chances > 0 else 0.0
    )


def retention(timed: Trace) -> list[tuple[float, float]]:
    """For shares of a title's length, the share of viewings that last as long."""
    assert timed.ranks is not None and timed.holds is not None and timed.durations is not None
    watched = timed.holds / timed.durations[timed.ranks]
    telling = timed.views[timed.ranks] >= _VIEWS_THAT_SHOW_A_LENGTH
    watched = watched[telling] if telling.mean() > 0.2 else watched
    return [(position, round(float((watched >= position - 1e-9).mean()), 3)) for position in _POSITIONS]
