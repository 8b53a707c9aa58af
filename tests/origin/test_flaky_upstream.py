"""An upstream that fails at random. Every answer is the right bytes, or an error that invites a retry."""

import asyncio
import random
import shutil
from collections import Counter

import aiohttp
import pytest
from aiohttp import web

from benchmarks.stock_players import HlsJs, chromium
from boxfleet_wire import limits
from tests.origin.servers import asked_part
from tests.origin.support import fetch, finished_playlist, noise, start_fleet
from tests.players.support import decode, watch_url
from tests.support.encoded import SECONDS
from tests.support.ladders import FRONTS, front
from tests.support.tools import need

FAULTS = (500, 502, 503, 504, "cut", "stall", "silence")


class Flaky:
    """The nth request for a file meets the same fate in every run with the same seed."""

    def __init__(self, server, seed, share):
        self._server, self._seed, self._share = server, seed, share
        self._asked, self.faults = Counter(), Counter()
        self.is_over = asyncio.Event()
        server.before = self._before

    async def _before(self, request):
        self._asked[request.path] += 1
        draw = random.Random(f"{self._seed} {request.path} {self._asked[request.path]}")
        data = self._server.files.get(request.path.removeprefix("/videos/"))
        if data is None or draw.random() >= self._share:
            return None
        self.faults[fault := draw.choice(FAULTS)] += 1
        if isinstance(fault, int):
            return web.Response(status=fault)
        if fault != "silence" and request.method == "GET":
            await self._send_some(request, data, draw)
        if fault != "cut":
            await self.is_over.wait()
        if request.transport is not None:
            request.transport.close()
        return web.Response()

    async def _send_some(self, request, data, draw):
        status, body, span = asked_part(request, data)
        response = web.StreamResponse(status=status, headers=self._server.validators(data) | span)
        response.content_length = len(body)
        await response.prepare(request)
        await response.write(body[: draw.randrange(len(body))])


@pytest.fixture
def flaky(odd, quick, monkeypatch):
    for name in ("UPSTREAM_SILENCE_S", "UPSTREAM_STALL_S", "UPSTREAM_DOWN_S"):
        monkeypatch.setattr(limits, name, 0.25)
    made = []
    yield lambda seed, share: made.append(Flaky(odd, seed, share)) or made[-1]
    for each in made:
        each.is_over.set()


async def insist(fleet, url, expected, seen, headers=None):
    """Ask until the bytes come, and give the URL that had them."""
    for _ in range(200):
        taken = b""
        try:
            async with fleet.session.get(url, headers=headers) as response:
                async for block in response.content.iter_any():
                    taken += block
        except aiohttp.ClientPayloadError:
            assert expected.startswith(taken)
            seen["cut"] += 1
            continue
        seen[response.status] += 1
        if response.status in (200, 206):
            assert taken == expected
            return response.url
        assert response.status == 503 and "Retry-After" in response.headers, (response.status, taken)
        await asyncio.sleep(0.05)
    raise AssertionError(f"{url} never came")


def films():
    names = [f"{number}.ts" for number in range(12)]
    files = {f"show/{name}": noise(150_000, name) for name in names}
    return files | {"show/v.m3u8": finished_playlist(*names), "film.bin": noise(3_000_000)}


@pytest.mark.parametrize("through", FRONTS)
@pytest.mark.parametrize(("seed", "share"), [(1, 0.3), (2, 0.6)])
async def test_every_answer_is_right_or_can_be_retried(fleet, odd, flaky, through, seed, share):
    odd.files, seen = films(), Counter()
    await start_fleet(fleet, url=odd.url, recheck_s=0.2)
    server, upstream = await front(fleet, through), flaky(seed, share)

    async def view_show(viewer):
        headers = {"User-Agent": str(viewer)}
        found = await insist(fleet, watch_url(server, "show/v.m3u8"), odd.files["show/v.m3u8"], seen, headers)
        for number in range(4 * viewer, 12):
            await insist(fleet, found.parent / f"{number}.ts", odd.files[f"show/{number}.ts"], seen, headers)

    async def view_film(start):
        headers = {"Range": f"bytes={start}-", "User-Agent": str(start)}
        await insist(fleet, watch_url(server, "film.bin"), odd.files["film.bin"][start:], seen, headers)

    await asyncio.gather(*map(view_show, range(3)), *map(view_film, (0, 1_700_001)))
    assert upstream.faults.total() >= 5


async def test_fetch_gives_the_file_or_a_failure(fleet, odd, flaky):
    odd.files = films()
    await start_fleet(fleet, url=odd.url)
    upstream = flaky(3, 0.5)
    for path in ("film.bin", "show/v.m3u8", "show/3.ts", "show/9.ts"):
        for _ in range(20):
            status, data, errors = await fetch(fleet, path)
            assert (status, data) in ((0, odd.files[path]), (1, None)) and "Traceback" not in errors
            if status == 0:
                break
        assert status == 0, errors
    assert upstream.faults.total() >= 5


@pytest.fixture
def ladder(odd, encoded, tmp_path):
    folder = shutil.copytree(encoded / "both", tmp_path / "film")
    odd.files = {f"film/{file.name}": file.read_bytes() for file in folder.iterdir()}
    return folder


@pytest.mark.xdist_group("encoded")
@pytest.mark.parametrize("through", FRONTS)
async def test_stock_players_get_every_frame(fleet, odd, flaky, ladder, hls_js, through):
    await start_fleet(fleet, url=odd.url)
    server, upstream, statuses = await front(fleet, through), flaky(4, 0.3), set()
    for playlist in ("master.m3u8", "film.mpd"):
        expected = await decode(ladder / playlist, "0:v:0")
        assert await decode(watch_url(server, f"film/{playlist}"), "0:v:0") == expected
    async with chromium(need("chromium")) as browser:
        player = HlsJs(page := await browser.new_page(), 1)
        page.on("response", lambda response: "favicon" in response.url or statuses.add(response.status))
        await player.open(hls_js, str(watch_url(server, "film/master.m3u8")), held=False)
        assert await player.finish(speed=8) > SECONDS - 0.5
    assert statuses <= {200, 206, 302, 307, 503} and upstream.faults.total() >= 5
