"""The annexes that hold a ladder's digests, from `boxfleet index` and from the origin role."""

import json
import os
import shutil
from pathlib import Path

import pytest

from boxfleet.cli import invoke
from boxfleet_wire import limits
from boxfleet_wire.catalogue.chunking import Chunking
from boxfleet_wire.catalogue.compact import compacted
from boxfleet_wire.catalogue.file_format import decode_head, encode_whole
from boxfleet_wire.catalogue.files import annex_id, digests_of
from boxfleet_wire.catalogue.listing import digests_path
from boxfleet_wire.catalogue.playlists.packages import no_warnings
from origin_server import annex_store, outlines
from origin_server.catalogue_folder import CatalogueFolder
from origin_server.index import Indexer, survey
from origin_server.library import Folder
from origin_server.synthetic import HlsShape, Synthetic
from tests.origin.support import index, lay_out
from tests.origin.test_folders import SHOW
from tests.players.support import get
from tests.support.ladders import write_ladder


@pytest.fixture(autouse=True)
def _small_ladders_have_annexes(monkeypatch):
    monkeypatch.setattr(limits, "INLINE_DIGESTS_BYTES", 0)
    monkeypatch.setattr(annex_store, "_BLOCK_BYTES", 100)


def hashed_at_a_start(folder):
    lengths = []
    Indexer(folder, no_warnings, lengths.append).refresh()
    return sum(lengths)


def annexes_in(folder):
    return {file: file.read_bytes() for file in folder.glob("boxfleet.d/*.bin")}


def chunk_ids(titles):
    return [chunk.id for title in titles for chunk in Chunking(title, True).chunks]


@pytest.mark.parametrize("is_made_up", [False, True])
async def test_the_origin_serves_the_digests_of_each_file_by_range(fleet, monkeypatch, is_made_up):
    monkeypatch.setattr(outlines, "_HELD_BYTES", 0)
    for name in "ab":
        write_ladder(fleet.media / name)
    made_up = Synthetic([0, 0], [4, 4], 0, ladders=[HlsShape((1000, 4000), (), 1)] * 2)
    library = made_up if is_made_up else Folder(fleet.media)
    origin, sent = await fleet.start_origin(library=library), 0
    files = [file for title in await fleet.origin_catalogue() for file in title.files if file.role == "media"]
    for file in sorted(files, key=lambda file: file.path[::-1]):
        (annex, at), data = file.listed_in, (await get(fleet, file.origin_url(origin))).body
        span = {"Range": f"bytes={at}-{at + 32 * file.pieces - 1}"}
        async with fleet.session.get(f"{origin}/{digests_path(annex)}", headers=span) as answer:
            assert (answer.status, await answer.read()) == (206, digests_of(data, file.piece_size))
        sent += file.size
    assert annex_id((await get(fleet, f"{origin}/{digests_path(annex)}")).body) == annex
    assert (await get(fleet, f"{origin}/{digests_path('0' * 32)}")).status == 404
    assert (fleet.origin.sent_bytes, len(library._outlines._held)) == (sent, 1)


def test_index_writes_repairs_and_prunes_them(tmp_path):
    for name in "ab":
        write_ladder(tmp_path / name, rates=(10, 20))
    assert invoke(["index", str(tmp_path)]) == 0
    written = annexes_in(tmp_path)
    assert (len(written), hashed_at_a_start(tmp_path)) == (4, 0)

    damaged, lost = (tmp_path / digests_path(each.annex) for each in index(tmp_path)[0].by_path["a"].series)
    damaged.write_bytes(b"damaged")
    assert (hashed_at_a_start(tmp_path), damaged.read_bytes()) == (80, b"damaged")
    lost.unlink()
    assert invoke(["index", str(tmp_path)]) == 0
    assert annexes_in(tmp_path) == written

    shutil.rmtree(tmp_path / "a")
    assert invoke(["index", str(tmp_path)]) == 0
    assert annexes_in(tmp_path).keys() == written.keys() - {damaged, lost}


def test_one_that_is_replaced_stays_for_a_while(tmp_path, monkeypatch):
    lay_out(tmp_path, SHOW)
    indexer, folder = Indexer(tmp_path, no_warnings), CatalogueFolder(tmp_path)

    def annexes_after(change):
        lay_out(tmp_path, change)
        assert indexer.refresh() + indexer.refresh()
        folder.write(indexer.titles.entries, indexer.titles.annexes)
        return annexes_in(tmp_path).keys()

    first, both = annexes_after({}), annexes_after({"show/0.ts": 7})
    assert first < both
    monkeypatch.setattr(annex_store, "_KEPT_S", 0)
    assert annexes_after({"poster.jpg": 7}) == both - first


def test_a_version_1_catalogue_is_rewritten_with_the_same_chunks(tmp_path):
    lay_out(tmp_path, SHOW | {"film.mp4": 2_000_000, "show/poster.jpg": 10})
    for path in tmp_path.rglob("*.*"):
        os.utime(path, (1e9, 1e9))
    shutil.copy(Path(__file__).with_name("boxfleet-0.1.json"), tmp_path / "boxfleet.json")
    before = chunk_ids(index(tmp_path)[0])
    assert invoke(["index", str(tmp_path)]) == 0
    assert json.loads((tmp_path / "boxfleet.json").read_bytes())["version"] == 3
    assert (chunk_ids(index(tmp_path)[0]), hashed_at_a_start(tmp_path)) == (before, 0)


def test_a_version_2_catalogue_is_rewritten_with_the_same_chunks(tmp_path):
    write_ladder(tmp_path / "show")
    lay_out(tmp_path, {"film.bin": 100})
    assert invoke(["index", str(tmp_path)]) == 0
    old = encode_whole(list(CatalogueFolder(tmp_path).titles()), version=2)
    shutil.rmtree(tmp_path / "boxfleet.d")
    (tmp_path / "boxfleet.json").write_bytes(old)
    assert hashed_at_a_start(tmp_path) == 0
    assert invoke(["index", str(tmp_path)]) == 0
    assert (json.loads((tmp_path / "boxfleet.json").read_bytes())["version"], len(annexes_in(tmp_path))) == (
        3,
        2,
    )
    released = [compacted(listed.details) for listed in decode_head(old, "old").titles]
    assert chunk_ids(index(tmp_path)[0]) == chunk_ids(released)


def test_a_survey_keeps_a_ladder_as_series(tmp_path):
    write_ladder(tmp_path / "show")
    (title,) = survey(tmp_path)
    assert [len(series) for series in title.series] == [8, 8]
