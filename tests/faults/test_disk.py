"""Damaged files, a full disk, the quota, and other people's files."""

import asyncio
import errno
import logging
import os
import subprocess
import threading
from contextlib import suppress

import pytest

from box_agent.copy_header import CopyHeader
from box_agent.index import INDEX_FILE
from box_agent.store import Store
from boxfleet_wire import limits
from boxfleet_wire.catalogue.chunks import Chunk, Extent
from boxfleet_wire.catalogue.layout import Layout
from boxfleet_wire.errors import InputError
from boxfleet_wire.protocol import messages
from tests.faults.support import FAST, copy_file, flip, play
from tests.players.support import get, watch_url
from tests.support.fleet import until, write_noise
from tests.support.ladders import ADAPTIVE, FRONTS, Player, front, write_ladder
from tests.support.tools import lacking, need
from tracker.core.parts import PartTable

SIZE = 300_000
DAMAGE = {
    "flipped": lambda path: flip(path, path.stat().st_size - SIZE // 2),
    "truncated": lambda path: os.truncate(path, SIZE // 2),
    "deleted": lambda path: path.unlink(),
    "folder deleted": lambda path: (path.unlink(), path.parent.rmdir()),
}


def holds(folder, film):
    return any(path.read_bytes().endswith(film) for path in folder.glob("*.copy"))


@pytest.mark.parametrize("damage", DAMAGE)
async def test_damage_is_never_served_and_is_fetched_again(fleet, damage):
    film = write_noise(fleet.media / "film.mp4", SIZE)
    await fleet.start(boxes=1, slot_rate=FAST)
    await fleet.preheat("film.mp4", 1)
    assert await play(fleet, "film.mp4", viewer=1) == (film, False)
    DAMAGE[damage](path := copy_file(fleet.boxes[0]))
    assert await play(fleet, "film.mp4", viewer=2) == (film, False)
    await until(lambda: holds(path.parent, film))
    again = fleet.origin.sent_bytes - SIZE
    assert (
        again == fleet.control.titles.entries[0].title.files[0].piece_size
        if damage == "flipped"
        else 0 < again <= SIZE
    )


async def test_damage_is_found_where_nobody_reads(fleet):
    film = write_noise(fleet.media / "film.mp4", SIZE)
    await fleet.start(boxes=1, slot_rate=FAST)
    await fleet.preheat("film.mp4", 1)
    DAMAGE["flipped"](path := copy_file(box := fleet.boxes[0]))
    for _ in range(20):
        await box.cache.upkeep()
    await until(lambda: holds(path.parent, film))
    assert box.cache.damaged == 1


async def test_a_full_disk_costs_only_the_new_copy(fleet, watch, monkeypatch):
    old, new = (write_noise(fleet.media / name, SIZE) for name in ("old.mp4", "new.mp4"))
    await fleet.start(boxes=1, slot_rate=FAST)
    await fleet.preheat("old.mp4", 1)
    (record,) = fleet.control.roster.by_index

    def no_space(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "pwrite", no_space)
        assert await (await watch("new.mp4")).finish() == new
        await until(lambda: record.capacity.storage_titles == 1)
        assert await play(fleet, "old.mp4") == (old, False)
    monkeypatch.setattr(limits, "DISK_RETRY_S", 0.0)
    await until(lambda: record.capacity.storage_titles == 8)
    assert await play(fleet, "new.mp4") == (new, False)


async def test_the_quota_holds_and_other_files_are_left_alone(fleet):
    films = {f"{number}.mp4": write_noise(fleet.media / f"{number}.mp4", SIZE) for number in range(5)}
    await fleet.start(boxes=0, slot_rate=FAST)
    copies, titles = (
        fleet.folder / "box-0" / "copies",
        [fleet.control.titles.chunk_of(entry.whole) for entry in fleet.control.titles.entries],
    )
    others = {path: write_noise(path, 100) for path in (copies / "notes.copy", copies.parent / "photo.jpg")}
    (copies / f"{'0' * 32}-0.copy").symlink_to(copies.parent / "photo.jpg")
    box = await fleet.add_box(slots=8, storage_titles=None, storage_bytes=int(2.5 * SIZE))

    def stored():
        return [path for path in copies.iterdir() if path not in others and not path.is_symlink()]

    for path, film in films.items():
        assert await play(fleet, path) == (film, False)
        release_all(fleet)
        await until(lambda: box.cache.store.is_settled and not any(copies.glob("*.partial")))
        assert sum(path.stat().st_size for path in stored()) <= 2.5 * SIZE
    unheld = next(title for title in titles if (title.id, 0) not in box.cache.store.copies)
    box.cache.fill(messages.FillOrder(unheld, 0, 0, None))  # as a tracker that miscounts would order
    assert len(box.cache.store.copies) == len(stored()) == 2

    await fleet.stop(box)
    await fleet.add_box(name="box-0", storage_titles=None, storage_bytes=SIZE)
    assert len(stored()) == 1
    assert {path: path.read_bytes() for path in others} == others


def release_all(fleet):
    """Spare the test the wait for players' slots to lapse."""
    for ticket in list(fleet.control.tickets.by_id.values()):
        fleet.control.dispatcher.release(ticket, fleet.control.now())


def test_two_boxes_cannot_share_a_cache(tmp_path):
    store = Store(tmp_path, 1, None)
    with pytest.raises(InputError, match="another box is using"):
        Store(tmp_path, 1, None)
    store.close()


@pytest.fixture
def small_disk(tmp_path):
    folder = tmp_path / "small"
    folder.mkdir()
    mounting = [need("mount"), "-t", "tmpfs", "-o", "size=512k", "tmpfs", folder]
    if subprocess.run(mounting, capture_output=True).returncode:
        lacking("mounting a small file system needs root")
    yield folder
    subprocess.run([need("umount"), "--lazy", folder], check=True)


@pytest.mark.parametrize("through", FRONTS)
@pytest.mark.parametrize("full", ["in mid-file", "from the start"])
async def test_a_disk_that_is_really_full_costs_no_viewer_a_byte(small_disk, fleet, caplog, through, full):
    segments = write_ladder(fleet.media / "show", rates=[70_000], segments=12)
    films = {name: write_noise(fleet.media / name, 1_500_000) for name in ("a.mp4", "b.mp4")}
    await fleet.start(boxes=0, scenario=ADAPTIVE | {"chunk": "4s"})
    box = await fleet.add_box(cache_dir=small_disk, slots=None, uplink=10**9)
    if full == "from the start":
        with suppress(OSError):
            (small_disk / "photos").write_bytes(bytes(limits.MIB))
    server = await front(fleet, through)

    async def watch_film(name, viewer):
        return (await get(fleet, watch_url(server, name, f"?viewer={viewer}"))).body == films[name]

    async def watch_show():
        player = await Player(fleet).open(watch_url(server, "show/master.m3u8"))
        return {name: (await player.get(name)).body for name in segments} == segments

    for turn in range(3):
        viewings = [watch_film(name, f"{turn}-{viewer}") for name in films for viewer in range(2)]
        assert all(await asyncio.gather(*viewings, watch_show(), watch_show()))
    if through != "gateway":  # which may leave the box at any byte, once its copy is dropped
        assert box.uploads.sent_bytes > 512 * limits.KIB
    warnings = [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]
    assert warnings == ["cannot write to the cache; offering less storage"]


async def test_a_box_on_a_full_disk_starts_without_its_index_and_writes_it_later(
    small_disk, bench, monkeypatch
):
    monkeypatch.setattr(limits, "INDEXED_COPIES", 1)
    monkeypatch.setattr(limits, "INDEX_S", 0.0)
    bench.folder, index = small_disk, small_disk / "box" / INDEX_FILE
    bench.origin.put("show/0.ts", 5000)
    box, chunk = await bench.box(), bench.origin.listed()
    await box.fill(chunk)
    await box.hears(messages.Filled)
    await box.stop()
    index.unlink(missing_ok=True)
    with suppress(OSError):
        (small_disk / "photos").write_bytes(bytes(limits.MIB))
    box = await bench.box()
    await box.store.update_index()
    assert await box.get(chunk, 0) == (200, bench.origin.files["show/0.ts"])
    (small_disk / "photos").unlink()
    await box.store.update_index()
    await until(lambda: chunk.id.hex().encode() in index.read_bytes())


@pytest.mark.parametrize("call", ["open", "pwrite", "rename", "unlink", "preadv", "close"])
async def test_a_slow_disk_stalls_neither_other_streams_nor_the_heartbeat(fleet, monkeypatch, call):
    monkeypatch.setattr(limits, "BEAT_S", 0.05)
    monkeypatch.setattr(limits, "MISSED_BEATS", 1000)
    films = {name: write_noise(fleet.media / name, SIZE) for name in ("quick.mp4", "slow.mp4")}
    await fleet.start(boxes=1, slot_rate=FAST)
    await fleet.preheat("quick.mp4", 1)
    slow = fleet.control.titles.by_path["slow.mp4"].whole.id
    real, blocked, freed = getattr(os, call), threading.Event(), threading.Event()

    def stalling(file, *rest, **options):
        if slow.hex() in (os.readlink(f"/proc/self/fd/{file}") if isinstance(file, int) else str(file)):
            if call == "preadv" and rest[-1]:  # it was told not to wait for the disk
                raise BlockingIOError
            assert threading.current_thread() is not threading.main_thread()
            blocked.set()
            freed.wait(60)
        return real(file, *rest, **options)

    monkeypatch.setattr(os, call, stalling)
    try:
        watching = asyncio.create_task(play(fleet, "slow.mp4"))
        if call == "unlink":
            await watching
            fleet.boxes[0].cache.evict(slow, 0)
        await until(blocked.is_set)
        (record,), now = fleet.control.roster.by_index, fleet.control.now()
        assert await play(fleet, "quick.mp4") == (films["quick.mp4"], False)
        await until(lambda: record.heard_at > now + 5 * limits.BEAT_S)
    finally:
        freed.set()
    assert await watching == (films["slow.mp4"], False)


async def test_a_box_takes_every_chunk_that_the_tracker_has_room_for(tmp_path):
    """A film's chunks are so many that the tracker's rounding adds up to one more."""
    share, table = 1048.99 / 2**20, PartTable(1)
    store = Store(tmp_path, 2, None)
    for number in range(2 * table.units_per_title // table.units_of(share)):
        chunk = Chunk((Extent.named(f"{number}.ts"),), share, estimate=1)
        assert store.add(CopyHeader(Layout(chunk), True)) is not None
    assert (
        store.add(CopyHeader(Layout(Chunk((Extent.named("more.ts"),), 2 * share, estimate=1)), True)) is None
    )
    store.close()
