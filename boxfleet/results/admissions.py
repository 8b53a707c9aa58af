"""What became of the requests, of all viewers or of one class, over several runs."""

import statistics
from collections.abc import Iterable, Sequence
from typing import Any

from boxfleet.results.intervals import half_width
from client.load.tally import Tally

_OUTCOMES = ("requests", "local", "served", "pulled", "rejected", "interrupted")


def sum_of(tallies: Iterable[Tally]) -> Tally:
    total = Tally()
    for tally in tallies:
        total.add(tally)
    return total


def loss_of(run: Tally) -> float | None:
    """A pull that is interrupted is in two counts, but no more than every request can be lost."""
    return min(1.0, (run.pulled + run.rejected + run.interrupted) / run.requests) if run.requests else None


def origin_load_of(run: Tally) -> float | None:
    return (run.origin_stream_bytes + run.origin_fill_bytes) / run.viewer_bytes if run.viewer_bytes else None


def waits_of(total: Tally) -> dict[str, Any] | None:
    """Of the requests that waited, whatever became of them. None if none did."""
    if not (count := sum(total.waits.buckets.values())):
        return None
    return {
        "requests": count,
        "share": count / total.requests,
        "mean_s": total.waited_s / count,
        "median_s": total.waits.quantile(0.5),
        "p99_s": total.waits.quantile(0.99),
    }


def by_class(runs: Sequence[Tally], names: Iterable[str]) -> dict[str, dict[str, Any]]:
    entries = {}
    for name in names:
        own = [run.by_class.get(name) or Tally() for run in runs]
        total, losses = sum_of(own), [loss for loss in map(loss_of, own) if loss is not None]
        entries[name] = {
            **{count: getattr(total, count) for count in _OUTCOMES},
            "rejections": dict(sorted(total.rejections.items())),
            "loss": statistics.fmean(losses) if losses else None,
            "ci95": {"loss": half_width(losses)} if len(losses) > 1 else None,
            "waits": waits_of(total),
        }
    return entries
