"""Real hls.js, and real ffmpeg on HLS and on DASH, play to the end through dead boxes and a dead tracker.

Plain ffmpeg never asks for a segment twice, so to be sure of every frame a fault strikes while the players
are held between segments. The last two tests strike in mid-segment. `pytest -rP` shows the longest waits.
"""

import asyncio
import os
import shutil
import signal
import time
from contextlib import AsyncExitStack, asynccontextmanager

import psutil
import pytest

from benchmarks.stalls import up
from benchmarks.stock_players import FPS, Ffmpeg, HlsJs, chromium, make_ladder
from boxfleet_wire import limits
from tests.support.fleet import until
from tests.support.ladders import ADAPTIVE, front
from tests.support.tools import need

pytestmark = pytest.mark.xdist_group("failover")

SECONDS, SEGMENT_S = 48, 2
PATIENCE_S = 180
POLICIES = ADAPTIVE | {"chunk": "8s"}


@pytest.fixture(scope="module")
def media(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ladder")
    make_ladder(need("ffmpeg"), folder / "film", SECONDS, SEGMENT_S, (40, 160))
    return folder


@pytest.fixture(scope="module")
def true_frames(media):
    async def decode():
        async with Ffmpeg.open(need("ffmpeg"), str(media / "film/master.m3u8")) as player:
            return await player.finish()

    frames = asyncio.run(decode())
    assert len(set(frames)) == SECONDS * FPS
    return frames


class Audience:
    """All three players, in step."""

    def __init__(self, browser, ffmpegs):
        self.browser, self.ffmpegs = browser, ffmpegs

    async def play_to(self, seconds, after=""):
        began = time.monotonic()
        await asyncio.gather(*(player.play_to(seconds) for player in (self.browser, *self.ffmpegs)))
        if after:
            print(f"after {after}, the next segments took {time.monotonic() - began:.1f} s")

    async def finish(self):
        """Gives each ffmpeg's frames."""
        shown_s, *frames = await asyncio.gather(
            self.browser.finish(speed=16), *(player.finish() for player in self.ffmpegs)
        )
        assert shown_s > SECONDS - 0.5
        return frames


@pytest.fixture
def watch(hls_js):
    @asynccontextmanager
    async def watch(server):
        async with asyncio.timeout(PATIENCE_S), AsyncExitStack() as stack:
            browser = await stack.enter_async_context(chromium(need("chromium")))
            player = HlsJs(await browser.new_page(), SEGMENT_S)
            await player.open(hls_js, f"{server}/watch/film/master.m3u8", held=True)
            ffmpegs = [
                await stack.enter_async_context(Ffmpeg.open(need("ffmpeg"), f"{server}/watch/film/{name}"))
                for name in ("master.m3u8", "film.mpd")
            ]
            yield Audience(player, ffmpegs)

    return watch


async def test_through_a_killed_box_a_frozen_box_and_a_restart_of_the_tracker(media, true_frames, watch):
    flags = "--boxes", 3, "--uplink", "1Gbit", "--chunk", "8s"
    async with up(media, *flags) as fleet, watch(fleet.url) as audience:
        urls = {box["name"]: box["url"] for box in (await fleet.ask("boxes"))["boxes"]}

        async def metric(box, name):
            async with fleet.session.get(f"{urls[box]}/metrics") as response:
                return float((await response.text()).split(f"\nboxfleet_box_{name} ")[1].split()[0])

        async def has_served(box):
            """And has no segment on its way, which ffmpeg would lose."""
            return await metric(box, "sent_bytes_total") and not await metric(box, "streams")

        async def is_given_up(box):
            return (await fleet.ask(f"boxes?search={box}"))["boxes"][0]["state"] == "down"

        async def strike(box, how):
            """For a moment, the box's answer to the last ping still counts."""
            os.kill(fleet.box_pids[box], how)
            await asyncio.sleep(2 * limits.HEARD_WITHIN_S)

        for box in "box-2", "box-3":
            await fleet.ask("drain", box=box)
        await audience.play_to(10)
        await until(lambda: has_served("box-1"))
        await fleet.ask("undrain", box="box-2")
        await strike("box-1", signal.SIGKILL)
        await audience.play_to(20, "a kill")

        await until(lambda: has_served("box-2"))
        await strike("box-2", signal.SIGSTOP)
        await audience.play_to(26, "a freeze of the last box")

        await until(lambda: is_given_up("box-2"))
        await fleet.ask("undrain", box="box-3")
        await audience.play_to(38)
        await until(lambda: has_served("box-3"))
        tracker = psutil.Process(fleet.tracker_pid)
        tracker.kill()
        await audience.play_to(44, "a restart of the tracker")
        assert await audience.finish() == [true_frames] * 2
        assert not tracker.is_running()


async def test_behind_a_redirecting_gateway_while_the_tracker_is_down(fleet, one_box, true_frames, watch):
    await fleet.preheat("film", 1)
    async with watch(await front(fleet, "redirect")) as audience:
        await audience.play_to(10)
        await fleet.stop(fleet.tracker)
        await audience.play_to(24, "the tracker's end")
        before = one_box.uploads.sent_bytes
        await fleet.start_tracker(POLICIES, port=fleet.tracker.listener.port)
        await until(lambda: fleet.control.boxes.boxes_up and fleet.gateway._lookup.link.up)
        assert await audience.finish() == [true_frames] * 2
    assert one_box.uploads.sent_bytes > before > 0


async def die_in_mid_segment(fleet):
    """Stop the first box once it has sent the beginning of another segment."""
    stuck = set()

    def one_write_each(write):
        if write.opens:
            return turn(write)
        stuck.add(write)
        return asyncio.Future()

    uplink = fleet.boxes[0].gauge.uplink
    turn, uplink.turn = uplink.turn, one_write_each
    await until(lambda: stuck, PATIENCE_S)
    await fleet.stop(fleet.boxes[0])


@pytest.fixture
async def one_box(fleet, media, monkeypatch):
    monkeypatch.setattr(limits, "LEAST_WRITE_BYTES", 1000)
    shutil.copytree(media, fleet.media, dirs_exist_ok=True)
    await fleet.start(boxes=1, uplink=10**8, scenario=POLICIES)
    return fleet.boxes[0]


async def test_hls_js_asks_again_for_a_segment_that_was_cut(fleet, one_box, hls_js):
    async with asyncio.timeout(PATIENCE_S), chromium(need("chromium")) as browser:
        player = HlsJs(await browser.new_page(), SEGMENT_S)
        await player.open(hls_js, f"{fleet.url}/watch/film/master.m3u8", held=True)
        await player.play_to(4)
        await asyncio.gather(die_in_mid_segment(fleet), player.play_to(12))
        assert await player.finish(speed=16) > SECONDS - 0.5


@pytest.mark.parametrize("name", ["master.m3u8", "film.mpd"])
async def test_a_gateway_that_carries_the_bytes_hides_a_cut_from_ffmpeg(fleet, one_box, true_frames, name):
    url = f"{await fleet.start_gateway()}/watch/film/{name}"
    async with asyncio.timeout(PATIENCE_S), Ffmpeg.open(need("ffmpeg"), url) as player:
        await player.play_to(4)
        _, frames = await asyncio.gather(die_in_mid_segment(fleet), player.finish())
    assert frames == true_frames
