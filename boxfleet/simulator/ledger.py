"""What a simulated run counts. Bytes belong to the request or the event that caused them."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from boxfleet.prepare import Prepared
from boxfleet_wire import outcomes
from boxfleet_wire.tally import Tally
from tracker.core import Stream


class Ledger:
    def __init__(self, prepared: Prepared) -> None:
        self._prepared = prepared
        self._segments = prepared.scenario.segments
        self._warmup_s = prepared.warmup_s
        self._part_sizes: list[int] = (-(-prepared.sizes // self._segments)).tolist()
        self.outcomes = bytearray(len(prepared.workload.times))
        self._stream_counts: dict[int, int] = {}  # of requests that read some of their parts at home
        self._interrupted: dict[int, bool] = {}  # whether each first happened after the warm-up
        self._interrupted_bytes = 0.0
        self._unused_slot_s = 0.0
        self._moves = self._preload_bytes = self._origin_fill_bytes = self._box_fill_bytes = 0

    def preloaded(self, parts: Iterable[int]) -> None:
        self._preload_bytes += sum(self._part_sizes[part // self._segments] for part in parts)

    def partly_local(self, request: int, streams: int) -> None:
        self._stream_counts[request] = streams

    def filled(self, part: int, from_box: bool, now: float) -> int:
        """Returns the part's size."""
        size = self._part_sizes[part // self._segments]
        if now >= self._warmup_s:
            if from_box:
                self._box_fill_bytes += size
            else:
                self._origin_fill_bytes += size
        return size

    def moved(self, stream: Stream, to_origin: bool, now: float) -> None:
        counted = now >= self._warmup_s
        if not to_origin:
            self._moves += counted
            return
        prepared, segments = self._prepared, self._segments
        title = stream.part // segments
        self._interrupted.setdefault(stream.tag, counted)
        left_in_run = min(stream.ends, prepared.workload.span) - max(now, self._warmup_s)
        self._unused_slot_s += max(left_in_run, 0) / segments
        if counted:
            rate = prepared.sizes[title] / prepared.durations[title] / segments
            self._interrupted_bytes += float(rate) * (stream.ends - now)

    def tally(self) -> Tally:
        prepared, workload = self._prepared, self._prepared.workload
        every_outcome = np.frombuffer(self.outcomes, dtype=np.uint8)
        first = int(np.searchsorted(workload.times, self._warmup_s))
        outcome, titles = every_outcome[first:], workload.titles[first:]
        counts = np.bincount(outcome, minlength=len(outcomes.NAMES)).tolist()
        watched = prepared.sizes[titles] * (workload.holds[first:] / prepared.durations[titles])
        interrupted = [request for request, counted in self._interrupted.items() if counted]
        lost = np.concatenate([titles[outcome >= outcomes.PULLED], workload.titles[interrupted]])

        slots = np.isin(every_outcome, (outcomes.SERVED, outcomes.PULLED)).astype(np.float64)
        slots[list(self._stream_counts)] = np.array(list(self._stream_counts.values())) / self._segments
        held_s = np.minimum(workload.times + workload.holds, workload.span)
        held_s -= np.maximum(workload.times, self._warmup_s)
        return Tally(
            local=counts[outcomes.LOCAL],
            served=counts[outcomes.SERVED],
            pulled=counts[outcomes.PULLED],
            rejected=sum(counts[outcomes.NO_COPY :]),
            interrupted=len(interrupted),
            moves=self._moves,
            viewer_bytes=round(watched.sum()),
            origin_stream_bytes=round(watched[outcome >= outcomes.NO_COPY].sum() + self._interrupted_bytes),
            origin_fill_bytes=self._origin_fill_bytes,
            box_fill_bytes=self._box_fill_bytes,
            preload_bytes=self._preload_bytes,
            rejections={
                outcomes.NAMES[cause]: count
                for cause, count in enumerate(counts)
                if cause >= outcomes.NO_COPY and count
            },
            title_requests=_counts(titles),
            title_losses=_counts(lost),
            slot_seconds=float((slots * np.maximum(held_s, 0)).sum()) - self._unused_slot_s,
        )


def _counts(titles: NDArray[np.int64]) -> dict[int, int]:
    counts = np.bincount(titles)
    seen = np.flatnonzero(counts)
    return dict(zip(seen.tolist(), counts[seen].tolist(), strict=True))
