"""Real ffmpeg decodes through the fleet just what it decodes from the disk."""

import asyncio

import pytest

from tests.players.support import decode, force_move, requests, watch_url
from tests.support.ladders import WHOLE_TITLES

pytestmark = pytest.mark.xdist_group("videos")

TITLES = ["index-first.mp4", "index-last.mp4", "hls/master.m3u8", "dash/manifest.mpd"]


@pytest.fixture(scope="session")
def true_frames(made_videos):
    decoded = asyncio.run(decode(made_videos / "index-first.mp4"))
    assert len(set(decoded)) == 120
    return decoded


@pytest.mark.parametrize("path", TITLES)
async def test_every_frame_comes_through_watch_on_one_slot(fleet, videos, true_frames, path):
    await fleet.start(boxes=1, slots=1, slot_rate=1e8, scenario=WHOLE_TITLES)
    assert await decode(watch_url(fleet.url, path)) == true_frames
    assert requests(fleet) == 1
    assert fleet.control.statistics.origin_stream_bytes == 0
    assert fleet.boxes[0].uploads.sent_bytes >= 0.9 * (videos / "index-first.mp4").stat().st_size


@pytest.mark.parametrize("path", TITLES[1:])
async def test_a_rejected_player_gets_every_frame_from_the_origin(fleet, videos, true_frames, path):
    await fleet.start(boxes=0, scenario=WHOLE_TITLES)
    assert await decode(watch_url(fleet.url, path)) == true_frames
    assert requests(fleet) == 1


@pytest.mark.parametrize(
    ("through", "path", "query", "options"),
    [
        ("tracker", "hls/master.m3u8", "", []),
        ("tracker", "dash/manifest.mpd", "", []),
        ("tracker", "index-first.mp4", "?moves=1", ["-reconnect", "1"]),
        ("gateway", "index-last.mp4", "", []),
        ("gateway", "hls/master.m3u8", "?viewer=sofa", []),
    ],
)
async def test_no_frame_is_lost_across_moves(
    fleet, videos, true_frames, no_lending, through, path, query, options
):
    """The viewing goes from box to box, and when none is left, to the origin."""
    size = (videos / "index-first.mp4").stat().st_size
    await fleet.start(boxes=2, slots=1, slot_rate=size / 1.5, scenario=WHOLE_TITLES)
    await fleet.preheat(path.partition("/")[0], 2)
    server = await fleet.start_gateway() if through == "gateway" else fleet.url
    playing = asyncio.create_task(decode(watch_url(server, path, query), "0:v", *options))
    first = await force_move(fleet, size // 5)
    assert await force_move(fleet, size // 5) is not first
    assert await playing == true_frames
    counted = fleet.control.statistics
    assert (requests(fleet), counted.moves, counted.interrupted) == (1, 1, 1)
    assert fleet.origin.sent_bytes > counted.origin_fill_bytes


async def test_a_progressive_stream_is_pinned_unless_it_opts_in(fleet, videos, true_frames, no_lending):
    size = (videos / "index-first.mp4").stat().st_size
    await fleet.start(slot_rate=size)
    await fleet.preheat("index-first.mp4", 2)
    copied = fleet.sent_by_box()
    playing = asyncio.create_task(decode(watch_url(fleet.url, "index-first.mp4")))
    drained = await force_move(fleet, size // 5)
    assert await playing == true_frames
    assert (fleet.control.statistics.moves, drained.uploads.sent_bytes - copied[drained]) == (0, size)
