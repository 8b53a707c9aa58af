"""Pages that play with credentials."""

import shutil

import pytest

from benchmarks.stock_players import HlsJs, chromium
from boxfleet_wire.errors import InputError
from boxfleet_wire.http.cors import read_page_origins
from boxfleet_wire.http.listener import Listener
from boxfleet_wire.http.media import Document
from tests.players.support import get, watch_url
from tests.support.encoded import SECONDS
from tests.support.ladders import ADAPTIVE, FRONTS, Player, front, write_ladder
from tests.support.tools import need

PAGE = "https://www.example.org"


@pytest.fixture
async def site():
    listener = Listener(lambda request: Document("page.txt", b"a page").send(request, {}))
    await listener.start("127.0.0.1", 0)
    yield listener.url
    await listener.stop()


@pytest.mark.xdist_group("encoded")
@pytest.mark.parametrize(("through", "boxes"), [*((each, 1) for each in FRONTS), ("tracker", 0)])
async def test_hls_js_plays_on_a_named_page(fleet, encoded, hls_js, site, through, boxes):
    shutil.copytree(encoded / "both", fleet.media / "film")
    await fleet.start(boxes, uplink=10**7, scenario=ADAPTIVE, cors_origins=[site])
    url = watch_url(await front(fleet, through, cors_origins=[site]), "film/master.m3u8")
    async with chromium(need("chromium")) as browser:
        player = HlsJs(await browser.new_page(), 1)
        await player.open(hls_js, str(url), held=False, page_url=site)
        assert await player.finish(speed=8) > SECONDS - 0.5
        assert not boxes or fleet.control.statistics.origin_stream_bytes == 0

        stranger = HlsJs(await browser.new_page(), 1)
        await stranger.open(hls_js, str(url), held=False, page_url=f"{fleet.origin_url}/healthz")
        with pytest.raises(RuntimeError, match="manifestLoadError"):
            await stranger.finish()


@pytest.mark.parametrize("through", FRONTS)
@pytest.mark.parametrize("page", [PAGE, f"{PAGE}.example.com", "null"])
async def test_only_a_named_page_may_send_credentials(fleet, through, page):
    write_ladder(fleet.media / "show")
    await fleet.start(uplink=10**7, scenario=ADAPTIVE, cors_origins=[PAGE])
    url = watch_url(await front(fleet, through, cors_origins=[PAGE]), "show/master.m3u8")
    segment = await (await Player(fleet, {"Origin": page}).open(url)).get("10000/0.ts")
    for answer in (*segment.history, segment):
        allowed = [answer.headers.get(f"Access-Control-Allow-{name}") for name in ("Origin", "Credentials")]
        assert allowed == ([PAGE, "true"] if page == PAGE else ["*", None])
    api = await get(fleet, f"{fleet.url}/api/v1/fleet", headers={"Origin": page})
    assert "Access-Control-Allow-Credentials" not in api.headers


def test_origins_are_spelt_as_browsers_do():
    given = ["HTTPS://WWW.Example.org:443/", "http://localhost:3000, http://[::1]:80"]
    assert read_page_origins(given) == [PAGE, "http://localhost:3000", "http://[::1]"]


@pytest.mark.parametrize("given", ["*", "example.org", f"{PAGE}/player.html", "https://*.example.org", ""])
def test_what_is_no_origin_is_refused(given):
    with pytest.raises(InputError, match="--cors-origin must be"):
        read_page_origins([given])
