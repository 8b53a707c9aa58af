"""Following a media folder: what a change costs, and that the titles come out as from the whole folder."""

import os
import posixpath
import random
import shutil

import pytest

from boxfleet_wire.catalogue.files import File, digests_of, piece_size_for
from boxfleet_wire.catalogue.listing import Listing
from boxfleet_wire.catalogue.playlists import group, is_playlist, read_playlist
from boxfleet_wire.catalogue.playlists.packages import no_warnings
from origin_server import clusters, index, watcher
from origin_server.index import Indexer
from origin_server.library import Folder
from origin_server.scan import scan
from tests.origin.support import lay_out, master_playlist, media_playlist
from tests.players.support import get
from tests.support.fleet import until
from tests.support.ladders import write_ladder

FOLDERS = ("", "a/", "a/v/", "b/")
SEGMENTS = [f"{folder}{name}" for folder in FOLDERS for name in ("0.ts", "1.ts", "k.key")]
PLAYLISTS = [f"{folder}{name}.m3u8" for folder in FOLDERS for name in ("master", "other")]


@pytest.fixture
def probed(monkeypatch):
    """The files whose durations were asked for."""
    paths = []
    monkeypatch.setattr(index, "duration_of", lambda location, size: paths.append(location) or 1.0)
    return paths


@pytest.fixture
def large(monkeypatch):
    """Makes a folder of a few dozen files as one of many films is: far more than a sweep takes at once."""
    monkeypatch.setattr(watcher, "_SWEPT_FILES", 4)
    monkeypatch.setattr(watcher, "_BATCH", 3)


def refreshed(folder):
    indexer = Indexer(folder, no_warnings)
    indexer.refresh()
    return indexer


def grouped_whole(folder):
    files, playlists = [], {}
    for found in sorted(scan(folder), key=lambda found: found.path.split("/")):
        data, step = (folder / found.path).read_bytes(), piece_size_for(found.size)
        files.append(File(found.path, found.size, step, digests_of(data, step), stamp=found.stamp))
        if is_playlist(found.path) and (playlist := read_playlist(data, found.path)):
            playlists[found.path] = playlist
    return group(files, playlists, lambda file: 1.0 if file.path.endswith(".ts") else None, no_warnings)


def random_playlist(rng, path):
    def urls(paths):
        return [
            rng.choice(
                [posixpath.relpath(each, posixpath.dirname(path) or "."), f"http://cdn.example/a/{each}"]
            )
            for each in rng.sample(paths, rng.randint(1, 2))
        ]

    where = f'#EXT-X-DEFINE:NAME="where",VALUE="/{rng.choice(FOLDERS)}"\n'
    key = f'#EXT-X-KEY:METHOD=AES-128,URI="{urls(SEGMENTS)[0]}"\n'
    return rng.choice(
        [
            master_playlist(*urls(PLAYLISTS), head=where),
            media_playlist(*urls(SEGMENTS)),
            media_playlist(*urls(SEGMENTS), head=key),
            media_playlist("{$where}0.ts", head='#EXT-X-DEFINE:IMPORT="where"\n'),
            media_playlist(*urls(SEGMENTS)) + "#EXTINF:soon,\n1.ts\n",
        ]
    )


def change_at_random(rng, folder):
    path, draw = rng.choice(SEGMENTS + PLAYLISTS), rng.random()
    if draw < 0.03:
        shutil.rmtree(folder / rng.choice(FOLDERS[1:]), ignore_errors=True)
    elif draw < 0.45 if is_playlist(path) else draw < 0.2:
        (folder / path).unlink(missing_ok=True)
    else:
        lay_out(folder, {path: random_playlist(rng, path) if is_playlist(path) else rng.randrange(40)})
        os.utime(folder / path, (moment := rng.randrange(10**9), moment))


@pytest.mark.parametrize("seed", range(3))
def test_any_changes_give_the_titles_of_the_whole_folder(tmp_path, probed, seed):
    rng, indexer, listing = random.Random(seed), refreshed(tmp_path), Listing()
    for step in range(60):
        for _ in range(rng.choice([1, 1, 2, 6])):
            change_at_random(rng, tmp_path)
        listing.apply(indexer.refresh() + indexer.refresh())
        assert list(indexer.titles) == grouped_whole(tmp_path)
        assert listing.by_path == indexer.titles.entries
        if step % 10 == 0:
            assert refreshed(tmp_path).titles.entries == listing.by_path


def write_flat(folder, name):
    segments = [f"{name}-{number}.ts" for number in range(18)]
    lay_out(folder, {f"{name}.m3u8": media_playlist(*segments)} | dict.fromkeys(segments, 10))


@pytest.mark.parametrize("write", [write_flat, lambda folder, name: write_ladder(folder / name, (10, 20))])
def test_a_new_title_costs_what_it_has_and_not_what_the_folder_has(tmp_path, large, monkeypatch, write):
    monkeypatch.setattr(watcher, "_CLOCK_TICK_S", 0)
    looked_at, grouped, look_at = [], [], watcher.look_at
    monkeypatch.setattr(watcher, "look_at", lambda *given: looked_at.append(given[1]) or look_at(*given))
    monkeypatch.setattr(clusters, "group", lambda *given: grouped.append(len(given[0])) or group(*given))
    for number in range(12):
        write(tmp_path, f"film{number}")
    lay_out(tmp_path, {"broken.m3u8": "#EXTM3U\n#EXT-X-VERSION:3\n"})  # it would adopt any loose segment
    for folder in (tmp_path, *tmp_path.glob("*/")):
        os.utime(folder, (1e9, 1e9))
    indexer = refreshed(tmp_path)
    assert sorted(grouped) == [1] + [19] * 12

    del looked_at[:], grouped[:]
    write(tmp_path, "new")
    (listed,) = indexer.refresh() + indexer.refresh()
    assert (listed.path[:3], grouped) == ("new", [19])
    assert len([path for path in looked_at if path.startswith("film")]) < 20


def test_the_sweep_comes_round_to_every_file_that_is_changed_in_place(tmp_path, large):
    names = [f"{folder}{number}.bin" for folder in FOLDERS for number in range(7)]
    lay_out(tmp_path, dict.fromkeys(names, 10))
    indexer = refreshed(tmp_path)
    lay_out(tmp_path, dict.fromkeys(names, 11))
    assert sorted(listed.path for _ in range(12) for listed in indexer.refresh()) == sorted(names)


async def test_a_read_that_finds_a_file_changed_has_it_indexed_without_the_sweep(fleet, quick, monkeypatch):
    monkeypatch.setattr(watcher.FolderWatcher, "_check_files", lambda *given: [])
    lay_out(fleet.media, {"film.bin": 10})
    url = f"{await fleet.start_origin(library=(library := Folder(fleet.media)))}/film.bin"
    (fleet.media / "film.bin").write_bytes(b"another film")
    assert (await get(fleet, url)).status == 503
    await until(lambda: library.listed.listing.by_path["film.bin"].size == 12)
    assert (await get(fleet, url)).body == b"another film"


def test_segments_that_come_before_their_playlist_are_not_all_probed(tmp_path, probed):
    indexer, segments = refreshed(tmp_path), [f"{number}.ts" for number in range(100)]
    lay_out(tmp_path / "film", dict.fromkeys(segments, 10))
    indexer.refresh()
    lay_out(tmp_path / "film", {"index.m3u8": media_playlist(*segments)})
    for _ in range(3):
        indexer.refresh()
    assert (list(indexer.titles.entries), len(probed)) == (["film"], 20)

    (tmp_path / "film/index.m3u8").unlink()
    for _ in range(5):
        indexer.refresh()
    assert (len(indexer.titles.entries), len(probed)) == (100, 100)
