"""Ladders are placed by chunk and admitted by bit rate, and the origin sends what is watched."""

import asyncio
import random

import pytest

from boxfleet import Viewer
from boxfleet_wire import limits
from tests.players.support import get, watch_url
from tests.support.fleet import loaded_copies, until, write_noise
from tests.support.ladders import ADAPTIVE, FRONTS, WHOLE_TITLES, Player, front, write_ladder, write_playlist

ROOMY = 10**8  # an uplink on which nothing waits


def fetched(fleet):
    return sum(box.cache.origin_bytes for box in fleet.boxes)


async def open_show(fleet, server=None, path="show/master.m3u8"):
    return await Player(fleet).open(watch_url(server or fleet.url, path))


@pytest.mark.parametrize("through", FRONTS)
async def test_a_miss_fetches_what_is_watched_and_the_next_viewer_costs_nothing(fleet, through):
    segments = write_ladder(fleet.media / "show")
    await fleet.start(uplink=ROOMY, scenario=ADAPTIVE | {"chunk": "2s"})
    server, watched = await front(fleet, through), ["10000/0.ts", "10000/1.ts", "40000/2.ts"]
    for _ in range(2):
        player = await open_show(fleet, server)
        assert [(await player.get(name)).body for name in watched] == [segments[name] for name in watched]
        await until(lambda: fetched(fleet) == 60_000)
    counted = fleet.control.statistics
    assert (counted.viewings, sum(counted.outcomes), counted.origin_stream_bytes) == (2, 4, 0)
    assert sum(box.uploads.sent_bytes for box in fleet.boxes) == 120_000
    await until(lambda: not fleet.control.tickets.by_id)


async def test_a_long_file_that_is_left_early_is_not_fetched_to_its_end(fleet):
    film = write_noise(fleet.media / "film.mp4", 20_000_000)
    await fleet.start(boxes=1, uplink=ROOMY, scenario=ADAPTIVE, play_s=200.0)
    url = watch_url(fleet.url, "film.mp4")
    assert (await get(fleet, url, headers={"Range": "bytes=0-999999"})).body == film[:1_000_000]
    async with fleet.session.get(url, headers={"Range": "bytes=9000000-"}) as response:
        assert await response.content.readexactly(1000) == film[9_000_000:9_001_000]
    (box,) = fleet.boxes
    await until(
        lambda: (
            not box.cache.fills.running
            and not box.uploads.streams.held[min(box.uploads.streams.held)].connections
        )
    )
    lent_and_ahead = 100_000 * (limits.LEND_S + limits.READ_AHEAD_S + 10)
    assert 1_000_000 < fetched(fleet) < 1_000_000 + lent_and_ahead

    await fleet.stop(box)
    box = await fleet.add_box(name=box.name, slots=None, uplink=ROOMY)
    (copy,) = await loaded_copies(box)
    assert copy.have[0] and not copy.have[-1] and not box.cache.fills.running


async def test_streams_take_their_own_rates_whatever_else_is_in_the_catalogue(fleet):
    write_ladder(fleet.media / "show", segments=2, segment_s=10)
    write_ladder(fleet.media / "clip", rates=[900_000], segments=1)
    await fleet.start(boxes=1, uplink=100_000, scenario=ADAPTIVE)

    async def is_admitted(rate):
        player = await open_show(fleet)
        return (await player.get(f"{rate}/0.ts", allow_redirects=False)).box is not None

    admitted = [await is_admitted(rate) for rate in (40_000, 40_000, 40_000, 10_000, 10_000, 10_000)]
    assert admitted == [True, True, False, True, True, False]


async def test_a_released_policy_gets_whole_titles_and_slots_of_the_top_rendition(fleet):
    segments = write_ladder(fleet.media / "show")
    await fleet.start(boxes=1, uplink=130_000, scenario=WHOLE_TITLES)
    player = await open_show(fleet)
    assert [(await player.get(name)).body for name in ("10000/0.ts", "40000/5.ts")] == [
        segments["10000/0.ts"],
        segments["40000/5.ts"],
    ]
    assert (fleet.control.core.state.upload, sum(fleet.control.statistics.outcomes)) == ([3], 1)
    assert len(fleet.boxes[0].cache.store.copies) == 1


async def test_under_such_a_policy_a_title_above_the_uplinks_costs_only_itself(fleet, brisk):
    write_ladder(fleet.media / "show", segment_s=5)
    await fleet.start(boxes=2, uplink=130_000, scenario=WHOLE_TITLES)
    control, player = fleet.control, await open_show(fleet)
    box = (await player.get("10000/0.ts")).box
    for name, rate, slots in ("fast", 900_000, 6), ("faster-than-show", 60_000, 4):
        write_ladder(fleet.media / name, rates=[rate], segments=1)
        await until(lambda name=name: name in control.titles.by_path)
        async with fleet.session.get(f"{fleet.url}/api/v1/fleet") as response:
            summary = await response.json()
        assert (summary["slots"], summary["boxes_lost"], control.core.state.total_upload) == (slots, 0, slots)
    assert box is not None and (await player.get("10000/1.ts")).box is box
    fast = await (await open_show(fleet, path="fast/master.m3u8")).get("900000/0.ts")
    assert (len(fast.body), fast.box, control.core.mistakes.count) == (900_000, None, 0)


@pytest.mark.parametrize(
    "storage", [{"storage_titles": 2}, {"storage_titles": None, "storage_bytes": 800_000}]
)
async def test_full_boxes_cut_their_whole_ladders_into_chunks_without_the_origin(fleet, storage):
    ladders = {name: write_ladder(fleet.media / name) for name in ("show", "other")}
    await fleet.start(boxes=0, scenario=WHOLE_TITLES)
    box = await fleet.add_box(slots=None, uplink=ROOMY, **storage)
    for name in ladders:
        await fleet.preheat(name, 1)
    await fleet.stop(fleet.tracker)
    await fleet.start_tracker({"placement": "lru", "chunk": "4s"}, port=fleet.tracker.listener.port)
    await until(lambda: len(box.cache.store.copies) == 8 and not box.cache.store.uncut)
    for name, segments in ladders.items():
        player = await open_show(fleet, path=f"{name}/master.m3u8")
        for path, data in segments.items():
            response = await player.get(path)
            assert (response.body, response.box) == (data, box)
    assert fetched(fleet) == 800_000
    await until(lambda: len(list((fleet.folder / box.name / "copies").iterdir())) == 8)


@pytest.mark.parametrize("kind", ["ladder", "single file"])
async def test_a_crowd_on_a_cold_title_costs_the_origin_one_copy(fleet, kind):
    segments = write_ladder(fleet.media / "show", rates=[20_000], segments=2, segment_s=5)
    film = write_noise(fleet.media / "film.mp4", 200_000)
    await fleet.start(boxes=12, uplink=130_000, scenario=ADAPTIVE | {"chunk": "10s"}, play_s=10.0)

    async def watch(number):
        if kind == "single file":
            return (await get(fleet, watch_url(fleet.url, "film.mp4", f"?viewer={number}"))).body == film
        return (await (await open_show(fleet)).get("20000/0.ts")).body == segments["20000/0.ts"]

    assert all(await asyncio.gather(*map(watch, range(50))))
    assert fleet.origin.sent_bytes <= 1.2 * (200_000 if kind == "single file" else 100_000)


async def test_a_new_rendition_subtitle_or_poster_leaves_copies_and_viewings_alone(fleet, brisk):
    segments = write_ladder(fleet.media / "show")
    await fleet.start(boxes=1, uplink=ROOMY, scenario=ADAPTIVE | {"chunk": "4s"})
    await fleet.preheat("show", 1)
    (box,), player = fleet.boxes, await open_show(fleet)
    await player.get("40000/0.ts")
    copies, before = dict(box.cache.store.copies), fetched(fleet)

    write_noise(fleet.media / "show/poster.jpg", 500)
    (fleet.media / "show/en.vtt").write_text("WEBVTT\n")
    write_playlist(fleet.media / "show/20000/index.m3u8", "#EXTINF:8,\n0.ts")
    write_noise(fleet.media / "show/20000/0.ts", 160_000)
    with (fleet.media / "show/master.m3u8").open("a") as master:
        master.write("#EXT-X-STREAM-INF:BANDWIDTH=160000\n20000/index.m3u8\n")
    titles = fleet.control.titles
    await until(lambda: "show" in titles.by_path and len(titles.by_path["show"].title.renditions) == 3)
    for name in "40000/1.ts", "40000/7.ts":
        response = await player.get(name)
        assert (response.body, response.box) == (segments[name], box)
    assert (box.cache.store.copies, fetched(fleet)) == (copies, before)


@pytest.mark.parametrize("through", FRONTS)
async def test_byte_ranges_of_one_file_are_chunks(fleet, through):
    data = write_noise(fleet.media / "show/all.mp4", 401_000)
    ranges = [f"#EXTINF:1,\n#EXT-X-BYTERANGE:100000@{1000 + 100_000 * at}\nall.mp4" for at in range(4)]
    write_playlist(fleet.media / "show/master.m3u8", '#EXT-X-MAP:URI="all.mp4",BYTERANGE="1000@0"', *ranges)
    await fleet.start(boxes=1, uplink=ROOMY, scenario=ADAPTIVE | {"chunk": "1s"})
    player = await open_show(fleet, await front(fleet, through))
    for start, stop in (0, 1000), (201_000, 301_000):
        assert (await player.get("all.mp4", {"Range": f"bytes={start}-{stop - 1}"})).body == data[start:stop]
    await until(lambda: 100_000 <= fetched(fleet) < 160_000)
    assert (await player.get("all.mp4")).body == data

    async with Viewer(fleet.url) as viewer:
        start = random.Random(0).randrange(100_000)
        assert b"".join([block async for block in viewer.stream("show/all.mp4", start)]) == data[start:]


async def test_the_api_says_which_stretches_the_fleet_holds(fleet):
    write_ladder(fleet.media / "show")
    await fleet.start(boxes=1, uplink=ROOMY, scenario=ADAPTIVE | {"chunk": "4s"})
    await (await open_show(fleet)).get("40000/5.ts")
    async with fleet.session.get(f"{fleet.url}/api/v1/titles?title=show") as response:
        (title,) = (await response.json())["titles"]
    held = {
        row["rate"]: [(chunk["at_s"], chunk["copies"]) for chunk in row["chunks"]]
        for row in title["renditions"]
    }
    assert held == {40_000: [(0, 0), (4, 1)], 10_000: [(0, 0), (4, 0)]}
