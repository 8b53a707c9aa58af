"""Which zone a live fleet takes a viewer or a box to be in, and the bytes that it counts as crossing."""

import json

import pytest
from prometheus_client.parser import text_string_to_metric_families

from boxfleet import InputError
from boxfleet_wire import limits
from boxfleet_wire.http.network import open_session
from boxfleet_wire.http.proxies import read_networks
from boxfleet_wire.viewing.signing import ZONE_HEADER, zone_pass
from tests.faults.support import FAST, LONG
from tests.faults.test_tracker import restart
from tests.players.support import get, watch_url
from tests.support.fleet import ADMIN_TOKEN, until, write_noise
from tests.support.ladders import ADAPTIVE, FRONTS, Player, front, write_ladder

LONGEST = "w" * 64
TOWNS = {
    "crossing_cost": 0.25,
    "zones": [
        {"name": "north", "networks": ["127.1.0.0/16", "2001:db8::/32"]},
        {"name": "south", "networks": ["127.1.2.0/24", "2001:db8:2::/48"]},
        {"name": LONGEST, "networks": ["127.3.0.0/16"]},
    ],
}
IN_NORTH, IN_SOUTH = "127.1.1.1", "127.1.2.1"
TRUSTED = {"trusted_proxies": read_networks(["127.0.0.1"])}


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    for name, value in {"BEAT_S": 0.1, "MISSED_BEATS": 200, "BACKOFF_MOST_S": 0.1, "ANSWER_S": 20}.items():
        monkeypatch.setattr(limits, name, value)


async def start(fleet, size=50_000, scenario=TOWNS, **tracker):
    """One box, in the north, which holds a film."""
    film = write_noise(fleet.media / "film.mp4", size)
    await fleet.start(boxes=0, scenario=scenario, slot_rate=FAST, **tracker)
    await fleet.add_box(zone="north", slots=8)
    await fleet.preheat("film.mp4", 1)
    return film


async def api(fleet, route):
    return json.loads((await get(fleet, f"{fleet.url}/api/v1/{route}")).body)


async def read_from(address, url, headers=None):
    async with open_session(address=address) as session, session.get(url, headers=headers) as response:
        return await response.read()


def asked_in(fleet):
    return [name for name, counted in fleet.control.statistics.by_zone.items() if counted.viewer_bytes]


def stream_zones(fleet):
    return [ticket.stream.zone for ticket in fleet.control.tickets.by_id.values()]


@pytest.mark.parametrize("through", FRONTS)
@pytest.mark.parametrize(
    ("address", "headers", "zone"),
    [
        (IN_NORTH, {}, "north"),
        (IN_SOUTH, {}, "south"),
        ("127.3.0.1", {}, LONGEST),
        ("127.9.0.1", {}, ""),
        ("127.0.0.1", {"X-Forwarded-For": "2001:db8:2::7"}, "south"),
        (IN_NORTH, {"X-Forwarded-For": IN_SOUTH}, "north"),
        (IN_NORTH, {ZONE_HEADER: zone_pass(ADMIN_TOKEN, "south")}, "south"),
        (IN_SOUTH, {ZONE_HEADER: zone_pass(ADMIN_TOKEN, "")}, ""),
        (IN_NORTH, {ZONE_HEADER: zone_pass("another token", "south")}, "north"),
    ],
)
async def test_a_players_zone_and_what_crosses_to_it(fleet, through, address, headers, zone):
    film = await start(fleet, **TRUSTED)
    url = watch_url(await front(fleet, through, **TRUSTED), "film.mp4")
    assert await read_from(address, url, headers) == film
    assert asked_in(fleet) == [zone]
    counted, crossing = fleet.control.statistics, len(film) * (zone not in ("north", ""))
    await until(lambda: counted.crossing_bytes >= crossing and not fleet.boxes[0].uploads.crossed)
    assert counted.crossing_bytes == counted.by_zone[zone].crossing_stream_bytes == crossing


@pytest.mark.parametrize("through", ["redirect", "gateway"])
@pytest.mark.parametrize(("is_trusted", "zone"), [(True, "south"), (False, "hub")])
async def test_a_gateways_own_zone_counts_only_if_it_is_not_believed(fleet, through, is_trusted, zone):
    zones = [*TOWNS["zones"], {"name": "hub", "networks": ["127.0.0.1"]}]
    await start(fleet, scenario={"zones": zones}, **TRUSTED if is_trusted else {})
    await read_from(IN_SOUTH, watch_url(await front(fleet, through), "film.mp4"))
    assert asked_in(fleet) == [zone]


async def test_a_box_is_where_it_says_or_where_its_address_is_and_may_come_back_elsewhere(fleet):
    await start(fleet)
    by_address = await fleet.add_box(host=IN_SOUTH)
    await fleet.add_box(host=IN_SOUTH, zone="north")
    await fleet.add_box()
    boxes = (await api(fleet, "boxes"))["boxes"]
    assert [box["zone"] for box in boxes] == ["north", "south", "north", None]
    assert (await api(fleet, "boxes?zone=north"))["total"] == 2
    await fleet.stop(by_address)
    await fleet.add_box(name=by_address.name, zone=LONGEST)
    assert list(map(fleet.control.core.zone_of, range(4))) == ["north", LONGEST, "north", ""]


@pytest.mark.parametrize(
    ("scenario", "advice"), [(TOWNS, "its zones are north, south"), ({}, "without --zones")]
)
async def test_a_box_that_names_an_unknown_zone_is_told_so(fleet, scenario, advice):
    await fleet.start(boxes=0, scenario=scenario)
    with pytest.raises(InputError, match=f"the tracker has no zone 'nort'; .*{advice}"):
        await fleet.add_box(zone="nort")
    assert not fleet.control.roster.by_index


async def test_the_api_and_the_metrics_count_what_was_sent_and_fills_too(fleet):
    size = len(await start(fleet))
    await fleet.add_box(zone="south")
    await read_from("127.3.0.1", watch_url(fleet.url, "film.mp4"), {"Range": "bytes=0-999"})
    await fleet.preheat("film.mp4", 2)
    await until(lambda: fleet.control.statistics.crossing_bytes >= size + 1000)

    summary = await api(fleet, "fleet")
    zones = {zone["name"]: zone for zone in summary["by_zone"]}
    assert {name: zone["boxes_up"] for name, zone in zones.items()} == {
        "north": 1,
        "south": 1,
        LONGEST: 0,
        None: 0,
    }
    assert zones["north"]["bytes"]["origin_fills"] == zones["south"]["bytes"]["crossing_fills"] == size
    assert zones[LONGEST]["bytes"]["crossing_streams"] == 1000
    assert summary["bytes"] == {
        key: sum(zone["bytes"][key] for zone in zones.values()) for key in summary["bytes"]
    }
    cost = size + 0.25 * (size + 1000)
    assert summary["cost_estimate"] == pytest.approx(cost / summary["bytes"]["viewers_estimate"])
    assert (await api(fleet, "zones"))["zones"] == TOWNS["zones"]

    families = text_string_to_metric_families((await get(fleet, f"{fleet.url}/metrics")).body.decode())
    values = {
        (each.name, *each.labels.values()): each.value for family in families for each in family.samples
    }
    assert values["boxfleet_tracker_crossing_bytes_total", "viewer"] == 1000
    assert values["boxfleet_tracker_zone_crossing_bytes_total", "south"] == size
    assert values["boxfleet_tracker_zone_cost_bytes_total", "south"] == 0.25 * size
    assert values[("boxfleet_tracker_cost_bytes_total",)] == cost


async def test_segments_count_for_the_zone_of_their_player(fleet):
    segments = write_ladder(fleet.media / "show", rates=[10_000])
    await fleet.start(boxes=0, scenario=TOWNS | ADAPTIVE, **TRUSTED)
    await fleet.add_box(zone="north", slots=None, uplink=10**8)
    await fleet.preheat("show", 1)
    player = await Player(fleet, {"X-Forwarded-For": IN_SOUTH}).open(watch_url(fleet.url, "show/master.m3u8"))
    for name in list(segments)[:3]:
        assert (await player.get(name)).body == segments[name]
    south = fleet.control.statistics.by_zone["south"]
    await until(lambda: south.crossing_bytes >= 30_000)
    assert south.viewer_bytes == south.crossing_stream_bytes == 30_000


async def test_a_paused_player_resumes_in_its_zone(fleet, brisk):
    film = await start(fleet, **TRUSTED)
    headers = {"X-Forwarded-For": IN_SOUTH, "Range": "bytes=0-999"}
    first = await get(fleet, watch_url(fleet.url, "film.mp4"), headers=headers)
    await until(lambda: not fleet.control.tickets.by_id and not fleet.busy_boxes())
    assert (await get(fleet, first.url, headers={"Range": "bytes=1000-"})).body == film[1000:]
    counted = fleet.control.statistics
    await until(lambda: counted.by_zone["south"].crossing_bytes == len(film))
    assert counted.resumes == 1


@pytest.mark.parametrize("change", ["restart", "restart without that zone", "experiment"])
async def test_running_streams_keep_their_zone_under_a_new_core(fleet, monkeypatch, change):
    monkeypatch.setattr(limits, "IDLE_S", 60.0)
    film = await start(fleet, LONG, allow_experiments=True, **TRUSTED)
    old = fleet.control
    async with fleet.session.get(
        watch_url(fleet.url, "film.mp4"), headers={"X-Forwarded-For": IN_SOUTH}
    ) as got:
        zones = TOWNS["zones"][:1] if "without" in change else TOWNS["zones"]
        if change == "experiment":
            asked = {"id": "a", "settings": {"placement": "lru", "admission": "exact"}}
            await get(fleet, f"{fleet.url}/api/v1/start_experiment", "POST", fleet.admin, json=asked)
        else:
            await restart(fleet, TOWNS | {"zones": zones})
        await until(lambda: fleet.control is not old and stream_zones(fleet))
        assert stream_zones(fleet) == ["" if "without" in change else "south"]
        assert (fleet.control.core.zone_of(0), fleet.control.core.zones.crossing_cost) == ("north", 0.25)
        assert await got.read() == film
