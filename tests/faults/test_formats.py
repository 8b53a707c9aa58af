"""Folders that release 0.1 wrote. Every later release must open them whole, so never write them anew."""

import hashlib
import json
import shutil
import struct
import time
from base64 import urlsafe_b64encode
from pathlib import Path

import msgpack
import pytest

from box_agent.store import Store
from boxfleet_wire.errors import InputError
from boxfleet_wire.protocol import messages
from tests.faults.support import FAST, play, status
from tests.support.fleet import loaded_copies, until
from tracker.state_folder import StateFolder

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
    control = fleet.control
    assert set(control.titles.by_path) == {"whole.mp4", "half.mp4", "show"}
    assert control.titles.by_path["whole.mp4"].index in control.core.learnt(control.now())
    assert control.fitness.drained == {BOX_ID}

    box = await fleet.add_box(cache_dir=stored / "box", slots=4)
    assert box.id == BOX_ID
    await until(lambda: not box.cache.store.uncut)
    pieces = {copy.chunk.path: list(copy.have) for copy in await loaded_copies(box)}
    assert pieces == {"whole.mp4": [1, 1], "half.mp4": [1, 0], "show/0.ts": [1]}
    fleet.drain(box, False)
    await box._ask(
        messages.Resume(messages.Running(0, bytes(16), 0, 0), "", False)
    )  # the tracker has heard all
    for path in "whole.mp4", "show/index.m3u8", "show/0.ts":
        assert await play(fleet, path) == (FILES[path], False)


async def upgraded(fleet, stored, placement):
    """The same files at a new origin, with the old cache and state. Gives the box."""
    for path, data in FILES.items():
        (fleet.media / path).parent.mkdir(exist_ok=True)
        (fleet.media / path).write_bytes(data)
    await fleet.start(0, scenario={"placement": placement}, slot_rate=FAST, state_dir=stored / "tracker")
    box = await fleet.add_box(cache_dir=stored / "box", slots=4)
    fleet.drain(box, False)
    await until(lambda: not box.cache.store.uncut and not box.cache.fills.running)
    return box


@pytest.mark.parametrize("placement", ["adaptive", "lru"])
async def test_what_was_cached_is_not_fetched_again(fleet, stored, placement):
    box = await upgraded(fleet, stored, placement)
    for path in "whole.mp4", "half.mp4", "show/0.ts":
        assert await play(fleet, path) == (FILES[path], False)
    assert box.cache.origin_bytes == 20_000 - 16_384  # what the half copy lacked
    await fleet.stop(box)
    box = await fleet.add_box(cache_dir=stored / "box", slots=4)
    assert [copy.is_whole for copy in box.cache.store.copies.values()] == [True] * 3


async def test_urls_that_were_handed_out_keep_working(fleet, stored):
    box = await upgraded(fleet, stored, "adaptive")
    key = box.cache.store.key

    def released_url(title, name):
        body = struct.pack(">QQ16sBBd", 1, 1, bytes.fromhex(title), 0, 0, time.time() - 60)
        mac = hashlib.blake2s(b"lease" + body, key=key, digest_size=16).digest()
        return f"{box.listener.url}/v/{urlsafe_b64encode(body + mac).decode()}/{name}"

    single, package = "7b47994842ff73608096a502d08e1b42", "fa079857fe200b3a8e2753817d0f0d1e"
    for url, path in (
        (released_url(single, "whole.mp4"), "whole.mp4"),
        (released_url(package, "index.m3u8"), "show/index.m3u8"),
        (released_url(package, "0.ts"), "show/0.ts"),
        (f"{fleet.origin_url}/show/0.ts?v={package}", "show/0.ts"),
        (f"{fleet.url}/watch/show/0.ts", "show/0.ts"),
    ):
        async with fleet.session.get(url) as response:
            assert await response.read() == FILES[path]
    assert await status(fleet, released_url(single, "whole.vtt")) == 404


def test_a_later_version_is_refused_and_left_as_it_is(stored):
    (stored / "box" / "boxfleet-box.json").write_text(json.dumps({"version": 2}))
    (stored / "tracker" / "snapshot.msgpack").write_bytes(msgpack.packb({"version": 2}))
    before = {path: path.read_bytes() for path in stored.rglob("*") if path.is_file()}
    with pytest.raises(InputError, match="format version 2"):
        Store(stored / "box", 8, None)
    with pytest.raises(InputError, match="format version 2"):
        StateFolder(stored / "tracker")
    assert {path: path.read_bytes() for path in stored.rglob("*") if path.is_file()} == before


@pytest.mark.parametrize("placement", ["adaptive", "lru"])
@pytest.mark.parametrize("tracker_state", ["tracker", "none"])
async def test_a_key_that_was_copied_to_a_box_is_removed(fleet, stored, placement, tracker_state):
    old = stored / "encrypted"
    key = (old / "media/show/secret.bin").read_bytes()
    (package,) = (old / "box/copies").iterdir()
    assert key in package.read_bytes()
    shutil.copytree(old / "media", fleet.media, dirs_exist_ok=True)
    await fleet.start(0, scenario={"placement": placement}, slot_rate=FAST, state_dir=old / tracker_state)
    box = await fleet.add_box(cache_dir=old / "box")
    await until(lambda: not package.exists())
    assert await play(fleet, "show/0.ts") == ((old / "media/show/0.ts").read_bytes(), False)
    assert box.cache.origin_bytes == 0 or tracker_state == "none"
    await fleet.stop(box)
    assert [key in copy.read_bytes() for copy in (old / "box/copies").iterdir()] == [False]
