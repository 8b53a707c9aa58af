"""One slot a viewing; pauses; vanished viewers; and the uplink that is lent."""

import asyncio
import time

import pytest

from boxfleet_wire import limits
from tests.players.support import get, paused_player, requests, watch_url
from tests.support.fleet import until, write_noise
from tests.support.ladders import FRONTS, front


def is_idle(fleet):
    return not fleet.control.tickets.by_id and not fleet.busy_boxes()


@pytest.mark.parametrize("through", FRONTS)
async def test_probes_seeks_and_parallel_connections_take_one_slot(fleet, through):
    film = write_noise(fleet.media / "film.mp4", 300_000)
    await fleet.start(boxes=1, slots=4, slot_rate=1e8)
    url = watch_url(await front(fleet, through), "film.mp4")
    probe = await get(fleet, url, headers={"Range": "bytes=0-1"})
    asked = [(place, start) for place in (url, probe.url) for start in (0, 299_000, 48, 150_000)]
    answers = await asyncio.gather(
        *(get(fleet, at, headers={"Range": f"bytes={start}-"}) for at, start in asked)
    )
    assert [answer.body for answer in answers] == [film[start:] for _, start in asked]
    assert (requests(fleet), len(fleet.control.tickets.by_id)) == (1, 1)

    await get(fleet, url, headers={"User-Agent": "another player"})
    await get(fleet, url.with_query(viewer="kitchen"))
    assert (requests(fleet), len(fleet.control.tickets.by_id)) == (3, 3)


@pytest.mark.parametrize("through", FRONTS)
async def test_two_like_players_of_one_file_behind_one_address_are_two_viewings(fleet, through):
    film = write_noise(fleet.media / "film.mp4", 12_000_000)
    await fleet.start(boxes=1, slots=2, slot_rate=1e8)
    url = watch_url(await front(fleet, through), "film.mp4")
    async with fleet.session.get(url) as first, fleet.session.get(url) as second:
        assert requests(fleet) == 2
        if through != "gateway":  # which reads from the box at a pace of its own
            assert len(fleet.boxes[0].uploads.streams.held) == 2
        assert await first.read() == await second.read() == film
    await until(lambda: len(fleet.boxes[0].uploads.sent_at) == 2)  # each had a stream of its own


@pytest.mark.parametrize("back_to", ["box", *FRONTS])
async def test_a_player_that_hung_up_for_a_pause_resumes_past_its_lease(fleet, brisk, back_to):
    film = write_noise(fleet.media / "film.mp4", 100_000)
    await fleet.start(slot_rate=1e8)
    url = watch_url(await front(fleet, "tracker" if back_to == "box" else back_to), "film.mp4")
    first = await get(fleet, url, headers={"Range": "bytes=0-999"})
    await until(lambda: is_idle(fleet))
    rest = await get(fleet, first.url if back_to == "box" else url, headers={"Range": "bytes=1000-"})
    assert first.body + rest.body == film
    assert (requests(fleet), fleet.origin.sent_bytes) == (1, len(film))
    assert fleet.control.statistics.resumes >= 1


async def test_a_paused_player_whose_slot_was_taken_resumes_at_the_origin(fleet, brisk):
    film = write_noise(fleet.media / "film.mp4", 1_000_000)
    await fleet.start(boxes=1, slots=1, slot_rate=30_000)
    first = await get(fleet, watch_url(fleet.url, "film.mp4"), headers={"Range": "bytes=0-999"})
    await until(lambda: is_idle(fleet))
    async with fleet.session.get(watch_url(fleet.url, "film.mp4", "?viewer=other")):
        rest = await get(fleet, first.url, headers={"Range": "bytes=1000-"})
    assert (first.body + rest.body, rest.url.port) == (film, fleet.origin.listener.port)


@pytest.mark.parametrize("through", FRONTS)
async def test_a_player_that_stops_reading_frees_its_slot_and_later_goes_on(fleet, brisk, through):
    film = write_noise(fleet.media / "film.mp4", 12_000_000)
    await fleet.start(boxes=1, slots=1, slot_rate=4e7)
    async with paused_player(fleet, watch_url(await front(fleet, through), "film.mp4")) as read_on:
        await until(lambda: is_idle(fleet))
        assert await read_on() == film
    assert requests(fleet) == 1
    assert fleet.control.statistics.resumes >= 1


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
    assert fleet.control.core.state.free[0] == 3


async def test_a_box_paces_what_it_sends(fleet):
    """A lower bound on time, which a busy machine cannot break."""
    write_noise(fleet.media / "film.mp4", 500_000)
    await fleet.start(boxes=1, slots=2, slot_rate=400_000)
    began = time.monotonic()
    await asyncio.gather(*(get(fleet, watch_url(fleet.url, "film.mp4", f"?viewer={name}")) for name in "ab"))
    assert time.monotonic() - began > 1_000_000 / 800_000 - 0.5


@pytest.mark.parametrize("query", ["", "?moves=1"])
async def test_a_player_sent_to_a_box_that_lost_the_copy_still_gets_it(fleet, monkeypatch, query):
    monkeypatch.setattr(limits, "SLOT_WAIT_S", 0.5)
    monkeypatch.setattr(limits, "ANSWER_S", 20)
    film = write_noise(fleet.media / "film.mp4", 1000)
    await fleet.start(boxes=1)
    await fleet.preheat("film.mp4", 1)
    fleet.boxes[0].cache.evict(fleet.control.titles.by_path["film.mp4"].whole.id, 0)
    assert (await get(fleet, watch_url(fleet.url, "film.mp4", query))).body == film
