"""Reading a trace from Python, and what `boxfleet trace` says of one."""

import dataclasses
import os
from collections import Counter
from collections.abc import Sequence
from typing import Any

from boxfleet.scenario import Scenario
from boxfleet.scenario.settings import READING
from boxfleet.scenario.tables import MOST_RENDITIONS, MOST_TITLES
from boxfleet.scenario.values import known_keys
from boxfleet.traces.model import Trace
from boxfleet.traces.read import read_files
from boxfleet.traces.statistics import retention, streams_at_once, usual_ladder, zipf_slope
from boxfleet.workload.sources import reading_of

SCHEMA = 1
_TOP_TITLES = 5

Source = str | os.PathLike[str]


def read_trace(path: Source | Sequence[Source], **reading: Any) -> Trace:
    """Reads a request trace or a popularity table, from a file, a folder or a list of them.

    `reading` takes the command line's flags for that, such as `time_column="ts"` or `date_order="dmy"`.
    With a scenario's `zones`, the trace's `zones` says where each viewer is.
    """
    scenario = Scenario.from_dict({"trace": path, **known_keys(reading, (*READING, "zones"))})
    return read_files(scenario.trace or "", reading_of(scenario))


def describe(trace: Trace, duration_s: float) -> dict[str, Any]:
    ladder, timed, peak, mean = usual_ladder(trace), None, None, None
    has_play_times = trace.holds is not None or trace.stretches is not None
    if trace.times is not None:
        timed = trace.lasting(duration_s) if has_play_times or trace.durations is not None else None
        holds = None if timed is None else timed.holds
        peak, mean = streams_at_once(trace.times, duration_s if holds is None else holds)
    watched = timed if has_play_times else None
    return {
        "schema": SCHEMA,
        "format": trace.format,
        "rows": trace.rows,
        "requests": trace.requests,
        "titles": trace.titles,
        "views": float(trace.views.sum()),
        "span_s": trace.span_s,
        "zipf": zipf_slope(trace.views),
        "peak_streams": peak,
        "mean_streams": mean,
        "catalogue_bytes": None if trace.sizes is None else int(trace.sizes.sum(dtype=float)),
        **_totals(watched),
        "renditions": ladder
        and [
            {"bits_s": round(rate * 8), "share": round(share, 3)}
            for rate, share in zip(ladder.rates, ladder.shares, strict=True)
        ],
        "audio_bits_s": ladder and round(ladder.audio * 8),
        "switching": ladder and round(float(ladder.switching), 3),
        "retention": None if watched is None else retention(watched),
        "columns": dict(trace.columns),
        "top": [
            {"title": name, "views": views}
            for name, views in zip(trace.names[:_TOP_TITLES], trace.views[:_TOP_TITLES].tolist(), strict=True)
        ],
        "skipped": trace.skipped,
        "skips": [dataclasses.asdict(skip) for skip in trace.skips],
        "notes": list(trace.assumptions),
    }


def _totals(timed: Trace | None) -> dict[str, float | None]:
    """How much was watched, where the file tells, and how long a viewing's title is on average."""
    if timed is None:
        return dict.fromkeys(("watched_s", "watched_bytes", "title_s"))
    assert timed.ranks is not None and timed.holds is not None and timed.durations is not None
    watched_bytes = None
    if timed.sizes is not None:
        rates, seconds = (timed.sizes / timed.durations)[timed.ranks], timed.holds
        if (rows := timed.stretches) and (ladders := timed.ladders):
            titles = timed.ranks[rows.viewings]
            rates, seconds = rates[rows.viewings], rows.stops - rows.starts
            packaged = ladders.counts[titles] > 0
            rates[packaged] = ladders.rates[(ladders.first[titles] + rows.renditions)[packaged]]
        watched_bytes = round(float(rates @ seconds))
    return {
        "watched_s": float(timed.holds.sum()),
        "watched_bytes": watched_bytes,
        "title_s": float(timed.durations[timed.ranks].mean()),
    }


def as_scenario(facts: dict[str, Any]) -> str:
    """A scenario file for made-up viewings that are like those described."""
    lines = ["# Made-up viewings like those of a trace. Add a fleet: boxes, storage and uplink."]
    lines.append(f"titles = {min(facts['titles'], MOST_TITLES)}")
    if facts["zipf"] is not None:
        lines.append(f"zipf = {facts['zipf']:.2f}")
    if facts["title_s"]:
        lines.append(f'duration = "{max(facts["title_s"], 0.001):.6g}s"')
    if facts["retention"]:
        lines.append(f"retention = {list(map(list, facts['retention']))}")
    if facts["renditions"]:
        lines.append(f"switching = {facts['switching']}")
        shares: Counter[int] = Counter()
        for rendition in facts["renditions"][:MOST_RENDITIONS]:
            shares[max(round((rendition["bits_s"] + facts["audio_bits_s"]) / 1000), 1)] += rendition["share"]
        for kbit, share in shares.items():
            lines += ["", "[[renditions]]", f'rate = "{kbit}kbit"', f"share = {share / shares.total():.3f}"]
    elif facts["catalogue_bytes"]:
        lines.append(f"title_size = {max(facts['catalogue_bytes'] // facts['titles'], 1)}")
    return "\n".join(lines) + "\n"
