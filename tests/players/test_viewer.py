"""The gateway, `boxfleet fetch` and the Python viewer: moves, failover, and titles stored in parts."""

import asyncio
import os
import sys

import pytest

from boxfleet import BoxfleetError, InputError, Viewer
from tests.players.support import force_move, get, output_of, requests, watch_url
from tests.support.fleet import until, write_noise


async def boxfleet(fleet, *arguments, **variables):
    command = [sys.executable, "-m", "boxfleet", *arguments]
    return await output_of(*command, cwd=fleet.folder, env=os.environ | variables)


async def by_gateway(fleet, path):
    return (await get(fleet, watch_url(await fleet.start_gateway(), path))).body


async def by_viewer(fleet, path, *span):
    async with Viewer(fleet.url) as viewer:
        return b"".join([chunk async for chunk in viewer.stream(path, *span)])


async def by_fetch(fleet, path):
    status, _, errors = await boxfleet(fleet, "fetch", watch_url(fleet.url, path))
    assert status == 0, errors
    return (fleet.folder / path).read_bytes()


@pytest.mark.parametrize("take", [by_gateway, by_viewer, by_fetch])
async def test_a_title_in_parts_arrives_whole_across_a_move_and_a_dead_box(fleet, no_lending, take):
    film = write_noise(fleet.media / "a film.mp4", 1_000_001)
    await fleet.start(boxes=3, slots=1, scenario={"segments": 3}, slot_rate=1e6)
    await fleet.preheat("a film.mp4", 3)
    taking = asyncio.create_task(take(fleet, "a film.mp4"))
    drained = await force_move(fleet, 50_000)
    await fleet.stop(
        await until(lambda: next((box for box in fleet.busy_boxes() if box is not drained), None))
    )
    assert await taking == film
    assert fleet.control.statistics.moves >= 2
    assert (requests(fleet), fleet.origin.sent_bytes) == (1, len(film))


async def test_any_span_of_a_title_in_parts(fleet):
    film = write_noise(fleet.media / "film.mp4", 100_000)
    tiny = write_noise(fleet.media / "tiny.mp4", 5)  # fewer pieces than parts
    await fleet.start(scenario={"segments": 4}, slot_rate=1e8)
    for start, stop in [(0, 1), (16_383, 16_385), (40_000, None), (7, 7), (99_999, 10**9), (10**9, None)]:
        assert await by_viewer(fleet, "film.mp4", start, stop) == film[start:stop]
    assert await by_gateway(fleet, "tiny.mp4") == tiny
    assert fleet.control.statistics.origin_stream_bytes == 0

    stock = await get(fleet, watch_url(fleet.url, "film.mp4"))
    assert (stock.body, stock.url.port) == (film, fleet.origin.listener.port)
    titles = await (await get(fleet, f"{fleet.url}/api/v1/titles?title=film.mp4")).json()
    assert titles["titles"][0]["rejections"]["needs_gateway"] == 1


async def test_the_gateway_outlives_the_tracker(fleet):
    films = [write_noise(fleet.media / f"{number}.mp4", 50_000) for number in range(2)]
    await fleet.start(slot_rate=1e8)
    gateway = await fleet.start_gateway()
    await fleet.stop(fleet.tracker)
    assert [(await get(fleet, watch_url(gateway, f"{number}.mp4"))).body for number in range(2)] == films


async def test_the_viewer_names_a_mistake(fleet):
    write_noise(fleet.media / "film.mp4", 10)
    await fleet.start()
    with pytest.raises(BoxfleetError, match=r"no 'flim\.mp4'"):
        await by_viewer(fleet, "flim.mp4")
    with pytest.raises(InputError, match="byte 5"):
        await by_viewer(fleet, "film.mp4", 5, 2)
    with pytest.raises(InputError, match="async with"):
        await Viewer(fleet.url).size("film.mp4")


async def test_sign_then_fetch(fleet):
    film = write_noise(fleet.media / "100% é.mp4", 30_000)
    await fleet.start(slot_rate=1e8, viewer_secret="a viewer secret")
    url, kept, link = watch_url(fleet.url, "100% é.mp4"), fleet.folder / "kept.mp4", fleet.folder / "link.mp4"
    kept.write_text("an older download")
    link.symlink_to(kept)

    status, _, errors = await boxfleet(fleet, "fetch", url, "-o", kept)
    assert (status, "signed URL" in errors, kept.read_text()) == (2, True, "an older download")
    assert not list(fleet.folder.glob(".*partial"))

    _, output, _ = await boxfleet(fleet, "sign", url, BOXFLEET_VIEWER_SECRET="a viewer secret")
    signed = output.decode().strip()
    assert (await get(fleet, type(url)(signed, encoded=True))).body == film
    assert (await boxfleet(fleet, "fetch", signed, "-o", link))[0] == 0
    assert (kept.read_bytes(), link.is_symlink()) == (film, True)
