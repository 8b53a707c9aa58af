"""A box with many copies: its index, its inventory, and how few headers it reads and keeps."""

import logging
import os
import random
import shutil
import sqlite3
from contextlib import closing

import pytest
from msgspec.structs import replace

from box_agent.copy_header import CopyHeader
from box_agent.index import INDEX_FILE
from box_agent.inventory import shelve
from box_agent.store import Store
from boxfleet_wire import limits
from boxfleet_wire.catalogue.chunks import Chunk, Extent
from boxfleet_wire.catalogue.files import File, digests_of
from boxfleet_wire.catalogue.layout import Layout
from boxfleet_wire.protocol import messages
from boxfleet_wire.protocol.inventory import Held, check_shelves
from tests.faults.support import flip
from tests.support.fleet import until

COPIES = 30


@pytest.fixture(autouse=True)
def small_limits(monkeypatch):
    monkeypatch.setattr(limits, "INDEXED_COPIES", 10)
    monkeypatch.setattr(limits, "INDEX_S", 0.0)
    monkeypatch.setattr(limits, "LOADED_PIECES", 100)


@pytest.fixture
def headers_read(monkeypatch):
    """The names of the files whose headers have been read."""
    names, read = [], CopyHeader.read

    def counting(file):
        if hasattr(file, "name"):
            names.append(os.path.basename(os.readlink(f"/proc/self/fd/{file.fileno()}")))
        return read(file)

    monkeypatch.setattr(CopyHeader, "read", counting)
    return names


def content(number):
    return f"segment {number}".encode()


def write_copy(folder, number, suffix=".copy", title=None, path=None):
    title, data = f"film-{number % 3}" if title is None else title, content(number)
    file = File(path or f"{title}/{number}.ts", len(data), 16, digests_of(data, 16))
    chunk = Chunk((Extent.of(file),), 0.01, title=title)
    (folder / "copies").mkdir(parents=True, exist_ok=True)
    file_of(folder, chunk, suffix).write_bytes(CopyHeader(Layout(chunk), True).encode() + data)
    return chunk


def file_of(folder, chunk, suffix=".copy"):
    return folder / "copies" / f"{chunk.id.hex()}-0{suffix}"


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "box"


@pytest.fixture
def chunks(folder):
    chunks = [write_copy(folder, number) for number in range(COPIES)]
    summaries(folder)
    return chunks


def summaries(folder):
    with closing(Store(folder, None, 10**9)) as store:
        return {key: (held.summary, held.is_whole) for key, held in store.copies.items()}


async def test_headers_are_read_only_when_used_and_few_are_kept(bench, folder, chunks, headers_read):
    partial = write_copy(folder, COPIES, ".partial")
    summaries(folder)
    headers_read.clear()
    box = await bench.box()
    assert (len(box.rows), headers_read) == (COPIES + 1, [])
    for number, chunk in enumerate([*chunks, partial]):
        assert await box.get(chunk, 0) == (200, content(number))
    assert len(set(headers_read)) == COPIES + 1 and len(box.store.loaded) < 6
    assert await box.hears(messages.Filled) == [messages.Filled(partial.id, 0)]


def test_a_small_or_idle_box_holds_nothing_open_for_an_index(tmp_path, folder, chunks):
    write_copy(small := tmp_path / "small", 0)
    before = len(os.listdir("/proc/self/fd"))
    with closing(Store(folder, 99, None)), closing(Store(small, 99, None)):
        assert len(os.listdir("/proc/self/fd")) <= before + 2  # their locks
    assert (folder / INDEX_FILE).exists() and not (small / INDEX_FILE).exists()


def test_the_files_are_right_where_the_index_disagrees(folder, chunks, headers_read):
    """As after a kill between a change to a file and the next update of the index."""
    file_of(folder, chunks[0]).unlink()
    file_of(folder, chunks[1]).rename(file_of(folder, chunks[1], ".partial"))
    file_of(folder, chunks[2]).write_bytes(b"boxfl")
    write_copy(folder, 3, title="another")
    write_copy(folder, COPIES)
    found = summaries(folder)
    assert len(headers_read) == 4
    assert summaries(folder) == found and len(headers_read) == 4
    (folder / INDEX_FILE).unlink()
    assert summaries(folder) == found and len(found) == COPIES - 1


def later_version(path):
    with closing(sqlite3.connect(path)) as database:
        database.execute("pragma user_version = 2")


HARM = {
    "lost": os.unlink,
    "emptied": lambda path: os.truncate(path, 0),
    "cut short": lambda path: os.truncate(path, 5000),
    "overwritten": lambda path: path.write_bytes(b"not a database" * 100),
    "of a later version": later_version,
}


@pytest.mark.parametrize("harm", HARM)
def test_an_index_that_cannot_be_used_is_rebuilt(folder, chunks, headers_read, harm):
    right = summaries(folder)
    HARM[harm](folder / INDEX_FILE)
    assert summaries(folder) == summaries(folder) == right
    assert len(headers_read) == COPIES


def test_no_flipped_bit_in_the_index_is_believed(folder, chunks):
    right, index, seeded = summaries(folder), folder / INDEX_FILE, random.Random(0)
    sound = index.read_bytes()
    for offset in seeded.sample([at for at, byte in enumerate(sound) if byte], 150):
        index.write_bytes(sound)
        flip(index, offset)
        assert summaries(folder) == right, offset


def test_no_damage_to_a_header_keeps_a_box_from_joining(folder):
    chunk = write_copy(folder, 0)
    sound = (path := file_of(folder, chunk)).read_bytes()
    for offset in range(len(sound)):
        path.write_bytes(sound[:offset] + bytes([sound[offset] ^ 0xC0]) + sound[offset + 1 :])
        with closing(Store(folder, None, 10**9)) as store:
            check_shelves(shelve(store.copies.values()))


async def test_a_running_box_keeps_its_index_up_and_replaces_a_lost_one(bench, folder, chunks, headers_read):
    bench.origin.put("show/0.ts", 5000)
    box = await bench.box()
    (folder / INDEX_FILE).unlink()
    await box.fill(bench.origin.listed())
    await box.order(messages.EvictOrder(chunks[0].id, 0))
    await until(lambda: box.told(messages.Filled) and box.store.is_settled)
    await box.store.update_index()
    await box.stop()
    headers_read.clear()
    assert (len(summaries(folder)), headers_read) == (COPIES, [])


async def test_new_descriptions_outlive_a_restart_and_the_index(bench, folder, chunks):
    def moved(chunk):
        extent = replace(chunk.extents[0], path=f"moved/{chunk.path}")
        return replace(chunk, extents=(extent,), share=0.5, title="moved")

    box = await bench.box()
    await box.order(*(messages.FillOrder(moved(chunk), 0, 0, None, True) for chunk in chunks))
    await until(lambda: box.store.is_settled)
    assert len(box.store.loaded) < 6
    for _ in "with the index", "without it":
        box = await bench.box()
        assert set(box.rows) == {Held.of(moved(chunk), 0, 1, chunk.size, True) for chunk in chunks}
        assert len(box.told(messages.Shelf)) == 1
        assert await box.get(chunks[7], 0) == (200, content(7))
        (folder / INDEX_FILE).unlink()


async def test_an_inventory_has_a_shelf_for_each_title_and_may_pass_a_frame(
    bench, folder, chunks, monkeypatch
):
    monkeypatch.setattr(limits, "BOX_FRAME_BYTES", 64 * limits.KIB)
    untitled = [write_copy(folder, n, title="", path=f"{'x' * 990}/{n}.ts") for n in range(100, 200)]
    box = await bench.box()
    join, *shelves = box.heard[:104]
    assert join.shelves == 103 and shelves == box.told(messages.Shelf)
    assert set(box.rows) == {Held.of(chunk, 0, 1, chunk.size, True) for chunk in chunks + untitled}
    assert {shelf.path for shelf in shelves} <= {chunk.path for chunk in chunks + untitled}


async def test_a_file_that_went_while_it_was_not_loaded_is_reported_lost(bench, folder, chunks):
    box = await bench.box()
    shutil.rmtree(folder / "copies")
    await box.agent.cache.open(box.store.copies[chunks[0].id, 0])
    assert messages.Lost(chunks[0].id, 0) in await box.hears(messages.Lost)


async def test_a_box_at_its_limit_takes_no_more_and_says_so_once(bench, folder, chunks, monkeypatch, caplog):
    monkeypatch.setattr(limits, "COPIES_PER_BOX", COPIES)
    box = await bench.box()
    for name in "ab":
        await box.fill(Chunk((Extent.named(name),), estimate=1), on_demand=True)
    assert (len(box.told(messages.Lost)), len(box.store.copies)) == (2, COPIES)
    warnings = [record.getMessage() for record in caplog.records if record.levelno == logging.WARNING]
    assert warnings == ["a box can hold no more copies than this one has"]
