"""Fitting a prepared run to a real machine: how fast its time passes, and how large its titles are."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Final

import numpy as np

from boxfleet.arrays import Floats, Ints
from boxfleet.ladders import Ladder
from boxfleet.live.fleet import box_name
from boxfleet.live.jobs import LoadJob, Target
from boxfleet.live.testbed import DiskSpace, Machine
from boxfleet.results.origin_rate import steps_of
from boxfleet.scenario.lines import RealLine
from boxfleet.units import show_bytes, show_seconds
from boxfleet.workload.prepare import Prepared
from boxfleet.workload.reads import last_request_s, reads_of
from boxfleet_wire.errors import InputError
from client.load.schedule import Scheduled, Scoreboard, Stretch
from tracker.core import Capacity

_TRACE_S: Final = 40.0  # a trace is sped up to take about this long
_SHORTEST_PLAY_S: Final = 0.5  # any shorter, and connecting takes a telling share of a viewing
_LEAST_BUFFER_S: Final = 2.0  # a run that is sped up shortens the buffer too, but round trips stay as long
_MOST_REQUESTS_S: Final = 150.0
_SYNTHETIC_BYTES_S: Final = 12e6
_SYNTHETIC_BYTES: Final = 256e6
_MOST_UNSHRUNK_BYTES: Final = 100e9  # the origin takes minutes to hash so much
_LEAST_MEAN_BYTES: Final = 4096
_MEDIA_BYTES_S: Final = 60e6
_LONGEST_UNASKED_S: Final = 600.0
_MOST_REQUESTS: Final = 5_000_000
_MOST_SEGMENTS: Final = 200_000  # the origin hashes them all first, and each role keeps the catalogue
# Scaled sizes are rounded, and streams that just fitted an uplink must still fit.
_ROUNDING_ROOM: Final = 1.002


@dataclass(frozen=True)
class StagedRun:
    """A prepared run in real seconds and real bytes."""

    prepared: Prepared
    speedup: float
    scale: float  # real bytes for each one of the workload
    fetches: float  # how many times its viewers ask for a file or a segment
    notes: Sequence[str]

    @property
    def span_s(self) -> float:
        return self.prepared.workload.span / self.speedup

    @property
    def warmup_s(self) -> float:
        return self.prepared.warmup_s / self.speedup

    @cached_property
    def sizes(self) -> Ints:
        return np.asarray(np.maximum(1, self.prepared.sizes * self.scale), np.int64)

    @cached_property
    def durations(self) -> Floats:
        return self.prepared.durations / self.speedup

    @cached_property
    def boxes(self) -> Sequence[Capacity]:
        faster = self.scale * self.speedup
        faster *= 1 if faster == 1 else _ROUNDING_ROOM
        return [
            box._replace(
                uplink=box.uplink and math.ceil(box.uplink * faster),
                storage_bytes=box.storage_bytes and int(box.storage_bytes * self.scale),
            )
            for box in self.prepared.boxes
        ]

    @cached_property
    def lines(self) -> Sequence[RealLine]:
        faster = self.scale * self.speedup
        return [
            line._replace(rate=line.rate * faster, delay_s=line.delay_s / self.speedup)
            for line in self.prepared.lines
        ]

    def ladders(self) -> list[Ladder]:
        """The ladders that the origin is to make up. That of a single file has no renditions."""
        ladders = self.prepared.ladders.stretched(1 / self.speedup)
        ladders = replace(ladders, rates=ladders.rates * self.scale)
        return [ladders[title] if ladders.segment_s[title] else Ladder() for title in range(len(ladders))]

    def requests(self, rows: slice, most_rate: float = np.inf, homes: Sequence[str] = ()) -> list[Scheduled]:
        workload, boxes = self.prepared.workload, len(self.boxes)
        titles = workload.titles[rows]
        rates = np.minimum(self.sizes / self.durations, most_rate)[titles]
        at = [""] * len(titles)
        if workload.homes is not None:
            at = [homes[box] if homes else box_name(box, boxes) for box in workload.homes[rows].tolist()]
        times, holds = workload.times[rows] / self.speedup, workload.holds[rows] / self.speedup
        columns = times.tolist(), titles.tolist(), holds.tolist(), rates.tolist()
        names, classes = list(self.prepared.scenario.viewer_classes), [""] * len(titles)
        if workload.classes is not None:
            classes = [names[place] for place in workload.classes[rows].tolist()]
        title_s, kinds = self.durations[titles].tolist(), self._kinds(titles)
        stretches, zones = self._stretches()[rows], self.viewer_zones()[rows]
        return list(map(Scheduled, *columns, at, stretches, classes, title_s, kinds, zones))

    def viewer_zones(self) -> Sequence[str | None]:
        """Each viewing's, as `Scheduled` has it."""
        if (places := self.prepared.workload.zones) is None:
            return [None] * len(self.prepared.workload)
        names = [*(zone.name for zone in self.prepared.scenario.zones), ""]  # so that place -1 is no zone
        return [names[place] for place in places.tolist()]

    def _kinds(self, titles: Ints) -> list[Sequence[int]]:
        """For each viewing of an adaptive player, the kinds of its title's renditions."""
        ladders = self.prepared.ladders
        if self.prepared.scenario.player != "adaptive":
            return [()] * len(titles)
        own = np.split(ladders.kinds, ladders.first[1:-1])
        kinds = {title: own[title].tolist() for title in set(titles.tolist())}
        return [kinds[title] for title in titles.tolist()]

    def scoreboard(self) -> Scoreboard:
        """For a run that begins at time 0."""
        prepared, buffer_s = self.prepared, self.prepared.scenario.buffer_s
        buffer_s = max(buffer_s / self.speedup, min(buffer_s, _LEAST_BUFFER_S))
        closes_s, steps = last_request_s(prepared) / self.speedup, steps_of(prepared).number
        # Plain floats, since what is counted with numpy's could not be sent back from another host.
        opens, ends, buffer_s, closes = map(float, (self.warmup_s, self.span_s, buffer_s, closes_s))
        return Scoreboard(0.0, opens, ends, buffer_s, closes, steps, float(self.speedup))

    def load_job(self, target: Target, paths: list[str], requests: list[Scheduled]) -> LoadJob:
        has_players, has_zones = self.prepared.ladders.is_segmented, bool(self.prepared.scenario.zones)
        return LoadJob(target, paths, requests, self.scoreboard(), has_players, has_zones=has_zones)

    def _stretches(self) -> Sequence[Sequence[Stretch]]:
        """The stretches that each viewing reads."""
        prepared, ladders, workload = self.prepared, self.prepared.ladders, self.prepared.workload
        if workload.stretches is None:
            return [()] * len(workload)
        reads = reads_of(prepared)
        durations = prepared.durations[ladders.titles[reads.rows]]
        columns = (
            *(column[reads.rows] for column in (ladders.places, ladders.kinds, ladders.is_audio)),
            reads.starts / durations,
            reads.stops / durations,
            np.maximum(reads.times - workload.times[reads.viewings], 0) / self.speedup,
            (reads.stops - reads.starts) / self.speedup,
        )
        stretches: list[list[Stretch]] = [[] for _ in range(len(workload))]
        for viewing, *row in zip(reads.viewings.tolist(), *(each.tolist() for each in columns), strict=True):
            if (stretch := Stretch(*row)).hold_s > 0:
                stretches[viewing].append(stretch)
        return stretches

    def check_disks(self, machines: Sequence[Machine]) -> None:
        """`machines` has each box's."""
        whole, largest = int(self.sizes.sum()), np.sort(self.sizes)[::-1].cumsum()
        needed = Counter[DiskSpace]()
        for box, machine in zip(self.boxes, machines, strict=True):
            titles = min(box.storage_titles or 1, len(largest))
            needed[machine.disk] += min(whole, box.storage_bytes or int(largest[titles - 1]))
        for disk, size in needed.items():
            if size > disk.free_bytes:
                raise InputError(
                    f"the boxes may store {show_bytes(size)}, and {disk.name} has "
                    f"{show_bytes(disk.free_bytes)} free; use fewer boxes or less storage, or set TMPDIR"
                )


def stage(prepared: Prepared, synthetic: bool, may_shrink: bool = True) -> StagedRun:
    """Titles may shrink only on loopback. On a line, packets and round trips would not shrink with them."""
    scenario, workload, ladders = prepared.scenario, prepared.workload, prepared.ladders
    if len(workload) > _MOST_REQUESTS:
        raise InputError(
            f"{len(workload):,} requests are too many to play live; lower --length, or simulate it"
        )
    reads = reads_of(prepared)
    watched, lengths = float(reads.sizes(ladders).sum()), reads.stops - reads.starts
    segment_s = ladders.segment_s[ladders.titles[reads.rows]]
    fetches = float(np.divide(lengths, segment_s, out=np.ones(len(reads)), where=segment_s > 0).sum())
    span = max(workload.span, float(workload.holds.mean()) if len(workload) else 0.0)
    speedup = scenario.speedup or _speedup(prepared, span, watched, fetches, float(lengths.sum()))
    notes = []
    if speedup != 1:
        notes.append(f"Time ran {float(f'{speedup:.3g}'):g} times as fast as in the workload (--speedup).")

    scale = 1.0
    if synthetic:
        files, total = _count_files(prepared), float(prepared.sizes.sum())
        if not may_shrink and total > _MOST_UNSHRUNK_BYTES:
            raise InputError(
                f"these titles have {show_bytes(total)}, and a run on lines can make up "
                f"{show_bytes(_MOST_UNSHRUNK_BYTES)}; lower --titles or --duration, or simulate it"
            )
        if may_shrink and scenario.title_size is None and watched:
            scale = min(_SYNTHETIC_BYTES / total, _SYNTHETIC_BYTES_S * span / speedup / watched)
            scale = min(1.0, max(scale, _LEAST_MEAN_BYTES * files / total))
    if scale < 1:
        cause = "" if scenario.renditions else " (--title-size)"
        notes.append(f"Titles, uplinks and storage in bytes were shrunk to {scale:.3g} of their size{cause}.")
    return StagedRun(prepared, speedup, scale, fetches, notes)


def _speedup(prepared: Prepared, span: float, watched: float, fetches: float, watched_s: float) -> float:
    """A trace is played quickly, and real files slowly enough for this machine."""
    scenario, speedup = prepared.scenario, 1.0
    if not fetches:
        return speedup
    fastest = min(watched_s / fetches / _SHORTEST_PLAY_S, _MOST_REQUESTS_S * span / fetches)
    if scenario.trace:
        speedup = max(1.0, min(span / _TRACE_S, fastest))
    most = min(_MEDIA_BYTES_S * span / watched, fastest if prepared.ladders.is_segmented else math.inf)
    if scenario.media and most < speedup and (scenario.trace or not scenario.duration):
        speedup = most
        if span / speedup > _LONGEST_UNASKED_S:
            raise InputError(
                f"this run would move {show_bytes(watched)} of video, which takes about "
                f"{show_seconds(span / speedup)}; lower --length, --boxes or --load, or set --speedup"
            )
    return speedup


def _count_files(prepared: Prepared) -> float:
    """How many files the origin has to make up, not counting playlists."""
    ladders = prepared.ladders
    each = np.divide(
        prepared.durations, ladders.segment_s, out=np.zeros(len(ladders)), where=ladders.segment_s > 0
    )
    if (segments := float(np.ceil(each) @ ladders.counts)) > _MOST_SEGMENTS:
        raise InputError(
            f"these titles have {segments:,.0f} segments, and a live run can make up {_MOST_SEGMENTS:,}; "
            "lower --titles or --duration, or simulate it"
        )
    return segments + float((each == 0).sum())
