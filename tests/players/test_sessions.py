"""A viewing's session: it grants access, tells players apart, and outlives boxes and the tracker."""

import pytest

from boxfleet_wire import limits
from boxfleet_wire.http.media import refusal
from boxfleet_wire.protocol import messages
from tests.players.support import VIEWER_SECRET, get, signed, watch_url
from tests.support.fleet import until
from tests.support.ladders import ADAPTIVE, FRONTS, Player, front, write_ladder

REDIRECTING = ["tracker", "redirect"]


@pytest.fixture
async def show(fleet):
    """Two boxes that both hold all of a ladder, in chunks of four segments."""
    segments = write_ladder(fleet.media / "show", segment_s=5)
    write_ladder(fleet.media / "other")

    async def start(**settings):
        await fleet.start(uplink=10**8, scenario=ADAPTIVE | {"chunk": "20s"}, **settings)
        await fleet.preheat("show", 2)
        return segments

    return start


@pytest.mark.parametrize("through", FRONTS)
async def test_access_follows_from_what_the_request_carries(fleet, show, through):
    segments = await show(viewer_secret=VIEWER_SECRET)
    server = await front(fleet, through)
    player = await Player(fleet).open(signed(server, "show/master.m3u8"))
    assert (await player.get("10000/0.ts")).body == segments["10000/0.ts"]
    assert (await player.get("10000/index.m3u8")).status == 200
    for path in "show/master.m3u8", "show/10000/index.m3u8", "show/10000/1.ts":
        assert (await get(fleet, watch_url(server, path))).status == 403
    for path in "../other/master.m3u8", "../other/10000/0.ts":
        assert (await player.get(path)).status == 403
    token = player.base.parts[2]
    altered = str(player.base).replace(token, token[:-3] + ("AAA" if token[-3:] != "AAA" else "BBB"))
    assert (await get(fleet, altered)).status == 403


@pytest.mark.parametrize("through", FRONTS)
async def test_two_players_behind_one_address_are_two_viewings(fleet, show, through):
    await show()
    url = watch_url(await front(fleet, through), "show/master.m3u8")
    for _ in range(2):
        await (await Player(fleet).open(url)).get("10000/0.ts")
    assert (fleet.dispatcher.statistics.viewings, len(fleet.dispatcher.tickets)) == (2, 2)


@pytest.mark.parametrize("through", REDIRECTING)
async def test_a_segment_that_is_asked_for_again_is_sent_elsewhere(fleet, show, through):
    await show()
    player = await Player(fleet).open(watch_url(await front(fleet, through), "show/master.m3u8"))
    first, second = [(await player.get("10000/0.ts")).box for _ in range(2)]
    assert {first, second} == set(fleet.boxes)
    fleet.drain(first)
    assert (await player.get("10000/1.ts")).box is second
    assert (await player.get("10000/1.ts")).box is None


@pytest.mark.parametrize("through", REDIRECTING)
@pytest.mark.parametrize("fault", ["stopped", "silent"])
async def test_a_viewing_goes_from_box_to_box_and_then_to_the_origin(
    fleet, show, monkeypatch, through, fault
):
    monkeypatch.setattr(limits, "HEARD_WITHIN_S", 0.0)
    segments = await show()
    player = await Player(fleet).open(watch_url(await front(fleet, through), "show/master.m3u8"))
    senders = []
    for name in "10000/0.ts", "10000/1.ts", "10000/2.ts":
        response = await player.get(name)
        assert response.body == segments[name]
        senders.append(box := response.box)
        if box and fault == "stopped":
            await fleet.stop(box)
        elif box:  # it still beats, so only a ping can show it
            obey = box._obey
            box._obey = lambda message, url, obey=obey: (
                isinstance(message, messages.Ping) or obey(message, url)
            )
            box._health.answer = lambda path: refusal(503, "unwell")
    assert set(senders[:2]) == set(fleet.boxes) and senders[2] is None


@pytest.mark.parametrize("through", FRONTS)
async def test_a_viewing_goes_on_after_a_restart_of_the_tracker(fleet, show, through):
    segments = await show(viewer_secret=VIEWER_SECRET)
    player = await Player(fleet).open(signed(await front(fleet, through), "show/master.m3u8"))
    await player.get("10000/0.ts")
    await fleet.stop(fleet.tracker)
    await fleet.start_tracker(
        ADAPTIVE | {"chunk": "20s"}, port=fleet.tracker.listener.port, viewer_secret=VIEWER_SECRET
    )
    await until(lambda: fleet.tracker.control.boxes.boxes_up == 2)
    await until(lambda: through == "tracker" or (fleet.dispatcher.viewers and fleet.gateway._lookup.link.up))
    before = fleet.origin.sent_bytes
    for name in "10000/1.ts", "40000/6.ts":
        assert (await player.get(name)).body == segments[name]
    assert fleet.origin.sent_bytes == before


@pytest.mark.parametrize("has_secret", [False, True])
async def test_redirecting_gateways_go_on_without_the_tracker(fleet, show, has_secret):
    segments = await show(viewer_secret=VIEWER_SECRET)
    servers = [
        await front(fleet, "redirect", viewer_secret=VIEWER_SECRET if has_secret else None) for _ in range(2)
    ]
    player = await Player(fleet).open(signed(servers[0], "show/master.m3u8"))
    box = (await player.get("10000/0.ts")).box
    await fleet.stop(fleet.tracker)
    assert (await player.get("10000/1.ts")).box is box
    assert (await player.get("40000/6.ts")).body == segments["40000/6.ts"]

    at_the_other = str(player.base).replace(servers[0], servers[1])
    statuses = [
        (await get(fleet, url)).status
        for url in (
            at_the_other,
            signed(servers[1], "other/master.m3u8"),
            watch_url(servers[1], "other/10000/0.ts"),
        )
    ]
    assert statuses == ([200, 200, 403] if has_secret else [503] * 3)


async def test_a_redirecting_gateway_asks_the_tracker_only_when_a_chunk_begins(fleet, show, monkeypatch):
    await show()
    player = await Player(fleet).open(watch_url(await front(fleet, "redirect"), "show/master.m3u8"))
    link, asked = fleet.gateway._lookup.link, []
    question = link.question
    monkeypatch.setattr(link, "question", lambda message: asked.append(message.path) or question(message))
    assert all([(await player.get(f"10000/{number}.ts")).box for number in range(8)])
    assert set(asked) == {"show/10000/0.ts", "show/10000/4.ts"}
    assert sum(fleet.dispatcher.statistics.outcomes) == 2


@pytest.mark.parametrize("through", REDIRECTING)
async def test_a_segment_that_was_opened_early_can_be_read_long_after(fleet, brisk, through):
    """ffmpeg opens the next segment while it plays this one, and never asks for a segment twice."""
    segments = write_ladder(fleet.media / "show", rates=[8_000_000], segments=2, segment_s=2)
    await fleet.start(boxes=1, uplink=10**9, scenario=ADAPTIVE | {"chunk": "2s"})
    player = await Player(fleet).open(watch_url(await front(fleet, through), "show/master.m3u8"))
    async with fleet.session.get(player.base.parent / "8000000/0.ts") as response:
        await player.get("8000000/1.ts")
        await until(lambda: not fleet.busy_boxes())
        assert fleet.boxes[0].uploads.sent_bytes < 32_000_000
        assert await response.read() == segments["8000000/0.ts"]


@pytest.mark.parametrize("through", REDIRECTING)
async def test_without_a_session_a_second_request_is_no_complaint(fleet, show, through):
    await show()
    url = watch_url(await front(fleet, through), "show/10000/0.ts")
    assert len({(await get(fleet, url)).url.port for _ in range(3)}) == 1
