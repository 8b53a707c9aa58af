"""Past a limit comes a quick refusal, and nobody else notices."""

import asyncio

import aiohttp
import pytest

from boxfleet_wire import limits, outcomes
from boxfleet_wire.errors import BoxfleetError, InputError, PeerError
from boxfleet_wire.protocol import link, messages
from boxfleet_wire.protocol.link import VIEWER_ROUTE
from client.reading.viewer import Viewer
from tests.faults.support import FAST, LONG, SPEAKS, hear, play, redirect, status
from tests.support.fleet import until, write_noise


@pytest.fixture
def film(fleet):
    return write_noise(fleet.media / "film.mp4", 50_000)


def raw_link(fleet):
    return fleet.session.ws_connect(fleet.url + VIEWER_ROUTE, headers=SPEAKS)


async def read_to_end(reader):
    async with asyncio.timeout(20):
        return await reader.read()


@pytest.mark.parametrize(
    ("frame", "reason"),
    [
        (b"\xc1garbage", "malformed"),
        (b"\x91" * 100_000, "malformed"),
        (b"\x91\x93\x20\x01" + b"\x91" * 100_000, "malformed"),  # the depth is in a field of a later version
        (b"\xdd\xff\xff\xff\xff", "malformed"),
        (messages.encode([messages.Leaving()]), "malformed"),
        (messages.encode([messages.Ask(1, "film.mp4", float("nan"))]), "malformed"),
        (messages.encode([messages.Ask(1, "film.mp4")] * 2), "already open"),
    ],
    ids=["garbage", "deep", "deep extra field", "endless", "a box's message", "nan", "twice"],
)
async def test_a_bad_frame_ends_only_its_own_link(fleet, film, watch, frame, reason):
    await fleet.start(boxes=1, slot_rate=FAST)
    watching = await watch("film.mp4")
    async with raw_link(fleet) as peer:
        await peer.send_bytes(frame)
        assert reason in (await hear(peer, messages.Refused)).reason
    assert await watching.finish() == film and watch.link.up


async def test_a_frame_that_is_too_large(fleet, film):
    await fleet.start(boxes=1, slot_rate=FAST)
    async with raw_link(fleet) as peer:
        await hear(peer, messages.Welcome)
        await peer.send_bytes(messages.encode([messages.Release(1)] * (limits.VIEWER_FRAME_BYTES // 3)))
        assert (await peer.receive(20)).type is not aiohttp.WSMsgType.BINARY
    assert await play(fleet, "film.mp4") == (film, False)


async def send(role, data):
    """All that a role answers to these bytes, until it hangs up."""
    reader, writer = await asyncio.open_connection("127.0.0.1", role.listener.port)
    writer.write(data)
    try:
        return await read_to_end(reader)
    finally:
        writer.close()


async def test_garbage_and_slow_peers_on_every_port_delay_nobody(fleet, film):
    await fleet.start(boxes=1, slot_rate=FAST)
    roles = fleet.tracker, fleet.origin, *fleet.boxes
    slow = [asyncio.create_task(send(role, b"GET / HTTP/1.1\r\nX")) for role in roles * 20]
    for role in roles:
        for garbage in (
            b"\x00\xff" * 100 + b"\r\n\r\n",
            b"GET / HTTP/1.1\r\nX: " + b"x" * 20_000 + b"\r\n\r\n",
        ):
            assert b" 400 " in await send(role, garbage)
    assert await play(fleet, "film.mp4") == (film, False)
    for peer in slow:
        peer.cancel()
    await asyncio.wait(slow)


async def test_a_peer_that_never_finishes_its_request_is_cut_off(fleet, film, monkeypatch):
    monkeypatch.setattr(limits, "REQUEST_HEAD_S", 0.3)
    await fleet.start_origin()
    assert await asyncio.gather(send(fleet.origin, b""), send(fleet.origin, b"GET / HTTP/1.1\r\nX")) == [
        b"",
        b"",
    ]


async def test_connections_from_one_address(fleet, film, monkeypatch):
    monkeypatch.setattr(limits, "CONNECTIONS_PER_ADDRESS", 8)
    await fleet.start(boxes=0, slot_rate=FAST)
    port = fleet.tracker.listener.port
    held = [await asyncio.open_connection("127.0.0.1", port) for _ in range(9)]
    assert b" 503 " in await read_to_end(held[-1][0])
    held.pop(0)[1].close()
    await until(lambda: len(fleet.tracker.listener.connections) == 7)
    for _ in range(2):
        await fleet.add_box()  # a box that has shown the secret does not count
    assert await play(fleet, "film.mp4") == (film, False)
    for _, writer in held:
        writer.close()


async def test_connections_on_one_lease(fleet, monkeypatch):
    monkeypatch.setattr(limits, "CONNECTIONS_PER_STREAM", 2)
    monkeypatch.setattr(limits, "IDLE_S", 60.0)
    write_noise(fleet.media / "film.mp4", LONG)
    await fleet.start(boxes=1, slot_rate=FAST)
    url = await redirect(fleet, "film.mp4")
    async with fleet.session.get(url) as first, fleet.session.get(url) as second:
        assert (first.status, second.status, await status(fleet, url)) == (200, 200, 429)


async def test_viewings_from_one_address(fleet, film, watch):
    await fleet.start(boxes=1, slots=8, slot_rate=FAST, viewer_streams=2)
    first, _ = await watch("film.mp4"), await watch("film.mp4")
    with pytest.raises(PeerError, match="more than 2 viewings"):
        await watch("film.mp4")
    assert await status(fleet, f"{fleet.url}/watch/film.mp4") == 429
    await first.finish()
    assert (await watch("film.mp4")).viewing.outcome == outcomes.SERVED


async def test_the_request_rate_of_one_address(fleet, film):
    await fleet.start(boxes=1, slot_rate=FAST, viewer_rate=0.01)
    await redirect(fleet, "film.mp4")
    async with fleet.session.get(f"{fleet.url}/watch/film.mp4") as response:
        assert (response.status, response.headers["Retry-After"]) == (429, "1")
    async with fleet.session.ws_connect(fleet.url + VIEWER_ROUTE, headers=SPEAKS | fleet.admin) as trusted:
        await trusted.send_bytes(messages.encode([messages.Ask(1, "film.mp4")]))
        assert (await hear(trusted, messages.Answer)).grants


async def test_a_flood_of_messages_is_read_slowly(fleet, film, monkeypatch):
    monkeypatch.setattr(limits, "MESSAGES_PER_LINK_S", 10.0)
    await fleet.start(boxes=1, slot_rate=FAST, viewer_rate=2.0)
    async with raw_link(fleet) as peer:
        await peer.send_bytes(messages.encode([messages.Release(1)] * 10_000 + [messages.Ask(1, "film.mp4")]))
        await hear(peer, messages.Answer)
        await peer.send_bytes(messages.encode([messages.Ask(2, "film.mp4")]))
        assert await play(fleet, "film.mp4") == (film, False)
        assert [list(viewer.viewings) for viewer in fleet.control.viewers.connected] == [[1]]
        await fleet.stop(fleet.tracker)


async def test_a_slot_that_is_asked_for_and_never_used_lapses(fleet, film, monkeypatch):
    monkeypatch.setattr(limits, "UNUSED_S", 0.1)
    await fleet.start(boxes=1, slots=1, slot_rate=FAST)
    async with raw_link(fleet) as peer:
        await peer.send_bytes(messages.encode([messages.Ask(1, "film.mp4", 1e12)]))
        assert (await hear(peer, messages.Answer)).grants
        await until(lambda: not fleet.control.tickets.by_id)
        assert await play(fleet, "film.mp4") == (film, False)


async def test_a_peer_that_does_not_read_its_answers_is_cut_off(fleet, monkeypatch):
    monkeypatch.setattr(limits, "VIEWER_QUEUE_BYTES", 100_000)
    film = write_noise(fleet.media / "film.mp4", LONG)
    await fleet.start(boxes=1, slot_rate=FAST)
    async with raw_link(fleet) as peer:
        await hear(peer, messages.Welcome)
        await peer.send_bytes(messages.encode([messages.Describe(1, "film.mp4", None)] * 5000))
        await until(lambda: not fleet.control.viewers.connected)
        received = sum([len(frame.data) async for frame in peer])
    assert received < 200_000  # of 20 MB of manifests
    assert await play(fleet, "film.mp4") == (film, False)


async def test_a_peer_of_another_protocol_version_is_told_so(fleet, film, monkeypatch):
    await fleet.start(boxes=0)
    monkeypatch.setattr(link, "PROTOCOL", 99)
    told = f"speaks protocol version {messages.PROTOCOL}, and its peer version 99"
    with pytest.raises(PeerError, match=told):
        await fleet.add_box()
    with pytest.raises(BoxfleetError, match=told):
        await Viewer(fleet.url).__aenter__()


async def test_more_segments_than_a_lease_can_name(fleet, film):
    with pytest.raises(InputError, match="at most 255 --segments"):
        await fleet.start(boxes=0, scenario={"segments": 256})
