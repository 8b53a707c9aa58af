"""Folders that release 0.1 wrote. Every later release must open them whole, so never write them anew."""

import json
import shutil
from pathlib import Path

import msgpack
import pytest

from box_agent.store import Store
from boxfleet_wire.errors import InputError
from tests.faults.support import FAST, play
from tracker.shell.state import StateFolder

STORED = Path(__file__).with_name("stored-0.1")
BOX_ID = "a7a0c911e9eac67b3a7e2f3d"


def content(path, size):
    return (path.encode() * size)[:size]


FILES = {
    "whole.mp4": content("whole.mp4", 20_000),
    "half.mp4": content("half.mp4", 20_000),
    "show/index.m3u8": b"#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\n0.ts\n#EXT-X-ENDLIST\n",
    "show/0.ts": content("0.ts", 1000),
}


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(STORED, tmp_path / "stored")


async def test_a_fleet_starts_from_them_while_the_origin_is_down(fleet, stored):
    origin = await fleet.start_origin()
    await fleet.stop(fleet.origin)
    adaptive = {"placement": "adaptive"}
    await fleet.start(0, origin=origin, scenario=adaptive, slot_rate=FAST, state_dir=stored / "tracker")
    desk, office = fleet.desk, fleet.tracker.office
    assert set(desk.shelf.by_path) == {"whole.mp4", "half.mp4", "show"}
    assert desk.shelf.by_path["whole.mp4"].index in desk.core.learnt(office.now())
    assert office.boxes.drained == {BOX_ID}

    box = await fleet.add_box(cache_dir=stored / "box", slots=4)
    assert box.id == BOX_ID
    pieces = {copy.layout.title.path: list(copy.have) for copy in box.cache.store.copies.values()}
    assert pieces == {"whole.mp4": [1, 1], "half.mp4": [1, 0], "show": [1, 1]}
    fleet.drain(box, False)
    for path in "whole.mp4", "show/index.m3u8", "show/0.ts":
        assert await play(fleet, path) == (FILES[path], False)


def test_a_later_version_is_refused_and_left_as_it_is(stored):
    (stored / "box" / "boxfleet-box.json").write_text(json.dumps({"version": 2}))
    (stored / "tracker" / "snapshot.msgpack").write_bytes(msgpack.packb({"version": 2}))
    before = {path: path.read_bytes() for path in stored.rglob("*") if path.is_file()}
    with pytest.raises(InputError, match="format version 2"):
        Store(stored / "box", 8, None)
    with pytest.raises(InputError, match="format version 2"):
        StateFolder(stored / "tracker")
    assert {path: path.read_bytes() for path in stored.rglob("*") if path.is_file()} == before
