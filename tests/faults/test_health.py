"""Boxes that answer the tracker's pings, and still serve badly or not at all."""

import asyncio
import socket
import time
from contextlib import suppress

import pytest
from yarl import URL

from benchmarks.lines.throttle import Throttle
from benchmarks.ports import free_port
from box_agent.line import meter
from boxfleet_wire import limits
from boxfleet_wire.util.punctuality import Punctuality
from tests.support.fleet import until, write_noise
from tests.support.ladders import Player, write_ladder

UPLINK, SIZE = 1_000_000, 6_000_000


async def open_forward():
    """A port forward or proxy, for a box to stand behind."""
    await (forward := Throttle("127.0.0.1", free_port(), free_port())).open()
    return forward


@pytest.fixture
async def forward(fleet):
    """The fleet's one box is behind it, and has a film that takes a fifth of its uplink."""
    forward = await open_forward()
    write_noise(fleet.media / "film.mp4", SIZE)
    await fleet.start(boxes=0, slot_rate=UPLINK / 5)
    advertise = f"http://127.0.0.1:{forward.port}"
    await fleet.add_box(slots=None, uplink=UPLINK, port=forward.box_port, advertise=advertise)
    await fleet.preheat("film.mp4", 1)
    yield forward
    forward.close()


async def row_of(fleet):
    async with fleet.session.get(f"{fleet.url}/api/v1/boxes", headers=fleet.admin) as response:
        return (await response.json())["boxes"][0]


async def has_health(fleet, health):
    async def matches():
        return (row := await row_of(fleet))["health"] == health and row

    return await until(matches, 90)


async def sent_to(fleet, viewer):
    url = f"{fleet.url}/watch/film.mp4?viewer={viewer}&moves=1"
    async with fleet.session.get(url, allow_redirects=False) as response:
        return URL(response.headers["Location"])


async def read_all(fleet, url):
    with suppress(Exception):  # it may be moved
        async with fleet.session.get(url) as response:
            await response.read()


@pytest.mark.parametrize("has_tcp_info", [True, False])
async def test_a_limit_in_a_proxy_is_found_and_shown(fleet, forward, caplog, monkeypatch, has_tcp_info):
    if not has_tcp_info:
        monkeypatch.setattr(meter, "tcp_info", lambda connection: None)
    forward.rate = 0.3 * UPLINK
    readers = [asyncio.create_task(read_all(fleet, await sent_to(fleet, name))) for name in "abcd"]
    row = await has_health(fleet, "slow_path")
    for reader in readers:
        reader.cancel()
    assert row["uplink"] == UPLINK > 1.2 * row["measured_uplink"] > 0
    assert row["uplink_used"] <= row["measured_uplink"]
    assert fleet.control.statistics.interrupted or row["slots_used"] < 4
    warnings = {each.name: each.fields for each in caplog.records if each.message == "box unhealthy"}
    assert warnings.keys() == {"boxfleet.box", "boxfleet.tracker"}
    assert warnings["boxfleet.tracker"]["declared"] == "8Mbit"
    async with fleet.session.get(f"{fleet.url}/metrics") as response:
        assert 'boxfleet_tracker_box_health{health="slow_path"} 1.0' in await response.text()


async def test_a_viewer_who_reads_slowly_has_the_box_tested_and_does_not_shrink_it(fleet, forward):
    url, estimator, verdicts = await sent_to(fleet, "a"), fleet.boxes[0].gauge.estimator, []
    end_test = estimator.end_test
    estimator.end_test = lambda rate, now: (verdicts.append(rate), end_test(rate, now))
    with socket.socket() as viewer:
        viewer.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        viewer.connect(("127.0.0.1", forward.box_port))
        viewer.sendall(f"GET {url.raw_path_qs} HTTP/1.1\r\nHost: box\r\n\r\n".encode())
        await until(lambda: any(verdicts), 90)
    row = await row_of(fleet)
    assert (row["health"], row["measured_uplink"]) == ("ok", UPLINK)


async def test_a_box_whose_port_forward_is_gone_gets_no_viewers_until_it_is_back(fleet, forward, monkeypatch):
    monkeypatch.setattr(limits, "REACH_CHECK_S", 0.1)
    monkeypatch.setattr(limits, "REACH_RETRY_S", 0.1)
    forward.close()
    await has_health(fleet, "unreachable")
    assert str(await sent_to(fleet, "a")).startswith(fleet.origin_url)
    await forward.open()
    await has_health(fleet, "ok")
    assert (await sent_to(fleet, "b")).port == forward.port


async def test_only_the_tracker_can_make_a_box_send_filler(fleet, forward):
    async with fleet.session.get(f"http://127.0.0.1:{forward.port}/line-test/{'0' * 32}") as response:
        assert response.status == 403


async def test_a_box_on_auto_finds_its_rate_and_is_healthy(fleet):
    forward = await open_forward()
    forward.rate, advertise = 600_000, f"http://127.0.0.1:{forward.port}"
    write_noise(fleet.media / "film.mp4", 1000)
    await fleet.start(boxes=0)
    await fleet.add_box(slots=None, uplink=limits.AUTO_UPLINK, port=forward.box_port, advertise=advertise)

    async def has_found_it():
        return (row := await row_of(fleet))["measured_uplink"] == pytest.approx(600_000, rel=0.2) and row

    row = await until(has_found_it, 90)
    forward.close()
    assert (row["health"], row["uplink"]) == ("ok", row["measured_uplink"])


async def test_a_measurement_does_not_count_if_our_own_loop_stood_still():
    with Punctuality() as punctuality:
        time.sleep(0.2)
    assert not punctuality.is_kept


@pytest.fixture
async def show(fleet, monkeypatch):
    """Two boxes hold a ladder. A player that asks twice for a segment has been failed by its box."""
    monkeypatch.setattr(limits, "REACH_RETRY_S", 0.1)
    write_ladder(fleet.media / "show", segment_s=5)
    await fleet.start(uplink=10**8, scenario={"chunk": "20s"})
    await fleet.preheat("show", 2)

    async def watch(asks):
        player = await Player(fleet, fleet.admin).open(f"{fleet.url}/watch/show/master.m3u8")
        return [(await player.get("10000/0.ts", allow_redirects=False)).box for _ in range(asks)]

    return watch


async def test_a_box_that_fails_several_viewers_is_barred_until_it_has_passed_a_check(fleet, show):
    bad, good = fleet.boxes
    fleet.drain(good)
    for _ in range(limits.COMPLAINANTS):
        assert await show(asks=2) == [bad, None]
    await has_health(fleet, "complaints")
    fleet.drain(good, False)
    assert [await show(asks=1) for _ in range(3)] == [[good]] * 3
    fleet.control.roster.by_id[bad.id].condition.barred_until -= limits.BARRED_FIRST_S
    await has_health(fleet, "ok")
    assert await show(asks=1) == [bad]


async def test_viewers_who_do_no_better_at_the_next_box_count_against_neither(fleet, show):
    for _ in range(2 * limits.COMPLAINANTS):
        assert set((await show(asks=3))[:2]) == set(fleet.boxes)
    assert not any(box.condition.complaints for box in fleet.control.roster.by_index)


async def test_a_player_that_waits_too_long_at_a_full_line_is_sent_to_the_origin(fleet, show, monkeypatch):
    monkeypatch.setattr(limits, "FIRST_TURN_S", 0.05)
    for box in fleet.boxes:
        box.gauge.uplink.is_held, box.gauge.uplink.follow = True, lambda *_, **__: None
    player = await Player(fleet).open(f"{fleet.url}/watch/show/master.m3u8")
    response = await player.get("10000/0.ts")
    assert (len(response.history), str(response.url).startswith(fleet.origin_url)) == (2, True)
    assert response.body == (fleet.media / "show/10000/0.ts").read_bytes()
