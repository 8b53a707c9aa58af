"""Files with equal bytes share their copies, and are still each at home in their own title."""

import shutil

import pytest

from tests.players.support import VIEWER_SECRET, signed, watch_url
from tests.support.fleet import until, write_noise
from tests.support.ladders import ADAPTIVE, FRONTS, Player, front, write_ladder, write_playlist

POLICIES = pytest.mark.parametrize("scenario", [ADAPTIVE, {"placement": "uniform"}], ids=["chunks", "whole"])


async def assert_from_boxes(fleet, url, folder, names):
    player, before = await Player(fleet).open(url), sum(fleet.sent_by_box().values())
    expected = [(fleet.media / folder / name).read_bytes() for name in names]
    assert [(await player.get(name)).body for name in names] == expected
    assert sum(fleet.sent_by_box().values()) - before == sum(map(len, expected))


@pytest.mark.parametrize("through", FRONTS)
async def test_two_renditions_of_one_title(fleet, through):
    write_ladder(fleet.media / "show", rates=(10_000, 20_000), segments=3)
    shutil.copytree(fleet.media / "show/10000", fleet.media / "show/20000", dirs_exist_ok=True)
    await fleet.start(boxes=1, uplink=10**8, scenario=ADAPTIVE)
    names = [f"{rate}/{number}.ts" for number in range(3) for rate in (20_000, 10_000)]
    await assert_from_boxes(fleet, watch_url(await front(fleet, through), "show/master.m3u8"), "show", names)
    assert fleet.boxes[0].cache.origin_bytes == 30_000


@pytest.mark.parametrize("through", FRONTS)
async def test_every_segment_of_one_rendition(fleet, through):
    """As silence and black pictures give."""
    names, silence = [f"{number}.ts" for number in range(6)], write_noise(fleet.media / "show/0.ts", 5000)
    for name in names:
        (fleet.media / "show" / name).write_bytes(silence)
    write_playlist(fleet.media / "show/v.m3u8", *(f"#EXTINF:2,\n{name}" for name in names))
    await fleet.start(boxes=1, uplink=10**8, scenario=ADAPTIVE | {"chunk": "4s"})
    await assert_from_boxes(fleet, watch_url(await front(fleet, through), "show/v.m3u8"), "show", names)


@POLICIES
@pytest.mark.parametrize("through", FRONTS)
@pytest.mark.parametrize(("leaving", "staying"), [("a", "b"), ("b", "a")])
async def test_two_titles_of_which_one_is_removed(fleet, brisk, through, scenario, leaving, staying):
    write_ladder(fleet.media / "a", rates=(10_000,), segments=3)
    shutil.copytree(fleet.media / "a", fleet.media / "b")
    await fleet.start(boxes=1, uplink=10**8, scenario=scenario, viewer_secret=VIEWER_SECRET)
    server = await front(fleet, through)
    if scenario is not ADAPTIVE:
        await fleet.preheat("a", 1)
    for title in "ab":
        await assert_from_boxes(fleet, signed(server, f"{title}/master.m3u8"), title, ["10000/0.ts"])
    shutil.rmtree(fleet.media / leaving)
    await until(lambda: leaving not in fleet.control.titles.by_path)
    names = [f"10000/{number}.ts" for number in range(3)]
    await assert_from_boxes(fleet, signed(server, f"{staying}/master.m3u8"), staying, names)
    assert fleet.boxes[0].cache.origin_bytes == 30_000
