"""Files that are replaced upstream: the change is noticed, and the old version stays gone."""

import asyncio
import json

import pytest
from aiohttp import ClientPayloadError

from boxfleet_wire import limits
from tests.origin.support import front_upstream, noise, play, show, start_fleet, watch
from tests.players.support import get
from tests.support.fleet import until


async def test_a_change_at_any_server_is_noticed(fleet, quirky, quick):
    quirky.files = show() | {"film.bin": noise(60_000)}
    await start_fleet(fleet, boxes=1, url=quirky.url, recheck_s=1e-6)
    assert await play(fleet) <= quirky.files.items() and (await watch(fleet, "film.bin")).status == 200
    quirky.files = show(seed=1) | {"film.bin": noise(60_000, seed=1)}
    assert (await watch(fleet, "film.bin")).body == quirky.files["film.bin"]
    await play(fleet)  # its session may be refused, for it began before the segments were found changed
    assert await play(fleet) <= quirky.files.items()
    del quirky.files["film.bin"]
    assert (await watch(fleet, "film.bin")).status == 404


@pytest.mark.parametrize("lacks", [set(), {"ETag"}, {"Range"}, {"ETag", "Last-Modified"}])
async def test_no_response_mixes_two_versions(fleet, odd, monkeypatch, lacks):
    monkeypatch.setattr(limits, "SPOOL_BYTES", 200_000)
    old, new = noise(900_000), noise(900_000, seed=1)
    odd.lacks, odd.files["film.bin"] = lacks, old
    url = f"{await front_upstream(fleet, odd.url)}/film.bin"
    first = await get(fleet, url, headers={"Range": "bytes=0-99999"})
    odd.files["film.bin"], taken = new, b""
    try:
        async with fleet.session.get(url) as response:
            async for block in response.content.iter_any():
                taken += block
    except ClientPayloadError:
        assert old.startswith(taken)
    else:
        assert taken in (old, new)
    await get(fleet, url, headers={"Range": "bytes=0-9"})
    again = await get(fleet, url)
    assert again.body == new and again.headers["ETag"] != first.headers["ETag"]


async def test_a_title_that_is_being_learnt_anew_is_not_described_as_it_was(fleet, odd):
    odd.files["film.mp4"] = noise(60_000)
    await front_upstream(fleet, odd.url, recheck_s=1e-6)
    ask, held, go_on = fleet.origin._library.answer, asyncio.Event(), asyncio.Event()
    await ask("title", "film.mp4", {})

    async def hold_the_reading_of_its_duration(request):
        if request.method == "GET":
            held.set()
            await go_on.wait()

    odd.before, odd.files["film.mp4"] = hold_the_reading_of_its_duration, noise(70_000)
    await ask("file", "film.mp4", {})
    await until(held.is_set)
    asking = asyncio.create_task(ask("title", "film.mp4", {}))
    await asyncio.sleep(0)
    go_on.set()
    assert json.loads(await asking)["files"][0]["size"] == 70_000


async def test_a_change_that_is_found_while_a_title_is_learnt_is_part_of_the_answer(fleet, odd, monkeypatch):
    odd.files["film.bin"] = noise(60_000)
    await front_upstream(fleet, odd.url, recheck_s=1e-6)
    library, sizes = fleet.origin._library, [80_000, 70_000]
    await library.answer("title", "film.bin", {})
    learn = library._titles._discovery.learn

    async def change():
        odd.files["film.bin"] = noise(sizes.pop())
        await library.answer("file", "film.bin", {})

    async def learn_and_change(front):
        title = await learn(front)
        if sizes:
            await change()
        return title

    monkeypatch.setattr(library._titles._discovery, "learn", learn_and_change)
    await change()
    assert json.loads(await library.answer("title", "film.bin", {}))["files"][0]["size"] == 80_000


async def test_a_late_listing_waits_for_the_next_poll_and_undoes_nothing(fleet, odd, monkeypatch):
    monkeypatch.setattr(limits, "CATALOGUE_POLL_S", 3600)
    monkeypatch.setattr(limits, "CATALOGUE_POLL_MOST_S", 3600)
    odd.files["film.bin"] = noise(60_000)
    await start_fleet(fleet, boxes=1, url=odd.url, recheck_s=1e-6)
    origin, details, titles = fleet.tracker._origin, fleet.tracker._details, fleet.control.titles.by_path
    await watch(fleet, "film.bin")
    changes, _ = await origin.poll()
    odd.files["film.bin"] = noise(70_000)
    assert (await watch(fleet, "film.bin")).body == odd.files["film.bin"]
    await details.follow(changes)
    assert titles["film.bin"].title.size == 70_000

    odd.files["film.bin"] = noise(80_000)
    for question in ("file", "title"):
        await fleet.origin._library.answer(question, "film.bin", {})
    await origin.poll()
    await details.follow(())
    assert titles["film.bin"].title.size == 80_000
