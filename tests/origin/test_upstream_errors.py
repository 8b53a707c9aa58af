"""A file upstream is present, missing, or not known just now. A viewer gets its bytes, 404, or 503."""

import pytest
from aiohttp import web

from boxfleet_wire import limits
from tests.origin.support import copies, fetch, finished_playlist, noise, start_fleet, warnings_in, watch
from tests.players.support import watch_url
from tests.support.fleet import until
from tests.support.ladders import ADAPTIVE, FRONTS, Player, front

NAMES = ["0.ts", "1.ts", "2.ts"]
POLICIES = pytest.mark.parametrize("scenario", [ADAPTIVE, {"placement": "uniform"}], ids=["chunks", "whole"])


def episode(folder="show"):
    files = {f"{folder}/{name}": noise(30_000, folder + name) for name in NAMES}
    return files | {f"{folder}/v.m3u8": finished_playlist(*NAMES)}


def fail(server, name, status):
    async def before(request):
        return web.Response(status=status) if request.path.endswith(name) else None

    server.before = before


@pytest.mark.parametrize("through", FRONTS)
@pytest.mark.parametrize("status", [500, 503, 403])
async def test_a_failure_is_answered_as_one_and_is_not_remembered(fleet, odd, quick, through, status):
    odd.files = episode()
    await start_fleet(fleet, url=odd.url)
    player = await Player(fleet).open(watch_url(await front(fleet, through), "show/v.m3u8"))
    fail(odd, "1.ts", status)
    failed = await player.get("1.ts")
    assert failed.status == 503 and "Retry-After" in failed.headers and str(status).encode() in failed.body
    assert (await player.get("0.ts")).body == odd.files["show/0.ts"]
    odd.before = None
    assert [(await player.get(name)).body for name in NAMES] == [odd.files[f"show/{name}"] for name in NAMES]


@POLICIES
@pytest.mark.parametrize("through", FRONTS)
async def test_a_missing_segment_is_404_until_it_is_there(fleet, odd, quick, monkeypatch, through, scenario):
    odd.files = episode()
    late = odd.files.pop("show/1.ts")
    monkeypatch.setattr(limits, "MISSING_S", 0.05)
    await start_fleet(fleet, url=odd.url, scenario=scenario)
    url = watch_url(await front(fleet, through), "show/v.m3u8")
    player = await Player(fleet).open(url)
    assert [(await player.get(name)).status for name in NAMES] == [200, 404, 200]
    odd.files["show/1.ts"] = late

    async def arrives():
        answer = await (await Player(fleet).open(url)).get("1.ts")
        assert answer.status != 200 or answer.body == late
        return answer.status == 200

    await until(arrives)


@POLICIES
async def test_fetch_writes_the_right_bytes_or_nothing(fleet, odd, quick, scenario):
    odd.files = episode()
    del odd.files["show/2.ts"]
    await start_fleet(fleet, url=odd.url, scenario=scenario)
    fail(odd, "1.ts", 500)
    await watch(fleet, "show/v.m3u8")
    status, data, errors = await fetch(fleet, "show/1.ts")
    assert (status, data) == (1, None) and "HTTP 500" in errors and "Traceback" not in errors
    odd.before = None
    assert (await fetch(fleet, "show/1.ts"))[:2] == (0, odd.files["show/1.ts"])
    assert (await fetch(fleet, "show/2.ts"))[:2] == (2, None)


async def test_a_playlist_that_fails_does_not_shrink_its_title(fleet, odd, quick):
    odd.files = episode()
    odd.files["show/a.m3u8"] = b"#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=8000\nv.m3u8\n"
    await start_fleet(fleet, url=odd.url)
    fail(odd, "v.m3u8", 500)
    assert (await watch(fleet, "show/a.m3u8")).status == 503
    odd.before = None
    player = await Player(fleet).open(watch_url(fleet.url, "show/a.m3u8"))
    assert (await player.get("0.ts")).box is not None


async def cached_films(fleet, odd, count=5):
    odd.files = {f"film-{number}.bin": noise(50_000, number) for number in range(count)}
    await start_fleet(fleet, boxes=1, url=odd.url, recheck_s=1e-6)
    for path, film in odd.files.items():
        assert (await watch(fleet, path)).body == film
    assert len(copies(fleet)[0]) == count
    return dict(odd.files)


async def test_files_that_vanish_together_go_on_playing(fleet, odd, quick, caplog):
    films = await cached_films(fleet, odd)
    before, odd.files = copies(fleet), {}
    for path, film in [*films.items()] * 2:
        assert (await watch(fleet, path)).body == film
    assert copies(fleet) == before
    assert "vanished" in warnings_in(caplog)


async def test_they_are_given_up_if_they_stay_away(fleet, odd, quick, monkeypatch):
    await cached_films(fleet, odd)
    odd.files = {}
    assert (await watch(fleet, "film-0.bin")).status == 200
    monkeypatch.setattr(limits, "VANISHED_S", 0)

    async def is_gone():
        return (await watch(fleet, "film-0.bin")).status == 404

    await until(is_gone)


async def test_one_that_is_deleted_leaves_the_boxes(fleet, odd, quick):
    await cached_films(fleet, odd)
    del odd.files["film-2.bin"]
    assert (await watch(fleet, "film-2.bin")).status == 404
    await until(lambda: len(copies(fleet)[0]) == 4)


async def test_a_deleted_ladder_is_no_outage(fleet, odd, quick):
    odd.files = episode("one") | episode("two") | episode("three")
    await start_fleet(fleet, boxes=1, url=odd.url, recheck_s=1e-6)
    for folder in ("one", "two", "three"):
        player = await Player(fleet).open(watch_url(fleet.url, f"{folder}/v.m3u8"))
        assert (await player.get("0.ts")).status == 200
    odd.files = episode("one") | episode("three")
    assert (await watch(fleet, "two/v.m3u8")).status == 404
