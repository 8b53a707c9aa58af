"""One slot a viewing; pauses; vanished viewers; and the uplink that is lent."""

import asyncio
import socket
import time
from contextlib import asynccontextmanager
from http.client import parse_headers
from io import BytesIO

import pytest

from box_agent.slots import Slot
from box_agent.uplink import Pace, Uplink
from boxfleet_wire import limits
from boxfleet_wire.signing import signature
from tests.players.support import get, requests, watch_url
from tests.support.fleet import until, write_noise

PLAYLIST = "#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\n0.ts\n#EXTINF:1,\n1.ts\n#EXT-X-ENDLIST\n"


def write_show(fleet):
    segments = [write_noise(fleet.media / f"show/{number}.ts", 20_000) for number in range(2)]
    (fleet.media / "show/index.m3u8").write_text(PLAYLIST)
    return segments


def is_idle(fleet):
    return not fleet.desk.tickets and not fleet.busy_boxes()


@asynccontextmanager
async def paused_player(fleet, url):
    """A player with small buffers that has read a response's head, and reads no more until asked."""
    hop = await get(fleet, url, "HEAD", allow_redirects=False)
    if hop.status == 307:
        url = type(url)((await get(fleet, url, allow_redirects=False)).headers["Location"], encoded=True)
    line = socket.socket()
    line.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 65536)
    line.connect((url.host, url.port))
    reader, writer = await asyncio.open_connection(sock=line)
    writer.write(f"GET {url.raw_path_qs} HTTP/1.1\r\nHost: test\r\n\r\n".encode())
    try:
        status, _, head = (await reader.readuntil(b"\r\n\r\n")).partition(b"\r\n")
        assert b" 200 " in status
        yield lambda: reader.readexactly(int(parse_headers(BytesIO(head))["Content-Length"]))
    finally:
        writer.transport.abort()


async def server_of(fleet, through):
    return await fleet.start_gateway() if through == "gateway" else fleet.url


@pytest.mark.parametrize("through", ["tracker", "gateway"])
async def test_probes_seeks_and_parallel_connections_take_one_slot(fleet, through):
    film = write_noise(fleet.media / "film.mp4", 300_000)
    await fleet.start(boxes=1, slots=4, slot_rate=1e8)
    url = watch_url(await server_of(fleet, through), "film.mp4")
    probe = await get(fleet, url, headers={"Range": "bytes=0-1"})
    asked = [(place, start) for place in (url, probe.url) for start in (0, 299_000, 48, 150_000)]
    answers = await asyncio.gather(
        *(get(fleet, at, headers={"Range": f"bytes={start}-"}) for at, start in asked)
    )
    assert [answer.body for answer in answers] == [film[start:] for _, start in asked]
    assert (requests(fleet), len(fleet.desk.tickets)) == (1, 1)

    await get(fleet, url, headers={"User-Agent": "another player"})
    await get(fleet, url.with_query(viewer="kitchen"))
    assert (requests(fleet), len(fleet.desk.tickets)) == (3, 3)


@pytest.mark.parametrize("through", ["tracker", "gateway"])
async def test_segments_belong_to_their_signed_playlists_viewing(fleet, through):
    segments = write_show(fleet)
    await fleet.start(slot_rate=1e8, viewer_secret="a viewer secret")
    server = await server_of(fleet, through)
    expires = str(int(time.time()) + 600)
    signed = {"expires": expires, "signature": signature("a viewer secret", "show/index.m3u8", expires)}
    playlist = watch_url(server, "show/index.m3u8")
    assert (await get(fleet, watch_url(server, "show/0.ts"))).status == 403
    assert (await get(fleet, playlist.with_query(signed | {"viewer": "sofa", "moves": "1"}))).status == 200
    assert [
        (await get(fleet, watch_url(server, f"show/{number}.ts"))).body for number in range(2)
    ] == segments
    assert (requests(fleet), len(fleet.desk.tickets)) == (1, 1)
    assert (await get(fleet, playlist)).status == 403
    assert (await get(fleet, watch_url(server, "show/1.ts"))).body == segments[1]


@pytest.mark.parametrize("back_to", ["box", "tracker", "gateway"])
async def test_a_player_that_hung_up_for_a_pause_resumes_past_its_lease(fleet, brisk, back_to):
    film = write_noise(fleet.media / "film.mp4", 100_000)
    await fleet.start(slot_rate=1e8)
    url = watch_url(await server_of(fleet, back_to), "film.mp4")
    first = await get(fleet, url, headers={"Range": "bytes=0-999"})
    await until(lambda: is_idle(fleet))
    rest = await get(fleet, first.url if back_to == "box" else url, headers={"Range": "bytes=1000-"})
    assert first.body + rest.body == film
    assert (requests(fleet), fleet.origin.sent_bytes) == (1, len(film))
    assert fleet.desk.statistics.resumes >= 1


async def test_a_paused_player_whose_slot_was_taken_resumes_at_the_origin(fleet, brisk):
    film = write_noise(fleet.media / "film.mp4", 1_000_000)
    await fleet.start(boxes=1, slots=1, slot_rate=30_000)
    first = await get(fleet, watch_url(fleet.url, "film.mp4"), headers={"Range": "bytes=0-999"})
    await until(lambda: is_idle(fleet))
    async with fleet.session.get(watch_url(fleet.url, "film.mp4", "?viewer=other")):
        rest = await get(fleet, first.url, headers={"Range": "bytes=1000-"})
    assert (first.body + rest.body, rest.url.port) == (film, fleet.origin.listener.port)


@pytest.mark.parametrize("through", ["tracker", "gateway"])
async def test_a_player_that_stops_reading_frees_its_slot_and_later_goes_on(fleet, brisk, through):
    film = write_noise(fleet.media / "film.mp4", 12_000_000)
    await fleet.start(boxes=1, slots=1, slot_rate=4e7)
    async with paused_player(fleet, watch_url(await server_of(fleet, through), "film.mp4")) as read_on:
        await until(lambda: is_idle(fleet))
        assert await read_on() == film
    assert requests(fleet) == 1
    assert fleet.desk.statistics.resumes >= 1


async def test_vanished_viewers_free_their_slots(fleet, brisk):
    write_noise(fleet.media / "film.mp4", 1_000_000)
    await fleet.start(boxes=1, slots=3, slot_rate=10_000)
    async with (
        paused_player(fleet, watch_url(fleet.url, "film.mp4")),
        paused_player(fleet, watch_url(await fleet.start_gateway(), "film.mp4")),
    ):
        await get(fleet, watch_url(fleet.url, "film.mp4", "?viewer=never-comes"), allow_redirects=False)
        assert requests(fleet) == 3
    await until(lambda: is_idle(fleet))
    assert fleet.desk.core.free_slots(0) == 3


async def test_a_box_paces_what_it_sends(fleet):
    """A lower bound on time, which a busy machine cannot break."""
    write_noise(fleet.media / "film.mp4", 500_000)
    await fleet.start(boxes=1, slots=2, slot_rate=400_000)
    began = time.monotonic()
    await asyncio.gather(*(get(fleet, watch_url(fleet.url, "film.mp4", f"?viewer={name}")) for name in "ab"))
    assert time.monotonic() - began > 1_000_000 / 800_000 - 0.5


def bytes_sent(streams, seconds, slots=4, rate=1e6):
    """What each of several eager streams gets from one uplink, in virtual time."""
    uplink = Uplink(slots)
    uplink.slot_rate = rate
    senders = [[1000.0, Slot(None, 1000.0), Pace(None, rate, 65536), 0] for _ in range(streams)]
    while (sender := min(senders, key=lambda sender: sender[0]))[0] < 1000 + seconds:
        now, slot, pace, _ = sender
        wait = uplink.take(slot, pace, pace.chunk, now)
        sender[0] += max(wait, 0.001)
        sender[3] += 0 if wait else pace.chunk
    return [sender[3] / rate for sender in senders]


def test_idle_uplink_is_lent_to_a_start_but_the_box_keeps_to_its_total():
    assert bytes_sent(1, 5) == [pytest.approx(4 * 5, rel=0.1)]
    assert bytes_sent(1, 100) == [pytest.approx(100 + limits.LEND_S, rel=0.02)]
    assert sum(bytes_sent(3, 20)) == pytest.approx(4 * 20, rel=0.03)
    assert bytes_sent(4, 20) == [pytest.approx(20, rel=0.06)] * 4


@pytest.mark.parametrize("query", ["", "?moves=1"])
async def test_a_player_sent_to_a_box_that_lost_the_copy_still_gets_it(fleet, monkeypatch, query):
    monkeypatch.setattr(limits, "SLOT_WAIT_S", 0.5)
    monkeypatch.setattr(limits, "ANSWER_S", 20)
    film = write_noise(fleet.media / "film.mp4", 1000)
    await fleet.start(boxes=1)
    await fleet.preheat("film.mp4", 1)
    fleet.boxes[0].cache.evict(fleet.desk.shelf.by_path["film.mp4"].id, 0)
    assert (await get(fleet, watch_url(fleet.url, "film.mp4", query))).body == film
