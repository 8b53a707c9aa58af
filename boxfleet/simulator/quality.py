"""What simulated viewers get on lines that are never too slow. Only an admission's queue can hold them up."""

from collections.abc import Sequence

import numpy as np

from boxfleet.arrays import Bools
from boxfleet.simulator.parts import RequestTable
from boxfleet.workload.prepare import Prepared
from client.load.playhead import SHORTEST_STALL_S, lead_s
from client.load.tally import Quality


def quality_of(prepared: Prepared, requests: RequestTable, counted: Bools, waits: Sequence[float]) -> Quality:
    """`counted` is by request, and `waits` has pairs of a request and the seconds that it waited."""
    reads, ladders = requests.reads, prepared.ladders
    is_video, is_new = ~ladders.is_audio[reads.rows], prepared.workload.times >= prepared.warmup_s
    is_counted = counted[requests.of_reads]
    switched = (np.diff(reads.viewings[is_video]) == 0) & (np.diff(reads.rows[is_video]) != 0)
    quality = Quality(
        viewings=int(is_new.sum()),
        starts=int(is_new.sum()),
        played_s=float((reads.stops - reads.starts).sum(where=is_counted & is_video)),
        switches=int((switched & is_counted[is_video][1:]).sum()),
    )
    stalled = set()
    for request, waited_s in zip(map(int, waits[::2]), waits[1::2], strict=True):
        viewing = requests.viewing_of(request)
        if not requests.continues[request]:
            quality.start_delay_s += waited_s * is_new.item(viewing)
        elif counted[request]:
            segment_s = ladders.segment_s.item(prepared.workload.titles[viewing])
            stall_s = max(0.0, waited_s - lead_s(prepared.scenario.buffer_s, segment_s))
            quality.stalled_s += stall_s
            if stall_s >= SHORTEST_STALL_S and is_new[viewing]:
                stalled.add(viewing)
    quality.stalled_viewings = len(stalled)
    return quality
