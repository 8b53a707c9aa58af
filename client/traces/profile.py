"""What a trace is like: how skewed, and how busy."""

import numpy as np

from client.traces.model import Trace
from client.workload import Floats

_FEWEST_VIEWS_TO_FIT = 5  # below this, counts are mostly chance, and the ranks' tail flattens into steps
_POINTS_TO_FIT = 200


def zipf_slope(views: Floats) -> float | None:
    """Least squares of log views on log rank, at ranks spread evenly on that scale, lest the tail rule."""
    usable = int(np.count_nonzero(views))
    if (views[:usable] >= 1).all() and (solid := int((views >= _FEWEST_VIEWS_TO_FIT).sum())) >= 10:
        usable = solid
    if usable < 3:
        return None
    ranks = np.unique(np.geomspace(1, usable, _POINTS_TO_FIT).round().astype(np.int64))
    return max(0.0, -float(np.polyfit(np.log(ranks), np.log(views[ranks - 1]), 1)[0]))


def streams_at_once(trace: Trace, duration_s: float) -> tuple[int, float]:
    """The peak and the mean number of running streams, with `duration_s` for rows that give no play time."""
    assert trace.times is not None
    times = trace.times
    ends = (
        np.full(len(times), float(duration_s))
        if trace.holds is None
        else np.where(trace.holds > 0, trace.holds, duration_s)
    )
    ends += times
    span = float(times[-1]) or float(ends.max())
    ends.sort()
    peak, step = 0, 1 << 20
    for start in range(0, len(times), step):
        ended = np.searchsorted(ends, times[start : start + step], side="right")
        peak = max(peak, int((np.arange(start + 1, start + 1 + len(ended)) - ended).max()))
    return peak, float(np.minimum(ends, span, out=ends).sum() - times.sum()) / span
