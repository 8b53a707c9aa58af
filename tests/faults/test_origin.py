"""While the origin is down or slow."""

import asyncio
import time

import pytest

from boxfleet_wire import limits
from boxfleet_wire.http.media import Unavailable
from tests.faults.support import FAST, Tap, play, redirect
from tests.support.fleet import until, write_noise

PLAYLIST = b"#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\n0.ts\n#EXT-X-ENDLIST\n"


async def test_cached_titles_play_without_the_origin_even_across_a_tracker_restart(fleet):
    files = {path: write_noise(fleet.media / path, 50_000) for path in ("film.mp4", "show/0.ts")}
    (fleet.media / "show" / "index.m3u8").write_bytes(PLAYLIST)
    files["show/index.m3u8"] = PLAYLIST
    write_noise(fleet.media / "cold.mp4", 50_000)
    state = fleet.folder / "state"
    await fleet.start(boxes=1, slots=8, storage=2, slot_rate=FAST, state_dir=state)
    await fleet.preheat("film.mp4", 1)
    await fleet.preheat("show", 1)
    await until(lambda: any((state / "documents").glob("[0-9a-f]*")))
    await fleet.stop(fleet.origin)
    await until(lambda: not fleet.control.core.fills_allowed)

    assert (await redirect(fleet, "cold.mp4")).startswith(fleet.origin_url)  # and evicts nothing
    for path, data in files.items():
        assert await play(fleet, path) == (data, False)

    await fleet.stop(fleet.tracker)
    await fleet.start_tracker(port=fleet.tracker.listener.port, slot_rate=FAST, state_dir=state)
    await until(lambda: fleet.control.boxes.boxes_up)
    for path, data in files.items():
        assert await play(fleet, path) == (data, False)


async def test_a_slow_origin_gets_few_fills_at_once_and_delays_no_cached_title(fleet):
    films = {f"{number}.mp4": write_noise(fleet.media / f"{number}.mp4", 50_000) for number in range(12)}
    await fleet.start(boxes=1, storage=12, slot_rate=FAST)
    await fleet.preheat("0.mp4", 1)
    tap, control, now = Tap(fleet.origin), fleet.control, fleet.control.now()
    for entry in control.titles.entries:
        control.dispatcher.carry_out(control.core.preheat(control.core.parts_of(entry.index), 1, now), now)
    await until(lambda: tap.waiting >= limits.FILLS_PER_BOX)
    assert await play(fleet, "0.mp4") == (films["0.mp4"], False)
    assert tap.most_waiting == limits.FILLS_PER_BOX
    tap.open()
    await until(lambda: not control.roster.by_index[0].filling)
    assert fleet.origin.sent_bytes == 12 * 50_000


async def test_a_failing_fill_is_retried_ever_more_slowly(fleet):
    film = write_noise(fleet.media / "film.mp4", 50_000)
    await fleet.start(boxes=1, slot_rate=FAST)
    library, attempts = fleet.origin._library, []
    sound_read = library.read

    async def read(*where):
        attempts.append(time.monotonic())
        if len(attempts) <= 3:
            raise Unavailable(503, "overloaded")
        async for chunk in sound_read(*where):
            yield chunk

    library.read = read
    await fleet.preheat("film.mp4", 1)
    assert len(attempts) == 4 and attempts[3] - attempts[2] > 1.9 * limits.BACKOFF_FIRST_S
    assert await play(fleet, "film.mp4") == (film, False)


@pytest.mark.parametrize("status", [429, 503])
async def test_no_fill_asks_a_busy_origin_before_the_time_that_it_names(fleet, status):
    for name in "first.mp4", "second.mp4":
        write_noise(fleet.media / name, 50_000)
    await fleet.start(boxes=1, slot_rate=FAST)
    library, attempts = fleet.origin._library, []
    sound_read = library.read

    def read(*where):
        attempts.append(time.monotonic())
        if len(attempts) == 1:
            raise Unavailable(status, "overloaded", retry_s=1)
        return sound_read(*where)

    library.read = read
    first = asyncio.create_task(fleet.preheat("first.mp4", 1))
    await until(lambda: fleet.boxes[0].cache.sources._origin_busy_until)
    await asyncio.gather(first, fleet.preheat("second.mp4", 1))
    assert len(attempts) == 3 and attempts[1] - attempts[0] >= 1
