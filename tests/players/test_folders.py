"""Untidy media folders, played through a live fleet. tests/origin has how they are indexed."""

import asyncio
import hashlib
from urllib.parse import quote

import pytest

from tests.origin.support import lay_out, master_playlist, media_playlist, mpd
from tests.players.support import VIEWER_SECRET, get, signed, watch_url
from tests.support.fleet import until
from tests.support.ladders import ADAPTIVE, FRONTS, Player, front

ROOMY = {"uplink": 10**8, "scenario": ADAPTIVE}
KEY = b"sixteen byte key"


def stored(fleet):
    return [path.read_bytes() for path in fleet.folder.glob("box-*/copies/*")]


async def assert_plays(fleet, player, *paths):
    """The playlist's URLs give these files, and boxes send them."""
    for reference, path in zip(player.references, paths, strict=True):
        response = await player.get(reference)
        assert response.body == (fleet.media / path).read_bytes()
    assert sum(box.uploads.sent_bytes for box in fleet.boxes) >= len(paths) * len(response.body)
    assert fleet.control.statistics.origin_stream_bytes == 0


@pytest.mark.parametrize("through", FRONTS)
async def test_urls_that_lead_elsewhere_in_the_origin_play_and_are_stored_once(fleet, brisk, through):
    lay_out(fleet.media, {"a/0.ts": 5000, "a/1.ts": 5000, "a/2.ts": 5000, "b/own.ts": 5000})
    lay_out(fleet.media, {"a/index.m3u8": media_playlist("0.ts", "1.ts", "2.ts")})
    await fleet.start(boxes=1, viewer_secret=VIEWER_SECRET, **ROOMY)
    urls = "../a/0.ts", "/a/1.ts?v=2", f"{fleet.origin_url}/a/2.ts", "own.ts"
    lay_out(fleet.media, {"b/index.m3u8": media_playlist(*urls)})
    await until(lambda: fleet.control.titles.catalogue.find("b/index.m3u8"))
    server = await front(fleet, through)
    player = await Player(fleet).open(signed(server, "b/index.m3u8"))
    await assert_plays(fleet, player, "a/0.ts", "a/1.ts", "a/2.ts", "b/own.ts")
    assert fleet.control.statistics.viewings == 1
    player = await Player(fleet).open(signed(server, "a/index.m3u8"))
    await assert_plays(fleet, player, "a/0.ts", "a/1.ts", "a/2.ts")
    assert (fleet.boxes[0].cache.store.used_bytes, fleet.boxes[0].cache.origin_bytes) == (20_000, 20_000)


@pytest.mark.parametrize("base", ["{origin}/media/", "/media/", "../media/"])
async def test_a_base_url_into_the_origin_plays(fleet, brisk, base):
    lay_out(fleet.media, {"media/1.m4s": 5000, "media/2.m4s": 5000})
    await fleet.start(boxes=1, **ROOMY)
    body = (
        f"<BaseURL>{base.format(origin=fleet.origin_url)}</BaseURL><Period><AdaptationSet>"
        '<Representation id="v" bandwidth="20000"><SegmentTemplate media="$Number$.m4s" duration="2"/>'
        "</Representation></AdaptationSet></Period>"
    )
    lay_out(fleet.media, {"show/film.mpd": mpd(body)})
    await until(lambda: fleet.control.titles.catalogue.find("show/film.mpd"))
    player = await Player(fleet).open(watch_url(fleet.url, "show/film.mpd"))
    base_url = player.playlist.partition("BaseURL>")[2].partition("<")[0]
    response = await player.get(f"{base_url}2.m4s")
    assert (response.body, response.box) == ((fleet.media / "media/2.m4s").read_bytes(), fleet.boxes[0])


async def test_a_url_at_another_server_is_left_alone_with_one_note(fleet, caplog):
    foreign = "http://ads.example/0.ts"
    lay_out(fleet.media, {"show/1.ts": 5000, "show/index.m3u8": media_playlist(foreign, "1.ts")})
    await fleet.start(**ROOMY)
    caplog.clear()
    for _ in range(2):
        player = await Player(fleet).open(watch_url(fleet.url, "show/index.m3u8"))
        assert player.references == [foreign, "1.ts"]
    assert (await player.get("1.ts")).box is not None
    assert len([record for record in caplog.records if "ads.example" in str(vars(record))]) == 1


async def test_a_playlist_high_in_the_tree_leaves_other_files_their_own(fleet):
    files = {"all.m3u8": media_playlist("clips/0.ts"), "clips/0.ts": 5000, "clips/film.mp4": 7000}
    lay_out(fleet.media, files)
    await fleet.start(boxes=1)
    assert len((await get(fleet, watch_url(fleet.url, "clips/film.mp4"))).body) == 7000
    assert fleet.boxes[0].cache.store.used_bytes == 7000
    await assert_plays(fleet, await Player(fleet).open(watch_url(fleet.url, "all.m3u8")), "clips/0.ts")


@pytest.mark.parametrize("placement", ["adaptive", "lru"])
@pytest.mark.parametrize("through", FRONTS)
async def test_a_key_is_guarded_as_its_playlist_is_and_reaches_no_box(fleet, through, placement):
    head = '#EXT-X-KEY:METHOD=AES-128,URI="secret.bin"\n'
    lay_out(fleet.media, {"show/secret.bin": KEY, "show/0.ts": 5000, "other/0.ts": 5000})
    playlists = {"show/a.m3u8": media_playlist("0.ts", head=head), "other/a.m3u8": media_playlist("0.ts")}
    lay_out(fleet.media, playlists)
    await fleet.start(viewer_secret=VIEWER_SECRET, scenario={"placement": placement})
    await fleet.preheat("show", 2)
    server = await front(fleet, through)
    key = await (await Player(fleet).open(signed(server, "show/a.m3u8"))).get("secret.bin")
    assert (key.body, key.history) == (KEY, ())
    assert (await get(fleet, watch_url(server, "show/secret.bin"))).status == 403
    other = await Player(fleet).open(signed(server, "other/a.m3u8"))
    assert (await other.get("../show/secret.bin")).status == 403
    assert [box.cache.store.used_bytes for box in fleet.boxes] == [5000, 5000]
    assert not any(KEY in copy or hashlib.sha256(KEY).digest() in copy for copy in stored(fleet))


@pytest.mark.parametrize("through", FRONTS)
async def test_subtitles_and_posters_take_no_slot_and_are_not_viewings(fleet, through):
    subtitles = '#EXT-X-MEDIA:TYPE=SUBTITLES,GROUP-ID="s",NAME="en",URI="en.m3u8"\n'
    extras = {"show/en.vtt": "WEBVTT\n", "show/poster.jpg": 900, "film.vtt": "WEBVTT\n\n", "film.png": 800}
    lay_out(fleet.media, extras | {"film.mp4": 5000, "show/0.ts": 5000})
    playlists = {"show/v.m3u8": media_playlist("0.ts"), "show/en.m3u8": media_playlist("en.vtt")}
    lay_out(fleet.media, playlists | {"show/master.m3u8": master_playlist("v.m3u8", head=subtitles)})
    await fleet.start(**ROOMY)
    server = await front(fleet, through)
    player = await Player(fleet).open(watch_url(server, "show/master.m3u8"))
    for path in extras:
        for response in await player.get(f"../{path}"), await get(fleet, watch_url(server, path)):
            assert response.body == (fleet.media / path).read_bytes()
    counted = fleet.control.statistics
    assert (counted.viewings, sum(counted.outcomes), fleet.control.tickets.by_id, stored(fleet)) == (
        0,
        0,
        {},
        [],
    )


async def test_a_file_beside_a_box_url_is_not_the_film(fleet):
    lay_out(fleet.media, {"film.mp4": 5000, "film.vtt": "WEBVTT\n", "other.mp4": 5000})
    await fleet.start(boxes=1)
    at_box = (await get(fleet, watch_url(fleet.url, "film.mp4"))).url
    assert at_box.port == fleet.boxes[0].listener.port
    for name in "film.vtt", "other.mp4":
        assert (await get(fleet, at_box.with_name(name))).status == 404


@pytest.mark.parametrize("through", FRONTS)
@pytest.mark.parametrize("boxes", [0, 1])
async def test_a_users_own_query_means_nothing_to_us(fleet, through, boxes):
    lay_out(fleet.media, {"film.mp4": 5000, "show/0.ts": 5000, "show/a.m3u8": media_playlist("0.ts?v=2")})
    await fleet.start(boxes=boxes)
    server = await front(fleet, through)
    player = await Player(fleet).open(watch_url(server, "show/a.m3u8", "?v=2"))
    assert (await player.get(player.references[0])).body == (fleet.media / "show/0.ts").read_bytes()
    for url in watch_url(server, "film.mp4", "?v=2"), f"{fleet.origin_url}/film.mp4?v=2":
        assert (await get(fleet, url)).body == (fleet.media / "film.mp4").read_bytes()


@pytest.mark.parametrize("through", FRONTS)
@pytest.mark.parametrize("boxes", [0, 1])
async def test_text_from_a_playlist_never_becomes_a_header_or_markup(fleet, through, boxes):
    name, missing = '<b>"é #1?.ts', "<img src=x>%0D%0ASet-Cookie:%20a=b.ts"
    text = media_playlist(quote(name), missing).replace("2,", "2,<script>alert(1)</script>")
    lay_out(fleet.media, {f"<i>/{name}": 5000, "<i>/<u>.m3u8": text})
    await fleet.start(boxes=boxes)
    player = await Player(fleet).open(watch_url(await front(fleet, through), "<i>/<u>.m3u8"))
    responses = await asyncio.gather(*map(player.get, [quote("<u>.m3u8"), quote(name), f"./{missing}"]))
    assert [response.status for response in responses] == [200, 200, 404]
    for response in (hop for last in responses for hop in (*last.history, last)):
        headers = str(response.raw_headers)
        assert "<" not in headers and "Set-Cookie" not in headers and "html" not in response.content_type
        assert response.status == 307 or response.headers["X-Content-Type-Options"] == "nosniff"
