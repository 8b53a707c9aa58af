"""Damaged files, a full disk, the quota, and other people's files."""

import errno
import os

import pytest

from box_agent.store import Store
from boxfleet_wire import limits, messages
from boxfleet_wire.errors import InputError
from tests.faults.support import FAST, copy_file, flip, play
from tests.support.fleet import until, write_noise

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
    assert again == fleet.desk.shelf.entries[0].title.piece_size if damage == "flipped" else 0 < again <= SIZE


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
    (record,) = fleet.desk.boxes

    def no_space(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "pwrite", no_space)
        assert await (await watch("new.mp4")).finish() == new
        await until(lambda: record.storage_titles == 1)
        assert await play(fleet, "old.mp4") == (old, False)
    monkeypatch.setattr(limits, "DISK_RETRY_S", 0.0)
    await until(lambda: record.storage_titles == 8)
    assert await play(fleet, "new.mp4") == (new, False)


async def test_the_quota_holds_and_other_files_are_left_alone(fleet):
    films = {f"{number}.mp4": write_noise(fleet.media / f"{number}.mp4", SIZE) for number in range(5)}
    await fleet.start(boxes=0, slot_rate=FAST)
    copies, titles = fleet.folder / "box-0" / "copies", [entry.title for entry in fleet.desk.shelf.entries]
    others = {path: write_noise(path, 100) for path in (copies / "notes.copy", copies.parent / "photo.jpg")}
    (copies / f"{'0' * 32}-0.copy").symlink_to(copies.parent / "photo.jpg")
    box = await fleet.add_box(slots=8, storage_titles=None, storage_bytes=int(2.5 * SIZE))

    def stored():
        return [path for path in copies.iterdir() if path not in others and not path.is_symlink()]

    for path, film in films.items():
        assert await play(fleet, path) == (film, False)
        release_all(fleet)
        assert sum(path.stat().st_size for path in stored()) <= 2.5 * SIZE
    unheld = next(title for title in titles if (title.id, 0) not in box.cache.store.copies)
    box.cache.fill(messages.Fill(unheld, 0, 0, None))  # as a tracker that miscounts would order
    assert len(stored()) == 2

    await fleet.stop(box)
    await fleet.add_box(name="box-0", storage_titles=None, storage_bytes=SIZE)
    assert len(stored()) == 1
    assert {path: path.read_bytes() for path in others} == others


def release_all(fleet):
    """Spare the test the wait for players' slots to lapse."""
    for ticket in list(fleet.desk.tickets.values()):
        fleet.desk.release(ticket, fleet.tracker.office.now())


def test_two_boxes_cannot_share_a_cache(tmp_path):
    store = Store(tmp_path, 1, None)
    with pytest.raises(InputError, match="another box is using"):
        Store(tmp_path, 1, None)
    store.close()
