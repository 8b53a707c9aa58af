"""Workloads of ladders over real sockets: `run`, `load`, and the stock player that they use."""

import asyncio
import json
import time

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

import boxfleet
from boxfleet.cli import invoke
from boxfleet.workload.prepare import prepare
from boxfleet_wire.http.network import open_session
from client.load.generator import Generator
from client.load.schedule import Scheduled, Scoreboard, Stretch
from client.load.stock_player import Site
from tests.origin.support import index
from tests.players.test_commands import up
from tests.support.ladders import write_ladder

LADDER = boxfleet.Scenario(
    boxes=3,
    uplink="200kB/s",
    storage="300kB",
    titles=10,
    duration="4s",
    chunk="0.5s",
    length=2,
    warmup=0,
    load=0.6,
    renditions=[{"rate": "10kB/s", "share": 0.5}, {"rate": "40kB/s", "share": 0.5}],
    retention=[[0, 1], [1, 0.3]],
    switching=1,
)


def watched(entries):
    return [entry["watched_bytes"] for entry in entries]


@pytest.mark.parametrize("settings", [{}, {"mode": "p2p"}], ids=["stock players", "our own client"])
def test_a_live_run_of_ladders_agrees_with_its_simulation(settings):
    # The tracker keeps the stream of a player that has left for over a second, and the simulator does not.
    # Viewings must be long beside that, or the live fleet has less uplink and its origin sends more.
    scenario = LADDER.replace(
        boxes=16, storage="600kB", titles=48, duration="8s", chunk="1s", length=3, load=0.5
    )
    live, simulated = boxfleet.run(scenario, **settings), boxfleet.simulate(scenario, **settings)
    assert simulated.requests > 1000
    assert (live.failed, live.corrupt, live.viewings) == (0, 0, simulated.viewings)
    # Players fetch ahead, so at the end they have a little that the simulation has not reached.
    assert live.requests == pytest.approx(simulated.requests, rel=0.25)
    assert watched(live.by_rendition) == pytest.approx(watched(simulated.by_rendition), rel=0.25)
    assert live.origin_load == pytest.approx(simulated.origin_load, abs=0.05)
    assert live.slot_use == pytest.approx(simulated.slot_use, rel=0.25)
    sent = live.bytes["origin_streams"] + live.bytes["origin_fills"]
    assert sum(entry["origin_bytes"] for entry in live.by_position) == pytest.approx(sent, rel=1e-3)
    assert live.live["origin_count"]["viewers_took"] == live.bytes["origin_streams"]


def test_streams_count_as_slot_use_only_between_the_warm_up_and_the_runs_end():
    board = Scoreboard(zero=0, opens=2, ends=5, buffer_s=2)
    for begins, until in [(0, 1), (1, 3), (4, 30), (6, 30)]:
        board.count_slot(begins, until, rate=100)
    assert (board.tally.slot_seconds, board.tally.uplink_bytes) == (2, 200)


def test_a_ladder_in_stripes_is_one_request_however_its_viewer_switches():
    scenario = LADDER.replace(placement="lru", segments=2, storage=3, duration="2s", length=1.5)
    prepared = prepare(scenario)
    switching = len(prepared.workload.stretches) - len(prepared.workload)
    live, simulated = boxfleet.run(scenario), boxfleet.simulate(scenario)
    assert (live.failed, live.requests, switching > 0) == (0, simulated.requests, True)
    assert watched(live.by_rendition) == watched(simulated.by_rendition)


def test_load_plays_a_log_through_a_running_fleet_just_as_it_happened(tmp_path, capfd):
    write_ladder(tmp_path / "media/show", rates=(10_000, 40_000, 90_000), segments=6)
    line = '10.0.0.{} - - [01/Jan/2024:00:00:0{} +0000] "GET /show/{} HTTP/1.1" 200 {} "-" "player"\n'
    with (tmp_path / "access.log").open("w") as log:
        for viewer, rates in enumerate([(10_000, 40_000, 40_000), (10_000, 10_000)]):
            log.write(line.format(viewer, 3 * viewer, "master.m3u8", 99))
            for number, rate in enumerate(rates):
                log.write(line.format(viewer, 3 * viewer + number, f"{rate}/{number}.ts", rate))
    with up(tmp_path, "media", "--uplink", "2Mbit", "--json") as output:
        tracker = json.loads(output.readline())["tracker"]
        flags = ["--tracker", tracker, "--trace", str(tmp_path / "access.log"), "--warmup", "0", "--json"]
        assert invoke(["load", *flags]) == 0
    result = boxfleet.Result.from_dict(json.loads(capfd.readouterr().out))
    assert (result.scenario.uplink, result.viewings, result.live["segments"]) == (250_000, 2, 5)
    assert watched(result.by_rendition) == [30_000, 80_000, 0]
    assert result.bytes["origin_streams"] + result.bytes["origin_fills"] == 100_000


@pytest.fixture
def play(tmp_path):
    """Plays two segments from a server that answers the first request for each with `first`."""
    write_ladder(tmp_path / "show", segments=4)
    catalogue, _ = index(tmp_path)

    async def play(first, began_s_ago=0.0):
        asked = []

        async def answer(request):
            asked.append(path := request.match_info["path"])
            data = (tmp_path / path).read_bytes()
            return first(data) if path.endswith(".ts") and asked.count(path) == 1 else web.Response(body=data)

        app = web.Application()
        app.router.add_get("/{path:.+}", answer)
        async with TestServer(app) as server, open_session() as session, asyncio.timeout(60):
            zero = time.monotonic() - began_s_ago
            board = Scoreboard(zero, zero, zero + 100, buffer_s=5)
            site = Site(session, lambda: str(server.make_url("/")), "http://origin.invalid", catalogue)
            viewing = Scheduled(0, 0, 2, 0, "", [Stretch(1, 1, False, 0.25, 0.75, 0, 2)])
            await Generator(site, None, list(catalogue), board).play([viewing])
        return board.tally, asked

    return play


async def test_a_player_asks_again_for_a_segment_that_failed(play):
    tally, asked = await play(lambda data: web.Response(status=503))
    assert asked == ["show/master.m3u8", "show/40000/index.m3u8", *(f"show/40000/{n}.ts" for n in "1122")]
    assert (tally.failed, tally.segments, tally.watched.renditions) == (0, 2, {1: 80_000})
    assert sorted(tally.watched.positions) == [2, 3, 4, 5, 6, 7]


async def test_a_player_notices_wrong_bytes(play):
    tally, _ = await play(lambda data: web.Response(body=data[::-1]))
    assert (tally.failed, tally.corrupt, tally.viewer_bytes) == (1, 1, 0)


async def test_segments_that_are_late_at_the_start_delay_it_and_are_no_stall(play):
    late, _ = await play(lambda data: web.Response(body=data), began_s_ago=60)
    early, _ = await play(lambda data: web.Response(body=data), began_s_ago=-0.01)
    assert (late.late_segments, early.late_segments) == (2, 0)
    assert (late.quality.start_delay_s >= 60, late.stalls) == (True, 0)
