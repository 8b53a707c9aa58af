"""What viewers got."""

import statistics
from collections.abc import Sequence
from typing import Any, Final

from client.load.tally import Quality, Tally

MEASURES: Final = ("rebuffering", "stalled_viewings", "start_delay_s", "mean_bit_s", "switches_per_minute")


def measures_of(quality: Quality) -> dict[str, float | None]:
    """A measure is None if there was nothing to measure it on."""
    ratios = (
        (quality.stalled_s, quality.stalled_s + quality.played_s),
        (quality.stalled_viewings, quality.viewings),
        (quality.start_delay_s, quality.starts),
        (8 * quality.played_bytes, quality.played_s),
        (60 * quality.switches, quality.played_s),
    )
    return {
        name: part / whole if whole else None for name, (part, whole) in zip(MEASURES, ratios, strict=True)
    }


def samples_of(by_run: Sequence[dict[str, Any]], measure: str) -> list[float]:
    return [run[measure] for run in by_run if run[measure] is not None]


def mean_of(by_run: Sequence[dict[str, Any]], measure: str) -> float | None:
    samples = samples_of(by_run, measure)
    return statistics.fmean(samples) if samples else None


def by_box(total: Tally) -> list[dict[str, Any]]:
    return [
        {"box": box, "viewings": quality.viewings, "played_s": quality.played_s, **measures_of(quality)}
        for box, quality in sorted(total.by_box.items())
    ]
