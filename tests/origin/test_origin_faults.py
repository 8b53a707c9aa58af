"""What a failing title, and a crowd that no box takes, cost the origin."""

import asyncio
import random

import pytest
from aiohttp import web

from boxfleet.cli import invoke
from boxfleet_wire import limits
from tests.origin.support import api, front_upstream, watch
from tests.origin.test_catalogue import serve_folder
from tests.players.support import get, watch_url
from tests.support.fleet import until, write_noise

SIZE = 8 * limits.MIB


def indexed_film(fleet, odd):
    film = write_noise(fleet.media / "film.mp4", SIZE)
    assert invoke(["index", str(fleet.media)]) == 0
    return film, serve_folder(odd, fleet.media)


@pytest.mark.parametrize(("fault", "cause"), [("other bytes", "does not match"), ("error", "HTTP 500")])
async def test_a_failing_title_is_left_alone_by_the_whole_fleet(fleet, odd, quick, fault, cause):
    film, origin = indexed_film(fleet, odd)

    async def fail(request):
        return web.Response(status=500) if "film" in request.path else None

    odd.files["film.mp4"], odd.before = bytes(SIZE), fail if fault == "error" else None
    await fleet.start(boxes=3, slots=20, origin=origin)
    failing = fleet.control.failing

    async def goes_to_a_box():
        answer = await get(
            fleet, watch_url(fleet.url, "film.mp4", f"?viewer={next(viewers)}"), allow_redirects=False
        )
        return not answer.headers["Location"].startswith(origin)

    viewers = iter(range(100))
    assert await goes_to_a_box()
    (first,) = (await until(lambda: failing.by_title)).values()
    assert not any([await goes_to_a_box() for _ in range(20)])
    assert odd.sent < 0.6 * SIZE
    (shown,) = (await api(fleet, "fleet"))["failing"]
    assert shown["title"] == "film.mp4" and cause in shown["cause"]

    def wait_out(failure):
        failure.retry_at = fleet.control.now()
        failing.tick(failure.retry_at)

    wait_out(first)
    assert await goes_to_a_box()
    second = await until(
        lambda: next((each for each in failing.by_title.values() if each is not first), None)
    )
    assert second.wait_s == 2 * first.wait_s
    odd.files["film.mp4"], odd.before = film, None
    wait_out(second)
    assert await goes_to_a_box()
    await until(lambda: any(copy.is_whole for box in fleet.boxes for copy in box.cache.store.copies.values()))
    await until(lambda: not failing.by_title)


@pytest.mark.parametrize("lacks", [set(), {"Range"}])
async def test_a_gateways_viewers_share_one_fetch_from_the_origin(fleet, odd, lacks):
    (film, origin), odd.lacks = indexed_film(fleet, odd), lacks
    await fleet.start(boxes=0, origin=origin)
    gateway, before = await fleet.start_gateway(), odd.sent

    async def view(number):
        async with fleet.session.get(watch_url(gateway, "film.mp4", f"?viewer={number}")) as response:
            length = SIZE if number % 2 else random.Random(number).randrange(SIZE)  # half leave early
            assert await response.content.readexactly(length) == film[:length]

    await asyncio.gather(*map(view, range(10)))
    assert SIZE <= odd.sent - before < 1.01 * SIZE


async def test_the_upstreams_own_refusal_is_the_cause_shown(fleet, odd, quick):
    odd.files["film.bin"] = bytes(100_000)
    await fleet.start(origin=await front_upstream(fleet, odd.url))
    odd.before = lambda request: asyncio.sleep(
        0, web.Response(status=401) if request.method == "GET" else None
    )
    await watch(fleet, "film.bin", allow_redirects=False)
    (failure,) = (await until(lambda: fleet.control.failing.by_title)).values()
    assert failure.cause == "the upstream answers HTTP 401"


async def test_an_origin_that_cannot_save_its_state_does_not_fetch_in_a_loop(fleet, odd):
    odd.files["film.bin"] = bytes(100_000)
    url = f"{await front_upstream(fleet, odd.url)}/film.bin"
    await get(fleet, url, "HEAD")
    fleet.origin._library._records._db.execute("pragma query_only = true")
    answer = await get(fleet, url)
    assert (answer.status, odd.sent) == (503, 100_000) and b"cannot save its state" in answer.body
