"""Reading a trace from Python, and what `boxfleet trace` says of one."""

import dataclasses
import os
from typing import Any

from boxfleet.scenario import Scenario
from boxfleet.scenario.settings import READING
from boxfleet.scenario.sources import reading_of
from boxfleet.scenario.values import known_keys
from client.traces import Trace, read_file
from client.traces.profile import streams_at_once, zipf_slope

SCHEMA = 1
_TOP_TITLES = 5


def read_trace(path: str | os.PathLike[str], **reading: Any) -> Trace:
    """Reads a request trace or a popularity table. `reading` takes the command line's flags for that,
    such as `time_column="ts"` or `date_order="dmy"`."""
    scenario = Scenario.from_dict({"trace": path, **known_keys(reading, READING)})
    return read_file(scenario.trace or "", reading_of(scenario))


def describe(trace: Trace, duration_s: float) -> dict[str, Any]:
    peak, mean = (None, None) if trace.times is None else streams_at_once(trace, duration_s)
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
        "top": [
            {"title": name, "views": views}
            for name, views in zip(trace.names[:_TOP_TITLES], trace.views[:_TOP_TITLES].tolist(), strict=True)
        ],
        "skipped": trace.skipped,
        "skips": [dataclasses.asdict(skip) for skip in trace.skips],
        "notes": list(trace.assumptions),
    }
