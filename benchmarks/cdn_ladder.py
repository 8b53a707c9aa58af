"""The ladder workload of `python -m benchmarks.cdn`: the same players at boxfleet and at its rivals."""

import asyncio
import time
from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple

import aiohttp

from benchmarks import ladder
from benchmarks.cdn_rival import MANAGER_START_S, Rival, Shape, Tuning
from benchmarks.ports import free_ports
from benchmarks.roles import BOXFLEET, Processes, flags, print_table
from boxfleet.live.jobs import BUFFER_S
from boxfleet.live.staging import StagedRun, stage
from boxfleet.workload.prepare import prepare
from boxfleet_wire.catalogue.files import CATALOGUE_FILE
from boxfleet_wire.catalogue.reader import read_catalogue
from boxfleet_wire.http.network import open_session
from client.load.generator import Generator
from client.load.schedule import Scoreboard
from client.load.stock_player import Site
from client.load.tally import Tally

TUNINGS = (Tuning(400, 1), Tuning(200, 2), Tuning(400, 2), Tuning(1000, 2), Tuning(400, 3))


class RivalPlay(NamedTuple):
    origin_load: float
    tally: Tally
    held_bytes: float  # by a cache, on average


async def _play(
    session: aiohttp.ClientSession, staged: StagedRun, rival: Rival, origin: str, zero: float
) -> RivalPlay:
    catalogue = await read_catalogue(session, f"{origin}/{CATALOGUE_FILE}")
    start = time.monotonic() + zero - time.time()
    board = Scoreboard(start, start + staged.warmup_s, start + staged.span_s, BUFFER_S, start + staged.span_s)
    titles = [catalogue.by_path[name] for name in staged.prepared.names]
    generator = Generator(Site(session, lambda: f"{rival.url}/", origin, catalogue), None, titles, board)

    async def held() -> float:
        await asyncio.sleep(board.opens - time.monotonic())
        sizes = rival.bytes_held()
        while time.monotonic() + 5 < board.ends:
            await asyncio.sleep(5)
            sizes += rival.bytes_held()
        return fmean(sizes)

    sent, held_bytes, _ = await asyncio.gather(
        ladder.sent_in_run(session, origin, staged.prepared, zero),
        held(),
        generator.play(staged.requests(slice(None))),
    )
    if board.problems:
        raise SystemExit(f"players of a rival failed: {dict(board.problems)}")
    return RivalPlay(sent / board.tally.viewer_bytes, board.tally, held_bytes)


async def contest(length: float, seed: int, tunings: Sequence[Tuning]) -> None:
    with Processes() as processes:
        folder = processes.folder / "media"
        prepared = prepare(ladder.make_scenario(folder, length, seed))
        processes.start(*BOXFLEET, "index", folder).wait()  # so that each origin need not hash it again
        ports = free_ports(len(tunings))
        for server in [processes.start(*BOXFLEET, "origin", folder, *flags(port=port)) for port in ports]:
            processes.wait_for_log(server, "serving")
        origins = [f"http://127.0.0.1:{port}" for port in ports]
        room = prepared.boxes[0].storage_bytes or 0
        sizes = {f"/{size}/": size for size in ladder.RENDITIONS}
        shape = Shape(ladder.BOXES, ladder.STREAMS_A_BOX, room, sizes, ladder.SEGMENT_S)
        rivals = [
            Rival(processes, origin, shape, each) for origin, each in zip(origins, tunings, strict=True)
        ]
        awake_at = time.time() + MANAGER_START_S
        async with open_session() as session:
            for rival in rivals:
                await rival.wind_up(session, prepared.workload.span + 60)
            fleet = ladder.UpFleet(processes, prepared)
            fleet.zero, staged = max(fleet.zero, awake_at), stage(prepared, synthetic=False)
            ours, *theirs = await asyncio.gather(
                fleet.play(session),
                *(_play(session, staged, *pair, fleet.zero) for pair in zip(rivals, origins, strict=True)),
            )
        own, *checks = ladder.rows_of(ours, prepared)

    loads = [
        (f"HAProxy and nginx, {t}", f"{run.origin_load:.3f}") for t, run in zip(tunings, theirs, strict=True)
    ]
    best = min(theirs, key=lambda run: run.origin_load)
    checks += [
        ("best rival: segments after the warm-up", f"{best.tally.segments:,}"),
        ("best rival: over 3 s late", f"{best.tally.late_segments / best.tally.segments:.2%}"),
        (
            "best rival: bytes that overflowed",
            f"{best.tally.origin_stream_bytes / best.tally.viewer_bytes:.1%}",
        ),
        ("best rival: video in a cache, over a box's storage", f"{best.held_bytes / room:.3f}"),
    ]
    print_table(["origin load", "ladder"], [own, *loads, *checks])
    print(*ours.result["notes"], sep="\n")
