"""Chunks of an upstream's segments, to which a box adds each file when it is first read."""

import asyncio
import os
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from boxfleet_wire import limits
from boxfleet_wire.catalogue.chunks import Chunk, Extent
from boxfleet_wire.protocol import messages
from client.reading.reservation import Reservation
from tests.faults.support import copy_file, flip
from tests.support.fleet import until

SIZES = 10_000, 5_000, 9_000
ESTIMATE = 30_000


@pytest.fixture
def origin(bench):
    for number, size in enumerate(SIZES):
        bench.origin.put(f"show/{number}.ts", size)
    return bench.origin


@pytest.fixture
def chunk(origin):
    return origin.growing(ESTIMATE)


async def plays(box, origin, chunk, *places):
    for place in places:
        path = chunk.extents[place].path
        assert await box.get(chunk, place, origin.measured(path).id) == (200, origin.files[path])


async def box_with(bench, chunk, *places, **settings):
    box = await bench.box(**settings)
    await box.fill(chunk, on_demand=True)
    await plays(box, bench.origin, chunk, *places)
    return box


async def test_only_what_is_read_is_measured_and_it_outlives_a_restart(bench, origin, chunk):
    box = await box_with(bench, chunk)
    await asyncio.gather(*(plays(box, origin, chunk, 2, 0) for _ in range(3)))
    assert origin.asked == {"file": 2, "video": 2}
    box = await bench.box()
    assert [(held.size, held.whole) for held in box.rows] == [(ESTIMATE, False)]
    await plays(box, origin, chunk, 0, 1, 2)
    await box.hears(messages.Filled)
    origin.is_down = True
    box = await bench.box()
    assert [held.whole for held in box.rows] == [True]
    await plays(box, origin, chunk, 0, 1, 2)
    assert origin.asked == {"file": 3, "video": 3}
    assert await box.get(chunk, 1) == (200, origin.files["show/1.ts"])  # with no version, and no origin


@pytest.mark.parametrize("damage", ["torn", "flipped"])
async def test_a_damaged_section_costs_only_the_files_from_there_on(bench, origin, chunk, damage):
    box = await box_with(bench, chunk, 1, 0)
    await box.stop()
    path = copy_file(box.agent)
    head_at = path.read_bytes().rindex(b"show/0.ts")
    os.truncate(path, head_at) if damage == "torn" else flip(path, head_at + 30)
    await plays(await bench.box(), origin, chunk, 2, 1, 0)
    await plays(await bench.box(), origin, chunk, 0, 1, 2)
    assert origin.asked == {"file": 4, "video": 4}


async def test_a_forged_version_costs_no_copy_and_gets_no_bytes(bench, origin, chunk):
    box = await box_with(bench, chunk, 0)
    for origin.is_down in False, True:
        for place in 0, 1:
            at_origin = f"{origin.listener.url}/show/{place}.ts?boxfleet-version={'00' * 16}"
            assert await box.get(chunk, place, bytes(16)) == (307, at_origin)
    await plays(box, origin, chunk, 0)
    assert not box.told(messages.Lost)


@pytest.mark.parametrize("reader", ["of the new version", "of the old version"])
async def test_a_copy_with_an_outdated_file_is_dropped(bench, origin, chunk, reader):
    box = await box_with(bench, chunk, 0)
    old = origin.measured("show/1.ts")
    assert (await box.get(chunk, 1, bytes(16)))[0] == 307  # which has the file measured, and not fetched
    origin.put("show/1.ts", 7000, seed=1)
    named = old if reader == "of the old version" else origin.measured("show/1.ts")
    assert await box.get(chunk, 1, named.id) == (307, named.origin_url(origin.listener.url))
    await box.hears(messages.Lost)
    assert not box.store.copies and not box.told(messages.Failing)


async def test_a_fill_finishes_without_an_absent_file_and_takes_it_later(bench, origin, chunk):
    late = origin.files.pop("show/1.ts")
    box = await bench.box()
    await box.fill(chunk)
    await box.hears(messages.Filled)
    assert (await box.get(chunk, 1))[0] == 404
    box = await bench.box()
    assert [held.whole for held in box.rows] == [True]
    origin.files["show/1.ts"] = late
    await plays(box, origin, chunk, 0, 1, 2)
    assert origin.asked["video"] == 3


@pytest.mark.parametrize("how", [{}, {"hurry": True}, {"on_demand": True}], ids=["copy", "hurry", "relay"])
async def test_a_box_fills_from_one_that_has_the_files_in_another_order(bench, origin, chunk, how):
    source, target = await box_with(bench, chunk, 2, 1, 0), await bench.box("target")
    await target.fill(chunk, source.leased(chunk), **how)
    if "on_demand" not in how:
        await target.hears(messages.Filled)
    await plays(target, origin, chunk, 1, 0, 2)
    assert origin.asked["video"] == 3


async def test_our_own_viewer_checks_each_file_by_the_origins_digests(bench, origin, chunk):
    box = await box_with(bench, chunk, 1)
    copy = await box.agent.cache.open(box.store.copies[chunk.id, 0])
    assert await copy.write(0, [bytes(copy.layout.length(0))], from_origin=True)
    link = SimpleNamespace(session=bench.session, welcome=None, tell=lambda _: False)
    reservation = Reservation(link, origin.listener.url, chunk)
    reservation.admitted(messages.Answer(0, 0, chunk.id, [box.grant(chunk)]))
    for place, stays in (2, True), (1, False):
        file = Extent.of(origin.measured(f"show/{place}.ts"))
        pieces = [piece async for piece in reservation.pieces_of_file(place, file, 0, file.pieces)]
        assert (b"".join(pieces), reservation.grant is not None) == (origin.files[file.path], stays)


async def test_an_overrun_is_taken_off_the_offer_and_waits_for_an_eviction(bench, origin, chunk):
    low, other = replace(chunk, estimate=12_000), Chunk((Extent.named("other/0.ts"),), estimate=13_000)
    box = await box_with(bench, low, 0, storage_bytes=25_000)
    await box.fill(other, on_demand=True)
    playing = asyncio.create_task(plays(box, origin, low, 1))
    assert await box.hears(messages.Resized) == [messages.Resized(None, 22_000)]
    assert origin.asked["video"] == 1
    await box.order(messages.EvictOrder(other.id, 0))
    await playing
    box = await bench.box(storage_bytes=25_000)
    assert (box.heard[0].storage_bytes, box.store.used_bytes, box.rows[0].size) == (22_000, 15_000, 12_000)
    await box.order(messages.EvictOrder(low.id, 0))
    await box.agent.cache.upkeep()
    assert await box.hears(messages.Resized) == [messages.Resized(None, 25_000)]


async def test_a_file_that_the_quota_has_no_room_for_is_passed_through(bench, origin, chunk, monkeypatch):
    monkeypatch.setattr(limits, "SLOT_WAIT_S", 0.05)
    box = await box_with(bench, replace(chunk, estimate=12_000), 0, 1, storage_bytes=12_000)
    await box.hears(messages.Lost)
    await until(lambda: box.store.is_settled)
    assert not list((bench.folder / "box/copies").iterdir())


async def test_the_files_of_older_chunks_are_carried_over_without_the_origin(bench, origin, chunk):
    olds = [Chunk((Extent.of(origin.measured(f"show/{number}.ts")),)) for number in (2, 0)]
    box = await bench.box()
    for old in olds:
        await box.fill(old)
    await until(lambda: len(box.told(messages.Filled)) == 2)
    box = await bench.box()
    origin.is_down = True
    carrying = [messages.FillOrder(chunk, 0, 0, None, True, old.id) for old in olds]
    await box.order(*carrying, *(messages.EvictOrder(old.id, 0) for old in olds))
    await until(lambda: not box.store.uncut and box.store.is_settled)
    box = await bench.box()
    assert [held.chunk for held in box.rows] == [chunk.id]
    await plays(box, origin, chunk, 0, 2)
    assert origin.asked == {"video": 2}
