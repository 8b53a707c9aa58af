"""Origins other than ours, and catalogues that change under running viewers."""

import asyncio
from contextlib import suppress

import pytest
from aiohttp import ClientError, web

from boxfleet.cli import invoke
from boxfleet_wire.errors import BoxfleetError
from boxfleet_wire.http.listener import Listener
from client.reading.viewer import Viewer
from tests.origin.servers import web_server
from tests.players.support import get, watch_url
from tests.support.fleet import until, write_noise


def index(fleet):
    assert invoke(["index", str(fleet.media)]) == 0


async def read(viewer, *what):
    return b"".join([chunk async for chunk in viewer.stream(*what)])


@pytest.fixture
def nginx(fleet):
    with web_server("nginx", fleet.media, fleet.folder) as server:
        yield server.settings["url"].rstrip("/")


async def test_nginx_as_the_origin(fleet, brisk, nginx):
    film = write_noise(fleet.media / "a film #1.mp4", 900_000)
    index(fleet)
    await fleet.start(boxes=1, slots=8, origin=nginx, slot_rate=1e8)
    urls = [watch_url(fleet.url, "a film #1.mp4", f"?viewer={viewer}") for viewer in range(8)]
    assert [answer.body for answer in await asyncio.gather(*(get(fleet, url) for url in urls))] == [film] * 8

    def sent():
        lines = (fleet.folder / "sent.log").read_text().splitlines()
        return sum(int(line.rpartition(" ")[2]) for line in lines if "film" in line)

    await until(lambda: sent() >= len(film))
    assert sent() == len(film)

    newer, added = (
        write_noise(fleet.media / name, 900_000, seed=1) for name in ("a film #1.mp4", "added.mp4")
    )
    index(fleet)
    await until(lambda: "added.mp4" in fleet.control.titles.by_path)
    assert (await get(fleet, urls[0])).body == newer
    fleet.drain(fleet.boxes[0])
    rejected = await get(fleet, watch_url(fleet.url, "added.mp4"), headers={"Range": "bytes=10-"})
    assert (rejected.body, rejected.headers["Server"][:5]) == (added[10:], "nginx")


@pytest.fixture(params=["ignores Range", "sends no length"])
async def plain_origin(request, fleet):
    """A static server that always sends the whole file. `sent` counts media bytes."""

    async def handle(asked):
        data = (fleet.media / asked.path[1:]).read_bytes()
        listener.sent += len(data) * asked.path.endswith(".mp4")
        response = web.StreamResponse()
        if request.param == "ignores Range":
            response.content_length = len(data)
        await response.prepare(asked)
        with suppress(ConnectionError):
            await response.write_eof(data)
        return response

    listener = Listener(handle)
    listener.sent = 0
    await listener.start("127.0.0.1", 0)
    yield listener
    await listener.stop()


async def test_an_origin_without_ranges_still_costs_one_copy(fleet, plain_origin):
    film = write_noise(fleet.media / "film.mp4", 5_000_000)
    index(fleet)
    await fleet.start(boxes=1, slots=4, origin=plain_origin.url, slot_rate=1e9)
    starts = [4_900_000, 0, 2_000_000, 4_500_000]
    seeks = (
        get(fleet, watch_url(fleet.url, "film.mp4", f"?viewer={start}"), headers={"Range": f"bytes={start}-"})
        for start in starts
    )
    assert [answer.body for answer in await asyncio.gather(*seeks)] == [film[start:] for start in starts]
    assert plain_origin.sent == len(film)
    fleet.drain(fleet.boxes[0])
    async with Viewer(fleet.url) as viewer:
        assert await read(viewer, "film.mp4", 3_000_001, 3_200_000) == film[3_000_001:3_200_000]
    assert plain_origin.sent == 2 * len(film)


async def change(fleet, path, data):
    """Add, replace or (with None) remove a title, and wait until the tracker knows."""
    before = fleet.control.titles.by_path.get(path)
    (fleet.media / path).unlink(missing_ok=True)
    if data is not None:
        (fleet.media / path).write_bytes(data)
    await until(
        lambda: (now := fleet.control.titles.by_path.get(path)) is not before and bool(now) == bool(data)
    )


@pytest.mark.parametrize("through", ["tracker", "gateway"])
async def test_titles_are_added_replaced_and_removed_without_a_restart(fleet, brisk, through):
    await fleet.start(boxes=1, slot_rate=1e8)
    url = watch_url(await fleet.start_gateway() if through == "gateway" else fleet.url, "film.mp4")
    old, new = b"o" * 100_000, b"n" * 100_000
    assert (await get(fleet, url)).status == 404
    await change(fleet, "film.mp4", old)
    first = await get(fleet, url)
    assert first.body == old

    await change(fleet, "film.mp4", new)
    await until(lambda: not fleet.control.tickets.by_id)
    for place in (url, first.url):
        assert (await get(fleet, place, headers={"Range": "bytes=500-"})).status == 410
    guarded = await get(fleet, url, headers={"Range": "bytes=500-", "If-Range": first.headers["ETag"]})
    assert (guarded.status, guarded.body) == (200, new)

    await change(fleet, "film.mp4", None)
    assert (await get(fleet, url)).status == 404
    await until(lambda: not fleet.boxes[0].cache.store.copies)


@pytest.mark.parametrize("through", ["tracker", "gateway"])
async def test_a_running_viewer_ends_the_version_it_began(fleet, brisk, no_lending, through):
    old = write_noise(fleet.media / "film.mp4", 300_000)
    await fleet.start(boxes=1, slot_rate=300_000)
    await fleet.preheat("film.mp4", 1)
    url = watch_url(await fleet.start_gateway() if through == "gateway" else fleet.url, "film.mp4")
    async with fleet.session.get(url) as response:
        reading = asyncio.create_task(response.read())
        await change(fleet, "film.mp4", b"n" * 1000)
        assert await reading == old
    assert (await get(fleet, url)).body == b"n" * 1000


async def test_bytes_that_the_catalogue_does_not_name_reach_no_viewer(fleet, brisk, nginx):
    """The file was replaced under a static server, and not indexed again."""
    old = write_noise(fleet.media / "film.mp4", 200_000)
    index(fleet)
    (fleet.media / "film.mp4").write_bytes(old[:100_000] + b"n" * 100_000)
    await fleet.start(boxes=1, origin=nginx, slot_rate=1e8)
    taken = bytearray()
    with suppress(ClientError):
        async with fleet.session.get(watch_url(fleet.url, "film.mp4")) as response:
            async for chunk in response.content.iter_any():
                taken += chunk
    assert 0 < len(taken) <= 100_000
    assert old.startswith(taken)
    fleet.drain(fleet.boxes[0])
    async with Viewer(fleet.url) as viewer:
        with pytest.raises(BoxfleetError, match="does not match the catalogue"):
            await read(viewer, "film.mp4")
