"""Chunks whose digests are listed apart: anybody may supply those, and nobody is trusted for them."""

from types import SimpleNamespace

import pytest
from aiohttp import web
from msgspec.structs import replace

from boxfleet_wire.catalogue.chunks import Chunk, Extent
from boxfleet_wire.catalogue.files import File, digests_of
from boxfleet_wire.protocol import messages
from client.reading.reservation import Reservation
from client.reading.stripe_reader import Corrupt
from tests.faults.bench import PIECE


@pytest.fixture
def chunk(bench):
    for number in range(3):
        bench.origin.put(f"show/{number}.ts", 10_000 + number)
    return bench.origin.listed()


async def filled_box(bench, chunk, name="box"):
    box = await bench.box(name)
    await box.fill(chunk)
    await box.hears(messages.Filled)
    return box


async def view(bench, chunk, box=None):
    """What our own viewer reads without a tracker, and whether it stayed at its box."""
    link = SimpleNamespace(session=bench.session, welcome=None, tell=lambda _: False)
    reservation = Reservation(link, bench.origin.listener.url, replace(chunk))
    reservation.admitted(messages.Answer(0, 0, chunk.id, [box.grant(chunk)] if box else []))
    data = b"".join([piece async for piece in reservation.pieces(0, chunk.pieces)])
    return data, reservation.grant is not None


def lie(box, chunk):
    async def wrong_digests(_):
        return web.Response(body=bytes(32 * chunk.pieces))

    box.agent.uploads._send_digests = wrong_digests


@pytest.mark.parametrize("ignores_range", [False, True])
async def test_they_are_fetched_once_and_outlive_orders_and_restarts(bench, chunk, ignores_range):
    origin = bench.origin
    origin.ignores_range = ignores_range
    box = await filled_box(bench, chunk)
    assert origin.asked == {"annex": 1, "video": 3}
    origin.is_down = True
    await box.fill(replace(chunk, title="renamed"), on_demand=True)
    assert await box.get(chunk, 1) == (200, origin.files["show/1.ts"])
    box = await bench.box()
    assert await view(bench, chunk, box) == (b"".join(origin.files.values()), True)
    assert origin.asked == {"annex": 1, "video": 3}


@pytest.mark.parametrize("on_demand", [False, True])
async def test_a_box_takes_them_from_the_box_that_it_fills_from(bench, chunk, on_demand):
    source, target = await filled_box(bench, chunk), await bench.box("target")
    bench.origin.is_down = True
    await target.fill(chunk, source.leased(chunk), on_demand=on_demand)
    if not on_demand:
        await target.hears(messages.Filled)
    assert await target.get(chunk, 2) == (200, bench.origin.files["show/2.ts"])
    assert bench.origin.asked == {"annex": 1, "video": 3}


async def test_a_box_that_gives_wrong_ones_is_left(bench, chunk):
    liar, target = await filled_box(bench, chunk), await bench.box("target")
    lie(liar, chunk)
    assert await view(bench, chunk, liar) == (b"".join(bench.origin.files.values()), False)
    await target.fill(chunk, liar.leased(chunk))
    await target.hears(messages.Lost)
    assert not target.told(messages.Failing)


@pytest.mark.parametrize("fault", ["wrong digests", "no digests", "wrong video"])
async def test_the_origin_is_not_trusted_either(bench, chunk, fault):
    origin = bench.origin
    if fault == "wrong video":
        origin._send = lambda request, data, send=origin._send: send(
            request, data if data is origin.annex else bytes(len(data))
        )
    else:
        origin.annex = bytes(len(origin.annex) if fault == "wrong digests" else 0)
    box = await bench.box()
    await box.fill(chunk, on_demand=True)
    assert (await box.get(chunk, 0))[0] == 307
    await box.hears(messages.Failing)
    assert not box.store.copies
    if fault != "no digests":
        with pytest.raises(Corrupt):
            await view(bench, chunk)


@pytest.mark.parametrize("piece_size", [PIECE, 3000])
async def test_they_are_carried_over_from_a_whole_ladder_without_the_origin(bench, chunk, piece_size):
    origin = bench.origin
    files = (
        File(path, len(data), piece_size, digests_of(data, piece_size)) for path, data in origin.files.items()
    )
    ladder = Chunk(tuple(replace(Extent.of(file), file_id=origin.measured(file.path).id) for file in files))
    box = await filled_box(bench, ladder)
    origin.is_down = True
    await box.order(messages.FillOrder(chunk, 0, 0, None, True, ladder.id), messages.EvictOrder(ladder.id, 0))
    assert await view(bench, chunk, box) == (b"".join(origin.files.values()), True)
    assert origin.asked == {"video": 3}
