"""The catalogue between an origin and a tracker: what is fetched when, and what a bad one does."""

import json
import os
import random
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from boxfleet.cli import invoke
from boxfleet_wire import limits
from boxfleet_wire.catalogue.chunking import Chunking
from boxfleet_wire.catalogue.file_format import decode_head, encode_whole
from boxfleet_wire.catalogue.files import File
from boxfleet_wire.catalogue.listing import Head, Listed, ListingLog, annex_path
from boxfleet_wire.catalogue.reader import CatalogueReader, read_catalogue
from boxfleet_wire.catalogue.titles import Rendition, Segment, Title
from boxfleet_wire.errors import InputError
from origin_server.index import Indexer
from tests.origin.servers import web_server
from tests.origin.support import lay_out, watch
from tests.origin.test_folders import SHOW
from tests.players.support import get
from tests.support.fleet import until, write_noise
from tests.support.ladders import ADAPTIVE, write_ladder

VERSION_1 = Path(__file__).with_name("boxfleet-0.1.json")
GOOD = encode_whole(
    [
        Title("film.mp4", (File("film.mp4", 10, 8, bytes(64)),), 2.0),
        Title(
            "show",
            (File("show/a.m3u8", 3, 8, bytes(32), "playlist"), File("show/0.ts", 8, 8, bytes(32))),
            2.0,
            (Rendition(4.0, (Segment(1, 0, 8, 0.0, 2.0),)),),
        ),
    ]
)


def serve_folder(odd, folder):
    odd.files = {
        str(file.relative_to(folder)): file.read_bytes() for file in folder.rglob("*") if file.is_file()
    }
    return odd.url.rstrip("/")


async def test_a_reader_follows_any_changes_and_fetches_no_page_twice(fleet, odd, monkeypatch):
    monkeypatch.setattr("boxfleet_wire.catalogue.listing._PAGE_ENTRIES", 4)
    rng, log, truth = random.Random(0), ListingLog(), {}
    reader = CatalogueReader(fleet.session, odd.url.rstrip("/"))
    for step in range(150):
        if step % 50 == 49:  # the origin restarts
            log, truth = ListingLog(), dict(list(truth.items())[1:])
            log.add(truth.values())
        for _ in range(rng.choice([1, 1, 2, 9])):
            listed = Listed(f"{rng.randrange(20)}.mp4", rng.choice([None, rng.randbytes(16).hex()]))
            truth[listed.path] = listed
            log.add([listed])
        odd.files = {annex_path(part): page for part, page in log.pages.items()}
        before = dict(reader.listing.by_path)
        changes = await reader.take(log.head(), "head")
        assert reader.listing.by_path == {path: each for path, each in truth.items() if not each.is_gone}
        assert all(before.get(each.path, Listed(each.path)) != each for each in changes)
        assert len(log.pages) <= 12
    fetched = [request.path for request in odd.requests]
    assert len(fetched) == len(set(fetched)) > 20


def test_index_writes_only_what_has_changed(tmp_path):
    for name in "ab":
        write_ladder(tmp_path / name)
    assert invoke(["index", str(tmp_path)]) == 0
    before = {file: file.stat().st_ino for file in (tmp_path / "boxfleet.d").iterdir()}
    write_ladder(tmp_path / "b", seed=1)
    assert invoke(["index", str(tmp_path)]) == 0
    after = {file: file.stat().st_ino for file in (tmp_path / "boxfleet.d").iterdir()}
    assert (len(before), len(after), len(before.items() & after.items())) == (2, 2, 1)
    next(iter(after)).write_text("damaged")
    assert invoke(["index", str(tmp_path)]) == 0
    hashed = []
    Indexer(tmp_path, print, hashed.append).refresh()
    assert hashed == []


async def test_a_version_1_catalogue_on_a_static_server(fleet, odd, quick):
    lay_out(
        fleet.media,
        SHOW | {"film.mp4": 2_000_000, "show/poster.jpg": 10, "boxfleet.json": VERSION_1.read_bytes()},
    )
    origin = serve_folder(odd, fleet.media)
    playlist = odd.files.pop("show/index.m3u8")
    await fleet.start(origin=origin, uplink=10**9, scenario=ADAPTIVE)
    assert not fleet.control.titles.catalogue.by_path["show"].renditions
    odd.files["show/index.m3u8"] = playlist
    await until(lambda: fleet.control.titles.catalogue.by_path["show"].renditions)
    for path in ("film.mp4", "show/index.m3u8", "show/1.ts", "show/poster.jpg"):
        assert (await watch(fleet, path)).body == odd.files[path]


async def test_the_api_gives_version_1_to_those_who_know_no_other(fleet):
    lay_out(fleet.media, SHOW | {"film.mp4": 2_000_000})
    await fleet.start(boxes=0)
    url = f"{fleet.url}/api/v1/catalogue"
    released = json.loads(VERSION_1.read_bytes())
    answer = json.loads((await get(fleet, url)).body)
    for title in (*released["titles"], *answer["titles"]):
        title.pop("stamp", None)
        title.pop("duration")
    assert (answer["version"], answer["titles"][0]) == (1, released["titles"][0])
    assert answer["titles"][1]["files"] == released["titles"][1]["files"][:3]
    assert list(await read_catalogue(fleet.session, url)) == list(await fleet.origin_catalogue())


async def test_a_server_without_etags_is_asked_by_date(fleet, quick):
    write_noise(fleet.media / "a.mp4", 1000)
    assert invoke(["index", str(fleet.media)]) == 0
    os.utime(fleet.media / "boxfleet.json", (1e9, 1e9))
    with web_server("http.server", fleet.media, fleet.folder) as server:
        await fleet.start(boxes=0, origin=server.settings["url"].rstrip("/"))
        reader = fleet.tracker._origin.reader
        assert [await reader.poll() for _ in range(5)] == [None] * 5
        assert server.sent() == (fleet.media / "boxfleet.json").stat().st_size
        for name in ("b.mp4", "c.mp4"):  # within one second, which a date cannot tell apart
            write_noise(fleet.media / name, 1000)
            assert invoke(["index", str(fleet.media)]) == 0
            await until(lambda name=name: name in fleet.control.titles.by_path)


async def test_a_server_with_no_validator_is_asked_ever_more_rarely(fleet, odd, quick):
    odd.lacks, odd.files = {"ETag", "Last-Modified"}, {"boxfleet.json": GOOD}
    await fleet.start(boxes=0, origin=odd.url.rstrip("/"))
    origin = fleet.tracker._origin
    for _ in range(15):
        await origin.poll()
    assert origin.rest_s == limits.CATALOGUE_POLL_MOST_S
    odd.files = {"boxfleet.json": encode_whole([])}
    assert await origin.poll() and origin.rest_s == limits.CATALOGUE_POLL_S


@given(st.sampled_from([GOOD, VERSION_1.read_bytes()]), st.text('0123456789-"[],e./', max_size=3), st.data())
def test_a_catalogue_with_anything_spliced_in_is_refused_or_sound(good, insert, data):
    at = data.draw(st.integers(0, len(good)))
    with suppress(InputError):
        head = decode_head(good[:at] + insert.encode() + good[at + len(insert) :], "the file")
        for title in (each.details for each in head.titles if each.details) if isinstance(head, Head) else ():
            for chunk in Chunking(title, True).chunks:
                assert sum(chunk.locate(piece)[2] for piece in range(chunk.pieces)) == chunk.size
                assert all(".." not in extent.path.split("/") for extent in chunk.extents)


@pytest.mark.parametrize(
    ("good", "old", "new", "words"),
    [
        (GOOD, b'"version":3', b'"version":4', "format version 4"),
        (GOOD, b"show/0.ts", b"../0.ts", "leads out"),
        (GOOD, b'"size":10', b'"size":100', "one digest"),
        (GOOD, b"[1,0,8,", b"[2,0,8,", "outside its files"),
        (GOOD, b'"part":"', b'"part":"../', "part"),
        (VERSION_1.read_bytes(), b'"0.ts"', b'"1.ts"', "twice"),
        (VERSION_1.read_bytes(), b'"0.ts"', b'"../0.ts"', "leads out"),
    ],
    ids=range(7),
)
def test_a_bad_catalogue_is_refused_with_its_cause(good, old, new, words):
    with pytest.raises(InputError, match=words):
        decode_head(good.replace(old, new), "the file")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_a_catalogue_saved_by_an_editor_reads_the_same(encoding):
    text = json.dumps(json.loads(GOOD), indent=2).replace("\n", "\r\n")
    assert decode_head(text.encode(encoding), "the file") == decode_head(GOOD, "the file")


async def test_a_title_whose_details_are_missing_holds_up_no_other(fleet, odd, quick, caplog):
    odd.files = {"boxfleet.json": encode_whole([])}
    await fleet.start(boxes=0, origin=odd.url.rstrip("/"))
    for name in "ab":
        write_ladder(fleet.media / name)
    assert invoke(["index", str(fleet.media)]) == 0
    serve_folder(odd, fleet.media)
    missing = annex_path(decode_head(odd.files["boxfleet.json"], "head").titles[0].annex)
    details = odd.files.pop(missing)
    await until(lambda: "b" in fleet.control.titles.by_path)
    assert (await watch(fleet, "a/master.m3u8")).status == 503
    odd.files[missing] = details
    await until(lambda: "a" in fleet.control.titles.by_path)
    assert caplog.messages.count("a title's details cannot be had") == 1


def test_index_puts_right_an_entry_that_was_edited(tmp_path):
    write_ladder(tmp_path / "show")
    assert invoke(["index", str(tmp_path)]) == 0
    written = (head := tmp_path / "boxfleet.json").read_text()
    head.write_text(written.replace('"size":', '"size":1'))
    assert invoke(["index", str(tmp_path)]) == 0
    assert head.read_text() == written
