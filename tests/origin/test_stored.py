"""What release 0.2 wrote. Every later release must open it whole, so never write it anew."""

import asyncio
import hashlib
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from aiohttp import web

from boxfleet_wire.errors import InputError
from origin_server.upstream.database import Database
from tests.faults.test_formats import content
from tests.origin.support import finished_playlist, front_upstream, segments_of, watch
from tests.players.support import watch_url
from tests.support.ladders import ADAPTIVE, Player

STORED = Path(__file__).parents[1] / "released/0.2/stored"
FILES = {
    "film.bin": content("film", 20_000),
    "show/v.m3u8": finished_playlist("0.ts", "1.ts"),
    "show/0.ts": content("0", 1000),
    "show/1.ts": content("1", 1000),
}
PARTS = {"parts/v.m3u8": finished_playlist("p.ts?n=0", "p.ts?n=1"), "parts/p.ts": content("p", 1000)}


async def assert_nothing_is_fetched_again(fleet, stored, origin):
    await fleet.start(0, origin=origin, scenario=ADAPTIVE, state_dir=stored / "tracker")
    box = await fleet.add_box(cache_dir=stored / "box", slots=None, uplink=10**9)
    assert {path: (await watch(fleet, path)).body for path in FILES} == FILES
    assert (box.uploads.sent_bytes, box.cache.origin_bytes) == (22_000, 0)


@pytest.mark.parametrize("is_origin_up", [True, False])
async def test_a_fleet_on_a_folder(fleet, tmp_path, is_origin_up):
    stored = shutil.copytree(STORED / "folder", tmp_path / "stored")
    shutil.copytree(stored / "media", fleet.media, dirs_exist_ok=True)
    origin = await fleet.start_origin()
    if not is_origin_up:
        await fleet.stop(fleet.origin)
    await assert_nothing_is_fetched_again(fleet, stored, origin)


@pytest.fixture
def upstream(fleet, odd, tmp_path):
    """The store is named after its upstream's URL, and the server has the ETags that it had then."""
    stored = shutil.copytree(STORED / "upstream", tmp_path / "stored")
    (store,) = shutil.copytree(stored / "origin", fleet.folder / "origin").iterdir()
    store.rename(store.with_stem(f"upstream-{hashlib.sha256(odd.url.encode()).hexdigest()[:16]}"))
    odd.files = FILES | PARTS
    odd.versions = {data: len(data) + sum(data) for data in odd.files.values()}
    return stored


@pytest.mark.parametrize("is_upstream_up", [True, False])
async def test_a_fleet_on_an_upstream(fleet, odd, upstream, is_upstream_up):
    url = odd.url
    if not is_upstream_up:
        await odd.listener.stop()
    await assert_nothing_is_fetched_again(fleet, upstream, await front_upstream(fleet, url))


async def test_a_title_whose_queries_were_dropped_is_put_right(fleet, odd, upstream):
    odd.before = lambda request: asyncio.sleep(
        0, web.Response(text=request.query["n"] * 1000) if "n" in request.query else None
    )
    origin = await front_upstream(fleet, odd.url)
    await fleet.start(0, origin=origin, scenario=ADAPTIVE, state_dir=upstream / "tracker")
    await fleet.add_box(cache_dir=upstream / "box")
    player = await Player(fleet).open(watch_url(fleet.url, "parts/v.m3u8"))
    assert [answer.body for answer in await segments_of(player)] == [b"0" * 1000, b"1" * 1000]


def test_a_later_upstream_store_is_refused(fleet, odd, upstream):
    (store,) = (fleet.folder / "origin").iterdir()
    with closing(sqlite3.connect(store)) as database:
        database.execute("pragma user_version = 3")
    with pytest.raises(InputError, match="format version 3"):
        Database(store.parent, odd.url)
