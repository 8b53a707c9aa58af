"""Real hls.js, set up as the manual says, leaves a box that falls silent in the middle of a segment."""

import asyncio

from benchmarks.stock_players import HlsJs, chromium, documented_setup, make_ladder
from tests.support.ladders import ADAPTIVE
from tests.support.tools import need

SECONDS, SEGMENT_S = 8, 2
PATIENCE_S = 100  # less than the 120 s for which hls.js would wait by itself


def freeze_one_response(boxes):
    """The first response to need a second write never gets it, but its box goes on answering pings."""
    frozen = {}

    def freezing(box, turn):
        def unless_frozen(write):
            is_later = write.goes_on is not None and not write.opens
            if is_later and not frozen:
                frozen[asyncio.current_task()] = box
            return asyncio.Future() if asyncio.current_task() in frozen else turn(write)

        return unless_frozen

    for box in boxes:
        box.gauge.uplink.turn = freezing(box, box.gauge.uplink.turn)
    return frozen


async def test_a_segment_that_froze_half_way_comes_from_another_box(fleet, hls_js):
    # With one rendition, hls.js cannot get away by switching down.
    make_ladder(need("ffmpeg"), fleet.media / "film", SECONDS, SEGMENT_S, (400,))
    await fleet.start(boxes=2, uplink=10**8, scenario=ADAPTIVE | {"chunk": "8s"})
    await fleet.preheat("film", 2)
    frozen, answered = freeze_one_response(fleet.boxes), []
    async with asyncio.timeout(PATIENCE_S), chromium(need("chromium")) as browser:
        player = HlsJs(page := await browser.new_page(), SEGMENT_S)
        page.on("response", lambda response: response.ok and answered.append(response.url))
        await player.open(hls_js, f"{fleet.url}/watch/film/master.m3u8", held=False, setup=documented_setup())
        assert await player.finish(speed=16) > SECONDS - 0.5

    (silent,) = frozen.values()
    (other,) = set(fleet.boxes) - {silent}
    servers = [url.partition("/v/")[0] for url in answered if "stream0-00001.m4s" in url]
    assert servers[:2] == [silent.listener.url, other.listener.url]
