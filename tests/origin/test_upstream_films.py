"""Films at their real counts of files, and what each costs the upstream and the origin role's store."""

import asyncio
import json
import sqlite3
from contextlib import closing

import msgspec
import pytest
from aiohttp import web

from boxfleet_wire import limits
from boxfleet_wire.catalogue.files import annex_id
from boxfleet_wire.catalogue.titles import Title
from origin_server.upstream.references import Reference
from tests.origin.support import (
    finished_playlist,
    front_upstream,
    master_playlist,
    mpd,
    noise,
    start_fleet,
    watch,
)
from tests.players.support import get, watch_url
from tests.support.fleet import until
from tests.support.ladders import Player

SEGMENTS = 1800
TRACKS = ["v0", "v1", "v2", "v3", "v4", "a0", "a1"]


def film(folder="film", query="", segments=SEGMENTS):
    """Its playlists, and the first three segments of one rendition."""
    sound = "".join(f'#EXT-X-MEDIA:TYPE=AUDIO,URI="{track}/i.m3u8"\n' for track in TRACKS[5:])
    files = {"a.m3u8": master_playlist(*(f"{track}/i.m3u8" for track in TRACKS[:5]), head=sound).encode()}
    playlist = finished_playlist(*(f"{number}.ts{query}" for number in range(segments)))
    files |= {f"{track}/i.m3u8": playlist for track in TRACKS}
    files |= {f"v0/{number}.ts": noise(40_000, f"{folder} {number}") for number in range(3)}
    return {f"{folder}/{name}": data for name, data in files.items()}


async def ask(fleet, origin, question, path):
    answer = await get(fleet, f"{origin}/boxfleet.d/{question}/{path}")
    assert answer.status == 200, answer.body
    return answer.body


async def title_at(fleet, origin, path):
    return msgspec.json.decode(await ask(fleet, origin, "title", path), type=Title)


async def fill(fleet, origin, path):
    """What a tracker and then a box ask for one segment."""
    for _ in range(2):
        await ask(fleet, origin, "file", path)
    return (await get(fleet, f"{origin}/{path}")).body


def store_of(fleet):
    (store,) = (fleet.folder / "origin").glob("*.sqlite")
    return closing(sqlite3.connect(store))


def rows_in(fleet):
    with store_of(fleet) as store:
        tables = [name for (name,) in store.execute("select name from sqlite_master where type = 'table'")]
        return sum(store.execute(f"select count() from {table}").fetchone()[0] for table in tables)


@pytest.mark.parametrize("query", ["", "?token=abc"])
async def test_a_film_costs_its_playlists_and_one_request_a_segment(fleet, odd, query):
    odd.files = film(query=query)
    origin = await front_upstream(fleet, odd.url)
    odd.requests.clear()
    title = await title_at(fleet, origin, "film/a.m3u8")
    assert [(len(each), each.is_measured) for each in title.series] == [(SEGMENTS, False)] * 7
    assert [each.rate for each in title.renditions] == [1000] * 5 + [24_000] * 2
    assert len(odd.requests) == 8 and rows_in(fleet) < 150

    for number, path in enumerate(title.series[0].paths()[:3]):
        viewers = await asyncio.gather(*(fill(fleet, origin, path) for _ in range(2)))
        assert viewers == [odd.files[f"film/v0/{number}.ts"]] * 2
    assert [each.query_string for each in odd.requests[8:]] == [query[1:]] * 3


async def test_a_dash_film_costs_its_manifest(fleet, odd):
    steps = '<S d="3"/><S d="5"/>' * (SEGMENTS // 2)
    timeline = f"<SegmentTimeline>{steps}</SegmentTimeline>"
    template = f'<SegmentTemplate media="$RepresentationID$/$Time$.m4s">{timeline}</SegmentTemplate>'
    tracks = "".join(f'<Representation id="{track}" bandwidth="800"/>' for track in TRACKS)
    manifest = mpd(f"<Period><AdaptationSet>{template}{tracks}</AdaptationSet></Period>", 7200)
    odd.files = {"film.mpd": manifest.encode(), "v1/7195.m4s": b"the end"}
    origin = await front_upstream(fleet, odd.url)
    odd.requests.clear()
    assert [len(each) for each in (await title_at(fleet, origin, "film.mpd")).series] == [SEGMENTS] * 7
    assert steps.encode() in (await get(fleet, f"{origin}/film.mpd")).body
    assert (await fill(fleet, origin, "v1/7195.m4s"), len(odd.requests)) == (b"the end", 2)


async def test_details_are_those_of_the_listing_whatever_is_measured(fleet, odd):
    odd.files = film(segments=20)
    origin = await front_upstream(fleet, odd.url)
    details = await ask(fleet, origin, "title", "film/a.m3u8")
    await fill(fleet, origin, "film/v0/1.ts")
    await fleet.stop(fleet.origin)
    await odd.listener.stop()

    origin = await front_upstream(fleet, odd.url)
    (listed,) = json.loads((await get(fleet, f"{origin}/boxfleet.json")).body)["titles"]
    assert listed["part"] == annex_id(details)
    assert (await get(fleet, f"{origin}/boxfleet.d/{listed['part']}.json")).body == details
    assert await ask(fleet, origin, "title", "film/a1/19.ts") == details


async def test_a_segment_passes_once_from_any_server(fleet, quirky):
    quirky.files = film(segments=3)
    origin = await front_upstream(fleet, quirky.url)
    await title_at(fleet, origin, "film/a.m3u8")
    quirky.requests.clear()
    assert await fill(fleet, origin, "film/v0/1.ts") == quirky.files["film/v0/1.ts"]
    assert len(quirky.requests) == 1


async def test_a_segment_is_described_before_its_body_comes(fleet, odd):
    odd.files, go_on = film(segments=3), asyncio.Event()
    origin, segment = await front_upstream(fleet, odd.url), odd.files["film/v0/0.ts"]
    await title_at(fleet, origin, "film/a.m3u8")

    async def hold_the_body(request):
        response = web.StreamResponse(headers=odd.validators(segment))
        response.content_length = len(segment)
        await response.prepare(request)
        await go_on.wait()
        await response.write(segment)
        return response

    odd.before, odd.requests = hold_the_body, []
    assert json.loads(await ask(fleet, origin, "file", "film/v0/0.ts"))["size"] == len(segment)
    go_on.set()
    assert (await fill(fleet, origin, "film/v0/0.ts"), len(odd.requests)) == (segment, 1)


async def test_only_the_start_of_a_long_segment_comes_unasked(fleet, odd, monkeypatch):
    monkeypatch.setattr(limits, "SEGMENT_BYTES", 32 * limits.KIB)
    odd.files = film(segments=3)
    origin = await front_upstream(fleet, odd.url)
    await title_at(fleet, origin, "film/a.m3u8")
    odd.sent = 0
    assert json.loads(await ask(fleet, origin, "probe", "film/v0/1.ts"))["size"] == 40_000 and not odd.sent
    await ask(fleet, origin, "file", "film/v0/0.ts")
    assert odd.sent == 32 * limits.KIB
    assert (await fill(fleet, origin, "film/v0/0.ts"), odd.sent) == (odd.files["film/v0/0.ts"], 40_000)


async def test_replaced_segments_have_only_the_playlists_checked_and_only_once(fleet, odd):
    odd.files = film(segments=3)
    origin = await front_upstream(fleet, odd.url)
    await title_at(fleet, origin, "film/a.m3u8")
    paths = [f"film/v0/{number}.ts" for number in range(3)]
    for path in paths:
        await fill(fleet, origin, path)
    odd.files |= {path: noise(30_000, path) for path in paths}
    odd.requests.clear()
    for path in paths[:2]:
        await fleet.origin._library._files.look(path, False, since=float("inf"))
        await title_at(fleet, origin, "film/a.m3u8")
    asked = [request.path.removeprefix("/videos/") for request in odd.requests]
    assert sorted(asked) == sorted([*paths[:2], *(path for path in odd.files if path.endswith(".m3u8"))])


async def test_an_answer_that_brings_a_file_counts_as_a_check(fleet, odd):
    odd.files["film.bin"] = noise(60_000)
    origin, files = await front_upstream(fleet, odd.url), fleet.origin._library._files
    measured = await files.look("film.bin", False)
    await get(fleet, f"{origin}/film.bin")
    assert (await files.look("film.bin", False)).checked > measured.checked
    assert [each.method for each in odd.requests if each.path.endswith(".bin")].count("HEAD") == 1


async def test_a_burst_of_cold_films_waits_its_turn(fleet, odd, monkeypatch):
    monkeypatch.setattr(limits, "UPSTREAM_DISCOVERIES", 2)
    odd.files = {f"{number}/v.m3u8": finished_playlist("0.ts", "1.ts") for number in range(20)}
    origin, go_on = await front_upstream(fleet, odd.url), asyncio.Event()

    async def hold(request):
        await go_on.wait()

    odd.before, odd.requests = hold, []
    opening = asyncio.gather(*(title_at(fleet, origin, path) for path in odd.files))
    await until(lambda: len(fleet.origin._library._titles._learning) == 20 and len(odd.requests) >= 2)
    assert len(odd.requests) == 2
    go_on.set()
    assert [title.path for title in await opening] == list(odd.files)


async def test_titles_whose_segments_are_named_alike_keep_their_own(fleet, odd):
    names = {number: [f"all/{part}-{number}.ts" for part in "ab"] for number in range(40)}
    odd.files = {f"{number}.m3u8": finished_playlist(*its) for number, its in names.items()}
    odd.files["mix.m3u8"] = finished_playlist(names[1][0], "all/c.ts", names[39][1])
    origin = await front_upstream(fleet, odd.url)
    titles = [await title_at(fleet, origin, path) for path in odd.files]
    assert titles[-1].borrowed == {names[1][0], names[39][1]}
    for number in (0, 1, 39):
        assert (await title_at(fleet, origin, names[number][1])).path == f"{number}.m3u8"


async def test_a_store_with_a_row_for_each_file_and_no_details_opens_without_the_upstream(fleet, odd):
    odd.files = film(query="?token=abc", segments=20)
    origin = await front_upstream(fleet, odd.url)
    title = await title_at(fleet, origin, "film/a.m3u8")
    path = title.series[0].paths()[1]
    version = await ask(fleet, origin, "file", path)
    await fleet.stop(fleet.origin)
    with store_of(fleet) as store, store:
        store.executescript("drop table details; drop table series; drop table ref_pages")
        rows = [(file.path, title.path, file.role) for file in title.files]
        store.executemany("replace into members values (?, ?, ?)", rows)
        reference = msgspec.msgpack.encode(Reference("film/v0/1.ts?token=abc", "film/v0/i.m3u8", ()))
        store.execute("insert into refs values (?, ?, 'film/v0/i.m3u8', 1)", (path, reference))

    origin, odd.requests = await front_upstream(fleet, odd.url), []
    assert await ask(fleet, origin, "file", path) == version
    assert await title_at(fleet, origin, path) == title
    assert not odd.requests and rows_in(fleet) < 40
    assert await fill(fleet, origin, path) == odd.files["film/v0/1.ts"]


async def test_a_segment_that_goes_unmeasured_is_still_the_present_version(fleet, odd):
    names = [f"{number}.ts" for number in range(4)]
    odd.files = {f"show/{name}": noise(5000, name) for name in names} | {
        "show/v.m3u8": finished_playlist(*names)
    }
    await start_fleet(fleet, boxes=1, url=odd.url, recheck_s=1e-6)
    player = await Player(fleet).open(watch_url(fleet.url, "show/v.m3u8"))
    for name in names[:2]:
        answer = await player.get(name)
        assert answer.body == odd.files[f"show/{name}"] and answer.box is not None
    assert not fleet.control.titles.catalogue.find("show/1.ts").file.is_measured

    odd.files["show/1.ts"] = noise(6000)
    assert (await watch(fleet, "show/1.ts")).body == odd.files["show/1.ts"]
    await until(lambda: fleet.control.titles.catalogue.find("show/1.ts").file.size == 6000)
