"""Fitting a prepared run to a real machine: how fast its time passes, and how large its titles are."""

import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Final

import numpy as np

from boxfleet.live.fleet import box_name
from boxfleet.prepare import BoxSpec, Prepared
from boxfleet_wire.errors import InputError
from boxfleet_wire.units import show_bytes, show_seconds
from client.load import Request
from client.workload import Floats, Ints

_TRACE_S: Final = 40.0  # that a trace should take
_SHORTEST_PLAY_S: Final = 0.5  # any shorter, and connecting takes a telling share of a viewing
_MOST_REQUESTS_S: Final = 150.0
_SYNTHETIC_BYTES_S: Final = 12e6
_SYNTHETIC_BYTES: Final = 256e6
_LEAST_MEAN_BYTES: Final = 4096
_MEDIA_BYTES_S: Final = 60e6
_LONGEST_UNASKED_S: Final = 600.0
_MOST_REQUESTS: Final = 5_000_000


@dataclass(frozen=True)
class Stage:
    """A prepared run in real seconds and real bytes."""

    prepared: Prepared
    speedup: float
    sizes: Ints
    durations: Floats
    boxes: Sequence[BoxSpec]
    notes: Sequence[str]

    @property
    def span_s(self) -> float:
        return self.prepared.workload.span / self.speedup

    @property
    def warmup_s(self) -> float:
        return self.prepared.warmup_s / self.speedup

    def requests(self, rows: slice, most_rate: float = np.inf, homes: Sequence[str] = ()) -> list[Request]:
        workload, boxes = self.prepared.workload, len(self.boxes)
        titles = workload.titles[rows]
        rates = np.minimum(self.sizes / self.durations, most_rate)[titles]
        at = [""] * len(titles)
        if workload.homes is not None:
            at = [homes[box] if homes else box_name(box, boxes) for box in workload.homes[rows].tolist()]
        times, holds = workload.times[rows] / self.speedup, workload.holds[rows] / self.speedup
        return list(map(Request, times.tolist(), titles.tolist(), holds.tolist(), rates.tolist(), at))

    def check_disk(self, folder: Path) -> None:
        whole, largest = int(self.sizes.sum()), np.sort(self.sizes)[::-1].cumsum()
        needed = sum(
            min(whole, box.storage_bytes or int(largest[min(box.storage_titles or 1, len(largest)) - 1]))
            for box in self.boxes
        )
        if needed > (free := shutil.disk_usage(folder).free):
            raise InputError(
                f"the boxes may store {show_bytes(needed)}, and {folder.parent} has {show_bytes(free)} free; "
                "use fewer boxes or less storage, or set TMPDIR"
            )


def stage(prepared: Prepared, synthetic: bool) -> Stage:
    scenario, workload = prepared.scenario, prepared.workload
    if len(workload) > _MOST_REQUESTS:
        raise InputError(
            f"{len(workload):,} requests are too many to play live; lower --length, or simulate it"
        )
    watched = float(
        (prepared.sizes[workload.titles] * workload.holds / prepared.durations[workload.titles]).sum()
    )
    span = max(workload.span, float(workload.holds.mean()) if len(workload) else 0.0)
    speedup, notes = scenario.speedup or 1.0, []
    if scenario.speedup is None:
        if scenario.trace and len(workload):
            most = float(workload.holds.mean()) / _SHORTEST_PLAY_S, _MOST_REQUESTS_S * span / len(workload)
            speedup = max(1.0, min(span / _TRACE_S, *most))
        if (
            scenario.media
            and watched * speedup / span > _MEDIA_BYTES_S
            and (scenario.trace or not scenario.duration)
        ):
            speedup = _MEDIA_BYTES_S * span / watched
            if span / speedup > _LONGEST_UNASKED_S:
                raise InputError(
                    f"this run would move {show_bytes(watched)} of video, which takes about "
                    f"{show_seconds(span / speedup)}; lower --length, --boxes or --load, or set --speedup"
                )
    if speedup != 1:
        notes.append(f"Time ran {speedup:.3g} times as fast as in the workload (--speedup).")

    sizes, boxes = prepared.sizes, prepared.boxes
    if synthetic and scenario.title_size is None and watched:
        scale = min(_SYNTHETIC_BYTES / float(sizes.sum()), _SYNTHETIC_BYTES_S * span / speedup / watched)
        scale = max(scale, _LEAST_MEAN_BYTES / float(sizes.mean()))
        if scale < 1:
            sizes = np.maximum(1, sizes * scale).astype(np.int64)
            boxes = [
                box._replace(storage_bytes=box.storage_bytes and int(box.storage_bytes * scale))
                for box in boxes
            ]
            notes.append(
                f"Titles, and storage in bytes, were shrunk to {scale:.3g} of their size (--title-size)."
            )
    return Stage(prepared, speedup, sizes, prepared.durations / speedup, boxes, notes)
