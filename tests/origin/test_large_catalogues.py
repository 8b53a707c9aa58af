"""A tracker that has room for only some of the titles, and tells its core of only some of the copies."""

import shutil

import pytest

from boxfleet import Viewer
from boxfleet.cli import invoke
from boxfleet_wire import limits
from boxfleet_wire.catalogue.listing import weight_of
from boxfleet_wire.errors import PeerError
from boxfleet_wire.protocol import messages
from tests.faults.test_disk import release_all
from tests.origin.servers import web_server
from tests.origin.support import api, copies, index, lay_out, media_playlist, watch
from tests.players.support import watch_url
from tests.support.fleet import until
from tests.support.ladders import ADAPTIVE, Player, write_ladder
from tracker.control.boxes import Caller

FIRST = "10000/0.ts"


@pytest.fixture
def shows(fleet, quick, monkeypatch):
    """Six ladders, none of which the tracker fetches before it is asked to."""
    monkeypatch.setattr(limits, "DETAILS_AHEAD_BYTES", 0)
    return {name: write_ladder(fleet.media / name) for name in "abcdef"}


@pytest.fixture
def room_for_two(fleet, shows, monkeypatch):
    monkeypatch.setattr(limits, "DETAILS_BYTES", 1.5 * weight_of(index(fleet.media)[0].by_path["a"]))


async def play(fleet, name, segment=FIRST):
    player = await Player(fleet).open(watch_url(fleet.url, f"{name}/master.m3u8"))
    return await player.get(segment)


async def restart_tracker(fleet, scenario=ADAPTIVE):
    await fleet.stop(fleet.tracker)
    await fleet.start_tracker(scenario, port=fleet.tracker.listener.port)
    await until(lambda: fleet.control.boxes.boxes_up)


async def test_only_what_is_asked_for_is_fetched(fleet, shows, room_for_two, monkeypatch):
    monkeypatch.setattr(limits, "WATCHED_S", 0)
    assert invoke(["index", str(fleet.media)]) == 0
    with web_server("nginx", fleet.media, fleet.folder) as nginx:
        await fleet.start(boxes=1, origin=nginx.settings["url"].rstrip("/"), uplink=10**8, scenario=ADAPTIVE)
        assert nginx.sent("boxfleet.d") == 0
        listed = [title["watch"] for title in (await api(fleet, "titles"))["titles"]]
        assert listed == [f"watch/{name}/master.m3u8" for name in shows]
        for name in "abcda":
            answer = await play(fleet, name)
            assert answer.body == shows[name][FIRST] and answer.box is not None
            release_all(fleet)
        assert set(fleet.control.titles.catalogue.by_path) == {"d", "a"}
        assert (await watch(fleet, "e/nothing.ts")).status == 404

        details = nginx.sent("boxfleet.d")
        await restart_tracker(fleet)
        assert (nginx.sent("boxfleet.d"), (await api(fleet, "fleet"))["copies"]) == (details, 4)
        assert (await play(fleet, "b")).box is not None
        async with Viewer(fleet.url) as viewer:
            assert b"".join([block async for block in viewer.stream(f"c/{FIRST}")]) == shows["c"][FIRST]
        assert nginx.sent(".ts") == 40_000

        shutil.rmtree(fleet.media / "a")
        assert invoke(["index", str(fleet.media)]) == 0
        await until(lambda: len(copies(fleet)[0]) == 3)


async def test_a_watched_title_is_never_closed(fleet, shows, room_for_two, monkeypatch, caplog):
    await fleet.start(boxes=1, uplink=10**8, scenario=ADAPTIVE)
    monkeypatch.setattr(limits, "IDLE_SEGMENTS", 1000)
    assert [(await play(fleet, name)).status for name in "ab"] == [200, 200]
    for watched_s in (60, 0):  # they were asked for of late, and they have streams
        monkeypatch.setattr(limits, "WATCHED_S", watched_s)
        refused = await watch(fleet, "c/master.m3u8")
        assert refused.status == 503 and b"the 2 titles that are being watched fill" in refused.body
    assert caplog.messages.count("no further title can be opened") == 1
    release_all(fleet)
    assert (await play(fleet, "c")).body == shows["c"][FIRST]
    assert set(fleet.control.titles.catalogue.by_path) == {"b", "c"}


async def test_a_title_among_many_in_one_folder_is_found(fleet, shows, monkeypatch):
    monkeypatch.setattr(limits, "TITLES_TRIED", 2)
    for number in range(12):
        names = [f"part-{number}-{each}.ts" for each in range(3)]
        lay_out(
            fleet.media / "flat", {f"list-{number}.m3u8": media_playlist(*names)} | dict.fromkeys(names, 99)
        )
    await fleet.start(boxes=0, scenario=ADAPTIVE)
    assert (await watch(fleet, "flat/part-9-2.ts")).body == (fleet.media / "flat/part-9-2.ts").read_bytes()
    assert list(fleet.control.titles.catalogue.by_path) == ["flat/list-9.m3u8"]


async def test_sleeping_copies_wake_when_asked_for_and_give_way_when_not(fleet, shows, monkeypatch):
    monkeypatch.setattr(limits, "AWAKE_COPIES", 0)
    monkeypatch.setattr(limits, "REJOIN_S", 0)
    await fleet.start(boxes=0)
    box = await fleet.add_box(slots=8, storage_titles=None, storage_bytes=35_000)
    for name in "abc":
        await play(fleet, name)
    await restart_tracker(fleet, None)
    assert (fleet.control.sleeping.count, fleet.control.core.count_copies()) == (3, 0)
    assert [each["name"] for each in (await api(fleet, "boxes?title=b"))["boxes"]] == [box.name]

    assert (await play(fleet, "a")).box is box
    assert (fleet.control.sleeping.count, box.cache.origin_bytes) == (2, 30_000)
    await until(lambda: fleet.control.core.fills_allowed)
    for name in "de":
        assert (await play(fleet, name)).box is box
    assert (fleet.control.sleeping.count, len(copies(fleet)[0])) == (0, 3)
    assert (await play(fleet, "a")).box is box and box.cache.origin_bytes == 50_000


async def test_the_titles_that_boxes_hold_are_opened_while_there_is_room(fleet, shows, monkeypatch):
    await fleet.start(boxes=1, uplink=10**8, scenario=ADAPTIVE)
    for name in "ab":
        await play(fleet, name)
    await restart_tracker(fleet)
    assert fleet.control.sleeping.count == 2
    monkeypatch.setattr(
        limits, "DETAILS_AHEAD_BYTES", 3 * fleet.tracker._origin.reader.listing.by_path["a"].weight
    )
    await until(lambda: fleet.control.core.count_copies() == 2)
    assert set(fleet.control.titles.catalogue.by_path) == {"a", "b"}


async def test_a_paused_player_comes_back_to_a_copy_that_sleeps(fleet, shows, monkeypatch):
    monkeypatch.setattr(limits, "LEASE_S", 0.0)
    lay_out(fleet.media, {"film.mp4": 3_000_000})
    await fleet.start(boxes=1, slot_rate=1e9)
    first = await watch(fleet, "film.mp4")
    release_all(fleet)
    await until(lambda: not fleet.busy_boxes())
    await restart_tracker(fleet, None)
    assert fleet.control.sleeping.count == 1
    async with fleet.session.get(first.url, allow_redirects=False) as again:
        assert await again.read() == first.body


async def test_a_box_with_too_many_copies_is_told_so(fleet, shows, monkeypatch):
    await fleet.start(boxes=1, uplink=10**8, scenario=ADAPTIVE)
    for name in "abc":
        await play(fleet, name)
    await fleet.stop(fleet.boxes.pop())
    monkeypatch.setattr(
        "tracker.shell.joins.limits", type("Limits", (), vars(limits) | {"COPIES_PER_BOX": 2})
    )
    with pytest.raises(PeerError, match="more than 2 copies; lower its --storage"):
        await fleet.add_box()


@pytest.mark.parametrize("rows", [b"", bytes(38), b"\xff" * 39])
async def test_a_shelf_that_lists_no_copies_is_refused(fleet, rows):
    await fleet.start(boxes=0)
    join = messages.Join(bytes(32), "box", "http://127.0.0.1:1", 1, 1, None, 0.0, 1, [])
    with pytest.raises(PeerError, match="does not list copies"):
        fleet.control.boxes.join(Caller(print, print, ""), join, [messages.Shelf("a", rows)], 0.0)
    assert not fleet.control.roster.by_id


@pytest.mark.parametrize("limit", ["KNOWN_CHUNKS", "FLEET_COPIES"])
async def test_a_tracker_says_once_that_it_has_outgrown_a_limit(fleet, shows, monkeypatch, caplog, limit):
    await fleet.start(boxes=1, uplink=10**8, scenario=ADAPTIVE)
    for name in "abc":
        await play(fleet, name)
    if limit == "FLEET_COPIES":
        await restart_tracker(fleet)
    monkeypatch.setattr(limits, limit, 2)
    for _ in range(2):
        fleet.control.tick(True)
    assert caplog.messages.count("this tracker is outgrowing its limits") == 1
