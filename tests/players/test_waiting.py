"""Real viewers under an admission that refuses them, makes them wait, and tells their classes apart."""

import asyncio
import time

import pytest
from yarl import URL

from boxfleet import Admission, Reject, Viewer, Wait
from boxfleet.cli import invoke
from boxfleet_wire import limits, outcomes
from boxfleet_wire.http.proxies import read_networks
from boxfleet_wire.viewing.signing import signature
from tests.players.support import get, watch_url
from tests.support.fleet import until, write_noise
from tests.support.ladders import FRONTS, Player, front, write_ladder

SECRET = "a viewer secret"
LOOPBACK = read_networks(["127.0.0.1"])


class Told(Admission):
    """Does what the test says."""

    knows_chunks = True
    verdict = None

    def setup(self):
        self.heard = []

    def admit(self, part, now):
        return self.verdict or self.fleet.idlest_holder(part)

    def after_decision(self, request, outcome, now):
        self.heard.append((request.viewer_class, outcome))
        self.increment(outcome)


@pytest.fixture
def start(fleet):
    async def started(**settings):
        fleet.film = write_noise(fleet.media / "film.mp4", 20_000)
        fleet.segments = write_ladder(fleet.media / "show", rates=(10_000,))
        policies = {"placement": "adaptive", "admission": f"{__name__}:Told", "chunk": "4s"}
        await fleet.start(boxes=1, slots=20, scenario=policies, slot_rate=10**7, **settings)
        for path in fleet.control.titles.by_path:
            await fleet.preheat(path, 1)
        return fleet.control.core.admission

    return started


async def fetcher(fleet, url, kind):
    """How to ask for some video, and its bytes."""
    if kind == "file":
        return lambda: get(fleet, watch_url(url, "film.mp4")), fleet.film
    player = await Player(fleet).open(watch_url(url, "show/master.m3u8"))
    return lambda: player.get("10000/0.ts"), fleet.segments["10000/0.ts"]


@pytest.mark.parametrize("kind", ["file", "segment"])
@pytest.mark.parametrize("through", FRONTS)
async def test_a_player_waits_is_dropped_when_it_leaves_and_is_served_when_it_stays(
    fleet, start, through, kind
):
    policy = await start()
    fetch, data = await fetcher(fleet, await front(fleet, through), kind)
    policy.verdict, waiters = Wait(), fleet.control.core.waiters
    leaving = asyncio.create_task(fetch())
    await until(lambda: waiters)
    leaving.cancel()
    await until(lambda: not waiters)

    staying = asyncio.create_task(fetch())
    await until(lambda: waiters)
    assert b"\nboxfleet_tracker_waiting 1.0\n" in (await get(fleet, f"{fleet.url}/metrics")).body
    policy.verdict = None
    assert (await staying).body == data and fleet.boxes[0].uploads.sent_bytes == len(data)
    assert policy.heard == [("", "left"), ("", "served")]
    metrics = (await get(fleet, f"{fleet.url}/metrics")).body
    assert b'boxfleet_tracker_policy_counters_total{name="served"} 1.0' in metrics
    assert b"boxfleet_tracker_waits_total 2.0" in metrics


@pytest.mark.parametrize(("verdict", "cause"), [(Reject(), "declined"), (Wait(0.01), "timed_out")])
@pytest.mark.parametrize("through", FRONTS)
async def test_a_refused_viewing_stays_at_the_origin_when_it_seeks(
    fleet, start, monkeypatch, through, verdict, cause
):
    monkeypatch.setattr(limits, "IDLE_S", 0)
    policy = await start()
    policy.verdict, url = verdict, watch_url(await front(fleet, through), "film.mp4")
    assert (await get(fleet, url)).body == fleet.film
    assert (await get(fleet, url, headers={"Range": "bytes=9-"})).body == fleet.film[9:]
    assert policy.heard == [("", cause)] and fleet.boxes[0].uploads.sent_bytes == 0


async def test_our_own_viewer_waits_past_the_time_in_which_a_tracker_must_answer(fleet, start, monkeypatch):
    policy = await start()
    policy.verdict = Wait()
    async with Viewer(fleet.url) as viewer:
        monkeypatch.setattr(limits, "ANSWER_S", 1.0)
        reading = asyncio.create_task(anext(stream := viewer.stream("film.mp4")))
        (waiter,) = await until(lambda: list(fleet.control.core.waiters))
        await until(lambda: fleet.control.now() > waiter.since + 1.2)
        policy.verdict = None
        assert await reading + b"".join([block async for block in stream]) == fleet.film
    assert policy.heard == [("", "served")]


async def test_a_waiting_player_is_answered_when_the_tracker_starts_afresh(fleet, start):
    policy = await start()
    policy.verdict = Wait()
    waiting = asyncio.create_task(get(fleet, watch_url(fleet.url, "film.mp4")))
    await until(lambda: fleet.control.core.waiters)
    fleet.tracker.renew(fleet.control.settings, fleet.control.snapshot())
    assert (await asyncio.wait_for(waiting, 20)).body == fleet.film


async def test_one_address_cannot_fill_the_queue(fleet, start):
    policy = await start(viewer_streams=2)
    policy.verdict = Wait()
    urls = [watch_url(fleet.url, "film.mp4", f"?viewer={number}") for number in range(3)]
    waiting = [asyncio.create_task(get(fleet, url)) for url in urls[:2]]
    await until(lambda: len(fleet.control.core.waiters) == 2)
    assert (await get(fleet, urls[2])).status == 429
    policy.verdict = None
    assert [response.status for response in await asyncio.gather(*waiting)] == [200, 200]


@pytest.mark.parametrize("through", FRONTS)
async def test_a_signed_class_reaches_the_policy_and_cannot_be_changed(
    fleet, start, monkeypatch, capsys, through
):
    policy = await start(viewer_secret=SECRET)
    server = await front(fleet, through)
    monkeypatch.setenv("BOXFLEET_VIEWER_SECRET", SECRET)

    def signed(path, *flags):
        assert invoke(["sign", f"{server}/watch/{path}", *flags]) == 0
        return URL(capsys.readouterr().out.strip())

    free, plain = signed("film.mp4", "--viewer-class", "free"), signed("film.mp4")
    for forged in (free, plain):
        assert (await get(fleet, forged.update_query(viewer_class="premium"))).status == 403
    assert (await get(fleet, free.without_query_params("viewer_class"))).status == 403
    for url in (free, plain):
        assert (await get(fleet, url)).body == fleet.film
    player = await Player(fleet).open(signed("show/master.m3u8", "--viewer-class", "premium"))
    await player.get("10000/0.ts")
    await player.get("10000/4.ts?viewer_class=other&signature=0")
    assert [name for name, _ in policy.heard] == ["free", "", "premium", "premium"]


@pytest.mark.parametrize(
    ("tracker", "gateway", "seen"),
    [
        ({}, None, ""),
        ({"trusted_proxies": LOOPBACK}, None, ""),
        ({"trusted_proxies": read_networks(["10.0.0.1"]), "class_header": "X-Class"}, None, ""),
        ({"trusted_proxies": LOOPBACK, "class_header": "X-Class"}, None, "premium"),
        ({}, {"trusted_proxies": LOOPBACK, "class_header": "X-Class"}, ""),
        ({"trusted_proxies": LOOPBACK}, {"trusted_proxies": LOOPBACK, "class_header": "X-Class"}, "premium"),
    ],
)
async def test_a_class_is_believed_only_from_a_trusted_proxy(fleet, start, tracker, gateway, seen):
    policy = await start(**tracker)
    server = fleet.url if gateway is None else await fleet.start_gateway(**gateway)
    expires = str(int(time.time()) + 60)
    claims = {
        "viewer_class": "gold",
        "expires": expires,
        "signature": signature("", "film.mp4", expires, "gold"),
    }
    headers = {"X-Class": "premium", "Boxfleet-Viewer-Class": "gold"}
    await get(fleet, watch_url(server, "film.mp4").with_query(claims), headers=headers)
    assert policy.heard == [(seen, outcomes.NAMES[outcomes.SERVED])]
