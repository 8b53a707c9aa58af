"""While the tracker is down, and after it is back."""

import asyncio
import time
from itertools import pairwise

import pytest

from boxfleet_wire import limits, outcomes
from boxfleet_wire.protocol import messages
from boxfleet_wire.protocol.lease import leased_url
from boxfleet_wire.util.backoff import Backoff
from client.reading.link import TrackerLink
from client.reading.viewer import Viewer
from tests.faults.support import FAST, LONG, play
from tests.support.fleet import loaded_copies, until, write_noise


async def restart(fleet, scenario=None, **settings):
    port = fleet.tracker.listener.port
    await fleet.stop(fleet.tracker)
    await fleet.start_tracker(scenario, port=port, slot_rate=FAST, **settings)


async def test_without_a_tracker_streams_finish_and_new_ones_start_at_the_origin(fleet, watch):
    film = write_noise(fleet.media / "film.mp4", LONG)
    await fleet.start(boxes=1, slot_rate=FAST)
    running = await watch("film.mp4")
    await fleet.stop(fleet.tracker)
    await until(lambda: not watch.link.up)
    new = await watch("film.mp4")
    assert await running.finish() == await new.finish() == film
    assert (running.from_origin, new.from_origin, new.viewing.outcome) == (0, LONG, outcomes.TRACKER_DOWN)
    async with Viewer(fleet.url, origin=fleet.origin_url) as viewer:
        assert b"".join([chunk async for chunk in viewer.stream("film.mp4", 0, 1000)]) == film[:1000]


@pytest.mark.parametrize("with_state", [False, True])
async def test_a_restarted_tracker_overbooks_nothing_and_refetches_nothing(
    fleet, watch, monkeypatch, with_state
):
    monkeypatch.setattr(limits, "IDLE_S", 60.0)
    film = write_noise(fleet.media / "film.mp4", LONG)
    state = {"state_dir": fleet.folder / "state"} if with_state else {}
    await fleet.start(boxes=2, slots=1, slot_rate=FAST, **state)
    await fleet.preheat("film.mp4", 2)
    first, second = await watch("film.mp4"), await watch("film.mp4")

    await restart(fleet, **state)
    await until(
        lambda: sum(ticket.viewer is not None for ticket in fleet.control.tickets.by_id.values()) == 2
    )
    third = await watch("film.mp4")
    assert third.viewing.outcome == outcomes.HOLDERS_FULL

    assert await first.finish() == film
    await until(lambda: len(fleet.control.tickets.by_id) == len(fleet.busy_boxes()) == 1)
    fleet.drain(*fleet.busy_boxes())  # a stream from before the restart can still be moved
    assert await second.finish() == film
    assert second.moves == ["box"] and second.from_origin == 0
    assert sum(box.cache.origin_bytes for box in fleet.boxes) == LONG


@pytest.mark.parametrize("snapshot", ["names both", "is too old to name any"])
async def test_no_fill_is_ordered_while_boxes_may_still_return(fleet, monkeypatch, snapshot):
    monkeypatch.setattr(limits, "REJOIN_S", 60.0)
    monkeypatch.setattr(limits, "SNAPSHOT_S", 60.0)
    early, late = (write_noise(fleet.media / name, 50_000) for name in ("early.mp4", "late.mp4"))
    state = fleet.folder / "state"
    await fleet.start(boxes=0, slot_rate=FAST, state_dir=state)
    await restart(fleet, state_dir=state)
    old = (state / "snapshot.msgpack").read_bytes()
    slow = await fleet.add_box(storage_titles=1)
    await fleet.preheat("late.mp4", 1)
    await fleet.add_box()
    await fleet.preheat("early.mp4", 1)

    port = fleet.tracker.listener.port
    await fleet.stop(fleet.tracker)
    await fleet.stop(slow)
    if snapshot != "names both":
        (state / "snapshot.msgpack").write_bytes(old)
    await fleet.start_tracker(port=port, slot_rate=FAST, state_dir=state)
    await until(lambda: fleet.control.boxes.boxes_up == 1)
    assert await play(fleet, "early.mp4") == (early, False)
    assert await play(fleet, "late.mp4") == (late, True)
    await fleet.add_box(name=slow.name)
    assert await play(fleet, "late.mp4", viewer=2) == (late, False)
    assert sum(box.cache.origin_bytes for box in fleet.boxes) == len(early) + len(late)


@pytest.mark.parametrize("tracker", ["restarts with no state", "loses every link"])
async def test_an_empty_box_that_returns_first_fetches_nothing_that_the_rest_hold(
    fleet, monkeypatch, tracker
):
    monkeypatch.setattr(limits, "REJOIN_S", 60.0)
    film = write_noise(fleet.media / "film.mp4", 50_000)
    await fleet.start(boxes=1, slot_rate=FAST)
    await fleet.preheat("film.mp4", 1)
    slow, empty = fleet.boxes[0], await fleet.add_box()

    await fleet.stop(slow)
    await until(lambda: fleet.control.boxes.boxes_up == 1)
    if tracker == "loses every link":
        fleet.control.roster.by_name[empty.name].cut()
        await until(lambda: fleet.control.boxes.losses == 2)
    else:
        await restart(fleet)
    await until(lambda: fleet.control.boxes.boxes_up == 1)
    assert await play(fleet, "film.mp4") == (film, True)
    await fleet.add_box(name=slow.name)
    assert await play(fleet, "film.mp4", viewer=2) == (film, False)
    assert not empty.cache.store.copies


async def test_what_was_learnt_of_popularity_survives_a_restart(fleet, watch, monkeypatch):
    for name in "abc":
        write_noise(fleet.media / f"{name}.mp4", 1000)
    adaptive, state = {"placement": "adaptive"}, fleet.folder / "state"
    await fleet.start(boxes=1, scenario=adaptive, slot_rate=1000, state_dir=state)
    for _ in range(40):
        await (await watch("b.mp4")).finish()

    def learnt():
        control = fleet.control
        return {
            fleet.control.titles.entries[title].title.path for title in control.core.learnt(control.now())
        }

    await until(lambda: "b.mp4" in learnt())
    (fleet.media / "a.mp4").unlink()  # the titles' numbers change
    await until(lambda: len(fleet.origin._library.listed.listing) == 2)
    await restart(fleet, adaptive, state_dir=state)
    assert learnt() == {"b.mp4"}
    await restart(fleet, adaptive)
    assert learnt() == set()


async def test_a_damaged_snapshot_is_set_aside(fleet):
    film = write_noise(fleet.media / "film.mp4", 1000)
    noise = write_noise(fleet.folder / "state" / "snapshot.msgpack", 100)
    await fleet.start(boxes=1, state_dir=fleet.folder / "state")
    assert await play(fleet, "film.mp4") == (film, False)
    assert (fleet.folder / "state" / "snapshot.damaged").read_bytes() == noise


async def test_leases_stay_in_order_when_the_trackers_clock_is_set_back(fleet, monkeypatch):
    write_noise(fleet.media / "film.mp4", 1000)
    await fleet.start(boxes=0, state_dir=fleet.folder / "state")
    serial = fleet.control.tickets.serial
    monkeypatch.setattr(time, "time_ns", lambda: 1)
    await restart(fleet, state_dir=fleet.folder / "state")
    assert fleet.control.tickets.serial > serial


async def test_reconnects_back_off(fleet, monkeypatch):
    monkeypatch.setattr(limits, "BACKOFF_MOST_S", 3.0)
    attempts = []

    def hang_up(reader, writer):
        attempts.append(time.monotonic())
        writer.write(b"HTTP/1.1 503 Starting\r\nContent-Length: 0\r\n\r\n")
        writer.close()

    async with await asyncio.start_server(hang_up, "127.0.0.1", 0) as server:
        link = TrackerLink(fleet.session, f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}")
        await link.open(required=False)
        await until(lambda: any(later - earlier > 0.39 for earlier, later in pairwise(attempts)))
        await link.close()
    assert len(attempts) <= 10


def test_the_waits_are_spread_and_capped():
    backoffs = [Backoff(3.0) for _ in range(100)]
    rounds = [[backoff.next() for backoff in backoffs] for _ in range(10)]
    assert max(rounds[0]) <= limits.BACKOFF_FIRST_S
    assert len(set(rounds[-1])) == 100 and all(1.5 <= wait <= 3 for wait in rounds[-1])


async def test_a_copy_between_boxes_that_a_restart_cuts_costs_the_origin_nothing(fleet):
    write_noise(fleet.media / "film.mp4", LONG)
    await fleet.start(boxes=2, slot_rate=LONG / 60)
    await fleet.preheat("film.mp4", 1)
    source, target = sorted(fleet.boxes, key=lambda box: not box.cache.store.copies)
    control, record = fleet.control, fleet.control.titles.by_path["film.mp4"].whole
    async with fleet.session.get(f"{fleet.url}/watch/film.mp4", allow_redirects=False):
        (ticket,) = control.tickets.by_id.values()
    leased = leased_url(*control.tickets.grant(ticket, fleet.control.now()))
    target.cache.fill(messages.FillOrder(control.titles.chunk_of(record), 0, 0, leased))
    (copy,) = await loaded_copies(target)
    await until(lambda: 1 in copy.have)

    await restart(fleet)
    await until(lambda: fleet.control.boxes.boxes_up == 2 and not target.cache.fills.running)
    assert copy.gone and not target.cache.origin_bytes
    control = fleet.control
    (holder,) = control.core.holders(control.titles.by_path["film.mp4"].whole.parts[0])
    assert control.roster.by_index[holder].name == source.name
