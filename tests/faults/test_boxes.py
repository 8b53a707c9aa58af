"""Boxes that are killed, frozen, cut off, stopped, or that lie."""

import asyncio
import signal

import pytest

from boxfleet_wire import limits
from boxfleet_wire.protocol import messages
from boxfleet_wire.util.tasks import cancel_all
from tests.faults.support import FAST, LONG, Cable, Tap, flip, play, redirect
from tests.support.fleet import until, write_noise


@pytest.fixture
async def film(fleet):
    film = write_noise(fleet.media / "film.mp4", LONG)
    await fleet.start(boxes=0, slot_rate=FAST)
    return film


async def on_first_of_two(fleet, watch):
    """A viewing at the only box so far, and then a second box with a copy."""
    await fleet.preheat("film.mp4", 1)
    watching = await watch("film.mp4")
    await fleet.add_box()
    await fleet.preheat("film.mp4", 2)
    return watching


async def test_a_killed_box_is_replaced_in_mid_title_and_returns_with_its_cache(
    fleet, film, watch, spawn_box
):
    process, record = await spawn_box()
    watching = await on_first_of_two(fleet, watch)
    process.kill()
    assert await watching.finish() == film
    assert watching.moves == ["box"] and watching.from_origin == 0
    await until(lambda: not record.up)
    for viewer in range(4):
        assert not (await redirect(fleet, "film.mp4", viewer=viewer)).startswith(f"{record.url}/")

    assert (await spawn_box())[1] is record
    await fleet.stop(fleet.boxes[0])
    await until(lambda: list(fleet.control.core.holders(0)) == [record.index])
    assert await play(fleet, "film.mp4") == (film, False)
    assert fleet.origin.sent_bytes == LONG


async def test_a_frozen_box_is_noticed_and_is_welcome_back(fleet, film, watch, spawn_box):
    process, record = await spawn_box()
    watching = await on_first_of_two(fleet, watch)
    process.send_signal(signal.SIGSTOP)
    await until(lambda: not record.up)
    assert await watching.finish() == film
    assert watching.moves == ["box"] and watching.from_origin == 0
    process.send_signal(signal.SIGCONT)
    await until(lambda: record.up and fleet.control.core.state.free[record.index] == record.capacity.slots)
    assert list(fleet.control.core.holdings(record.index)) == [0]


async def test_sigterm_moves_the_streams_before_the_box_stops(fleet, film, watch, spawn_box):
    process, record = await spawn_box()
    watching = await on_first_of_two(fleet, watch)
    process.terminate()
    await until(lambda: process.poll() is not None)
    assert process.returncode == 0 and record.leaving and not record.condition.complaints
    assert await watching.finish() == film
    assert watching.moves == ["box"] and watching.from_origin == 0


async def test_after_a_kill_in_mid_fill_only_verified_pieces_are_kept(fleet, film, spawn_box):
    process, record = await spawn_box()
    tap, kept = Tap(fleet.origin, budget=limits.MIB), limits.MIB
    await redirect(fleet, "film.mp4")
    copies = fleet.folder / "real" / "copies"
    await until(lambda: any(path.read_bytes().endswith(film[:kept]) for path in copies.iterdir()))
    process.kill()
    await until(lambda: not record.up and not tap.waiting)
    (partial,) = copies.iterdir()
    flip(partial, partial.stat().st_size - 1)  # as if the kill had torn its last write
    tap.open()

    await spawn_box()
    assert await play(fleet, "film.mp4", viewer="later") == (film, False)
    assert fleet.origin.sent_bytes == LONG + fleet.control.titles.entries[0].title.files[0].piece_size


async def test_a_box_that_is_cut_off_is_noticed(fleet, film, watch, monkeypatch):
    async with Cable(fleet.tracker.listener.port) as cable:
        await fleet.add_box(tracker=cable.url)
        watching, (record,) = await watch("film.mp4"), fleet.control.roster.by_index
        with monkeypatch.context() as patch:
            patch.setattr(limits, "MISSED_BEATS", 1.2)
            cable.cut = True
            await until(lambda: not record.up)
        assert (await redirect(fleet, "film.mp4")).startswith(fleet.origin_url)
        assert await watching.finish() == film
        assert watching.moves == ["origin"] and 0 < watching.from_origin < LONG
        cable.mend()
        await until(lambda: record.up and not fleet.control.tickets.by_id)


async def test_a_box_that_sends_wrong_bytes_is_left(fleet, film, watch):
    liar = await fleet.add_box()
    honest_read = liar.cache.read

    async def read(copy, start, stop, *how):
        data = await honest_read(copy, start, stop, *how)
        return data if start < LONG // 2 else bytes(len(data))

    liar.cache.read = read
    watching = await on_first_of_two(fleet, watch)
    assert await watching.finish() == film
    assert (watching.refused, watching.moves, watching.from_origin) == (1, ["box"], 0)


async def test_a_box_that_trickles_is_left(fleet, film, watch, monkeypatch):
    monkeypatch.setattr(limits, "SILENCE_S", 0.5)
    box = await fleet.add_box()

    async def read(copy, start, stop, *how):
        await asyncio.sleep(0.05)
        return film[start : start + 1]

    box.cache.read = read
    async with asyncio.timeout(30):
        watching = await watch("film.mp4")
    assert await watching.finish() == film
    assert watching.moves == ["origin"]


async def test_a_viewer_whose_box_dies_waits_for_an_origin_that_is_restarting(fleet, film, watch):
    box = await fleet.add_box()
    await fleet.preheat("film.mp4", 1)
    watching, port = await watch("film.mp4"), fleet.origin.listener.port
    await fleet.stop(fleet.origin)
    await fleet.stop(box)
    finishing = asyncio.create_task(watching.finish())
    await until(lambda: watching.moves)
    await fleet.start_origin(port)
    assert await finishing == film


async def test_what_the_origin_sends_for_a_reader_that_has_left_is_counted(bench):
    bench.origin.put("show/0.ts", 3000)
    chunk, box = bench.origin.listed(), await bench.box()
    await box.fill(chunk, on_demand=True)
    copy = await box.agent.cache.find(chunk.id, 0)
    await box.order(messages.EvictOrder(chunk.id, 0))
    bench.origin.may_send.clear()
    reader = asyncio.create_task(box.agent.cache.read(copy, 0, 3000, bytearray(3000), account=7))
    await until(lambda: bench.origin.asked["video"])
    await cancel_all([reader])
    bench.origin.may_send.set()
    assert await box.hears(messages.Charged) == [messages.Charged(7, 3000, 0)]
