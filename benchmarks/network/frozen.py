"""How long hls.js stalls when its box freezes in mid-segment, with the manual's settings and without."""

import copy
import random
from collections.abc import Sequence
from typing import Any, NamedTuple

from benchmarks.network import freezer
from benchmarks.network.freezer import Aftermath, Freeze, FreezerJob, LineOrder, Series
from benchmarks.roles import print_table, program
from benchmarks.stock_players import STOCK_SETUP, documented_setup, make_ladder, read_hls_js
from boxfleet.live.children import Children
from boxfleet.live.emulation.network import EmulatedNetwork
from boxfleet.live.fleet import LaunchedFleet
from boxfleet.live.jobs import OriginJob, TrackerJob
from boxfleet.live.testbed import Testbed
from boxfleet.scenario import Scenario
from boxfleet.scenario.lines import RealLine
from tracker.core import Capacity

SECONDS, SEGMENT_S, KBITS, SOUND_KBITS, CHUNK_S = 32, 4, (1500, 3000), 64, 12
BOXES, DELAY_S, MBIT = 2, 0.02, 125_000


class Trial(NamedTuple):
    """A fleet and its viewings."""

    name: str
    setup: str
    uplink_mbit: float  # that each box declares
    line: RealLine
    freezes: Sequence[Freeze]


def _trials(seed: int) -> list[Trial]:
    """Most freezes strike in the first three segments, while the buffer is short."""
    chance, documented = random.Random(seed), documented_setup()

    def freezing(name: str, setup: str, mbit: float, segments: Sequence[int]) -> Trial:
        freezes = [Freeze(segment, chance.uniform(0.05, 0.6)) for segment in segments]
        return Trial(name, setup, mbit, RealLine(mbit * MBIT, DELAY_S), freezes)

    later = range(3, SECONDS // SEGMENT_S)
    return [
        *(
            freezing("documented", documented, mbit, [1, 0, 1, 2, *chance.sample(later, 2)])
            for mbit in (5, 6, 8, 10)
        ),
        freezing("default", STOCK_SETUP, 8, [2]),
        Trial("no freeze, poor line", documented, 5, RealLine(MBIT, 0.1, 0.02), [Freeze(None)]),
        Trial("no freeze, full boxes", documented, 1.7, RealLine(10 * MBIT, DELAY_S), [Freeze(None)]),
    ]


def _launch(children: Children, network: EmulatedNetwork, number: int, trial: Trial) -> dict[str, Any]:
    """The fleets share the hosts of the origin and the tracker, but no folder."""
    tracker, *boxes = map(copy.copy, [network.tracker, *network.boxes[number * BOXES :][:BOXES]])
    for host in tracker, *boxes:
        host.folder = children.scratch / f"fleet-{number}"
    fleet = LaunchedFleet(
        Testbed(children, network.origin, tracker, [network.viewers], boxes),
        [[box] for box in range(BOXES)],
        [Capacity(None, round(trial.uplink_mbit * MBIT), None, 10**8)] * BOXES,
    )
    fleet.open_origin(OriginJob(children.scratch / "media"), lambda: None)
    fleet.open_tracker(TrackerJob(Scenario(), 0, None, True, {"chunk_s": CHUNK_S}), lambda: None)
    pids = {"tracker": fleet.tracker.pid, "boxes": [fleet.boxes[box].pid for box in range(BOXES)]}
    return {"tracker": fleet.tracker_url, "admin_token": fleet.admin_token, "pids": pids}


def _run(trials: Sequence[Trial]) -> list[list[Aftermath]]:
    hls_js = read_hls_js(program("mediamtx", "mediamtx of conda-forge"))
    with Children("error") as children:
        film = children.scratch / "media/film"
        make_ladder(program("ffmpeg", "ffmpeg"), film, SECONDS, SEGMENT_S, KBITS, SOUND_KBITS)
        network = EmulatedNetwork(children, [trial.line for trial in trials for _ in range(BOXES)], None, 1)
        series = [
            Series(_launch(children, network, number, trial), trial.setup, trial.freezes)
            for number, trial in enumerate(trials)
        ]
        viewers = network.viewers.start("the players", freezer.__name__)
        job = FreezerJob(series, "film/master.m3u8", hls_js, program("chromium", "chromium"))
        viewers.tell(job)
        hosts = {host.address: host for host in network.boxes}
        while isinstance(word := children.hear(viewers), LineOrder):
            route = f"route {'delete' if word.is_open else 'add'} blackhole {network.viewers.address}"
            hosts[word.address].namespace.apply("ip", [route])
        return list(word)


def measure(seed: int) -> None:
    trials, rows = _trials(seed), []
    by_name: dict[str, list[Aftermath]] = {}
    for trial, outcomes in zip(trials, _run(trials), strict=True):
        for outcome in outcomes:
            segment, cut_at, stall_s, *counts = outcome
            name = trial.name + (", before the first picture" if segment == 0 else "")
            by_name.setdefault(name, []).append(outcome)
            struck = "" if segment is None else segment + 1, f"{cut_at:.1%}" if cut_at else "not cut"
            rows.append((name, f"{trial.line.rate / MBIT:g}", *struck, f"{stall_s:.1f} s", *counts))
    head = "case", "line, Mbit/s", "segment", "cut at", "longest stall", "from the origin", "others given up"
    print_table(head, rows)
    totals = [
        (
            name,
            len(outcomes),
            sum(bool(each.cut_at) for each in outcomes),
            f"{max(each.longest_stall_s for each in outcomes):.1f} s",
        )
        for name, outcomes in by_name.items()
    ]
    print_table((f"seed {seed}", "viewings", "segments cut", "longest stall"), totals)
