"""Media folders as people have them: what becomes a title, and what each file is for."""

import errno
import json
import os
import shutil
from pathlib import Path

import pytest

from boxfleet_wire.catalogue.chunking import Chunking
from boxfleet_wire.catalogue.file_format import decode_head, regroup
from origin_server.demo import make_demo
from origin_server.index import Indexer, survey
from origin_server.mp4 import mp4_duration
from origin_server.synthetic import HlsShape, Synthetic
from tests.origin.support import index, lay_out, master_playlist, media_playlist, roles, segment_paths
from tests.support.encoded import LADDERS, MOVIES, SECONDS
from tests.support.tools import need

SHOW = {"show/index.m3u8": media_playlist("0.ts", "1.ts"), "show/0.ts": 1000, "show/1.ts": 3000}


def chunk_ids(title):
    return {chunk.id for chunk in Chunking(title, True).chunks}


@pytest.mark.parametrize("form", LADDERS)
def test_a_ladder_from_ffmpeg(encoded, tmp_path, form):
    shutil.copytree(encoded / form, tmp_path / form)
    catalogue, warnings = index(tmp_path)
    (title,) = (title for title in catalogue if title.has_media)  # a template leaves out the sound's last bit
    assert not warnings
    assert (title.path, Path(title.front_path).stem) in [(form, "master"), (form, "film")]
    assert title.duration == pytest.approx(SECONDS, abs=0.2)
    low, high, sound = title.renditions
    assert (low.audio, high.audio, sound.audio) == (False, False, True)
    top = title.segments(1)
    assert [part.at_s for part in top] == pytest.approx(range(SECONDS), abs=0.1)
    assert low.rate < high.rate == pytest.approx(sum(s.stop - s.start for s in top) / SECONDS, 0.02)
    assert all(len(each.inits) == (form != "ts") for each in title.renditions)
    parts = (part for at, each in enumerate(title.renditions) for part in [*title.segments(at), *each.inits])
    covered = sum(part.stop - part.start for part in parts)
    assert covered == sum(file.size for file in title.files if file.role not in ("playlist", "extra"))


@pytest.mark.parametrize("name", MOVIES)
def test_the_duration_of_an_mp4(encoded, tmp_path, name):
    shutil.copy(encoded / name, tmp_path)
    (title,), _ = index(tmp_path)
    assert title.duration == pytest.approx(SECONDS, abs=0.15)


def test_an_mp4_cut_anywhere_gives_a_number(encoded):
    data = (encoded / "fragments.mp4").read_bytes()
    for size in range(0, 3000, 7):
        assert 0 <= mp4_duration(lambda at, length, cut=data[:size]: cut[at : at + length], size) < SECONDS


def test_a_poster_a_subtitle_and_a_rendition_change_nothing_else(tmp_path):
    catalogue, _ = index(tmp_path, SHOW | {"show/master.m3u8": master_playlist("index.m3u8")})
    before = catalogue.by_path["show"]
    subtitles = '#EXT-X-MEDIA:TYPE=SUBTITLES,GROUP-ID="s",NAME="en",URI="en.m3u8"\n'
    added = {"show/poster.jpg": 50, "show/en.vtt": 50, "show/en.m3u8": media_playlist("en.vtt")}
    assert index(tmp_path, added)[0].by_path["show"] == before
    added = {"show/low.m3u8": media_playlist("low.ts"), "show/low.ts": 99}
    added["show/master.m3u8"] = master_playlist("low.m3u8", "index.m3u8", head=subtitles)
    after = index(tmp_path, added)[0].by_path["show"]
    assert set(list(before.files)[1:]) < set(after.files)
    assert chunk_ids(before) < chunk_ids(after)
    assert roles(after)["show/en.vtt"] == "extra"
    assert [title.path for title in survey(tmp_path) if title.has_media] == ["show"]


def test_a_playlist_high_in_the_tree_takes_only_what_it_names(tmp_path):
    files = {"tv/promo.m3u8": media_playlist("ads/0.ts"), "tv/ads/0.ts": 10, "tv/films/a.mp4": 10}
    catalogue, _ = index(tmp_path, files | {f"tv/{path}": content for path, content in SHOW.items()})
    assert {title.path: len(title.files) for title in catalogue} == {
        "tv": 2,
        "tv/films/a.mp4": 1,
        "tv/show": 3,
    }


def test_titles_that_share_a_folder_are_named_by_their_playlists(tmp_path):
    files = {"a.m3u8": media_playlist("a.ts"), "b.m3u8": media_playlist("b.ts"), "a.ts": 9, "b.ts": 9}
    assert list(index(tmp_path, files)[0].by_path) == ["a.m3u8", "b.m3u8"]


@pytest.mark.parametrize("url", ["../show/1.ts", "/show/1.ts", "https://cdn.example/videos/show/1.ts?a=b"])
def test_a_shared_segment_has_one_owner(tmp_path, url):
    catalogue, warnings = index(
        tmp_path, SHOW | {"clip/a.m3u8": media_playlist(url, "x y.ts"), "clip/x y.ts": 9}
    )
    clip, show = catalogue
    assert not warnings
    assert (clip.borrowed, clip.duration, clip.segments(0)[0].at_s) == ({"show/1.ts"}, 4, 2)
    assert segment_paths(clip) + segment_paths(show) == [["clip/x y.ts"], ["show/0.ts", "show/1.ts"]]


@pytest.mark.parametrize(
    ("url", "words"),
    [
        ("../../secret.ts", "leads out of the media folder"),
        ("%2e%2e/%2E%2E/secret.ts", "leads out of the media folder"),
        ("/../secret.ts", "leads out of the media folder"),
        ("gone.ts", "is not in the media folder"),
        ("https://ads.example/9.ts", "is on another server"),
    ],
)
def test_a_url_that_is_no_file_of_the_folder_is_named_with_its_line(tmp_path, url, words):
    lay_out(tmp_path, {"secret.ts": 5})
    (title,), (warning,) = index(
        tmp_path / "media", SHOW | {"show/index.m3u8": media_playlist("0.ts", url, "1.ts")}
    )
    assert warning.startswith(f"show/index.m3u8: line 6: {url!r} {words}")
    assert [part.at_s for part in title.segments(0)] == [0, 4]


@pytest.mark.parametrize("fault", ["", "#EXTINF:soon,\n1.ts\n"])
@pytest.mark.parametrize("tag", ["KEY", "SESSION-KEY"])
def test_a_key_is_never_media(tmp_path, tag, fault):
    playlist = media_playlist("0.ts", head=f'#EXT-X-{tag}:METHOD=AES-128,URI="../keys/k.bin"\n') + fault
    thief = {"keys/a.m3u8": media_playlist("k.bin"), "keys/k.bin": 32, "keys/next.bin": 16, "keys/b.key": 40}
    catalogue, _ = index(tmp_path, SHOW | thief | {"show/index.m3u8": playlist})
    keys = {file.path for title in catalogue for file in title.files if file.role == "key"}
    assert keys == {"keys/k.bin", "keys/next.bin", "keys/b.key"}
    stored = {
        extent.path
        for title in catalogue
        for chunk in Chunking(title, True).chunks
        for extent in chunk.extents
    }
    assert stored == {"show/0.ts", "show/1.ts"}


def test_the_front_is_the_master_whatever_its_name(tmp_path):
    sound = '#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="a",NAME="en",URI="audio.m3u8"\n'
    trick_play = '#EXT-X-I-FRAME-STREAM-INF:BANDWIDTH=9,URI="frames.m3u8"\n'
    pictures = '#EXT-X-IMAGE-STREAM-INF:BANDWIDTH=9,URI="tiles.m3u8"\n'
    files = {
        "show/zebra.m3u8": master_playlist("index.m3u8", head=sound + trick_play + pictures),
        "show/audio.m3u8": media_playlist("a.aac"),
        "show/frames.m3u8": media_playlist("0.ts", "1.ts", "0.ts", head="#EXT-X-I-FRAMES-ONLY\n"),
        "show/tiles.m3u8": media_playlist("0.jpg", head="#EXT-X-IMAGES-ONLY\n"),
    }
    (title,), _ = index(tmp_path, SHOW | files | {"show/a.aac": 10, "show/0.jpg": 10})
    assert title.front_path == "show/zebra.m3u8"
    assert segment_paths(title) == [["show/0.ts", "show/1.ts"], ["show/a.aac"]]
    assert [each.rate for each in title.renditions] == [1000, 5]
    assert roles(title)["show/0.jpg"] == "extra"


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("index.m3u8", media_playlist("0.ts") + "#EXTINF:two,\n1.ts", "line 5 is malformed"),
        ("index.m3u8", media_playlist("0.ts") + "#EXTINF:2,", "may be cut short"),
        ("index.m3u8", b"\x89\xff\0 no list at all", "lists no segments"),
        ("index.mpd", "<MPD><Period>", "not XML"),
        ("index.mpd", '<!DOCTYPE MPD [<!ENTITY a "b">]><MPD/>', "entities"),
    ],
)
def test_a_playlist_that_is_not_understood_leaves_its_title_whole(tmp_path, name, text, cause):
    files = {f"show/{name}": text, "show/0.ts": 10, "show/v/1.ts": 10, "show/film.mp4": 10}
    (title, film), (warning,) = index(tmp_path, files)
    assert warning.startswith(f"show/{name}: ") and cause in warning
    (chunk,) = Chunking(title, True).chunks
    assert [extent.path for extent in chunk.extents] == ["show/0.ts", "show/v/1.ts"]
    assert (title.path, film.path) == ("show", "show/film.mp4")


def test_a_list_of_songs_is_no_package(tmp_path):
    catalogue, warnings = index(tmp_path, {"mix.m3u8": "#EXTM3U\n#EXTINF:3,A\na.mp3\n", "a.mp3": 10})
    assert ([title.has_media for title in catalogue], warnings) == ([True, False], [])


def test_a_folder_indexed_by_the_first_release_keeps_its_ids_and_is_not_hashed_again(tmp_path):
    old = Path(__file__).with_name("boxfleet-0.1.json").read_bytes()
    lay_out(tmp_path, SHOW | {"film.mp4": 2_000_000, "show/poster.jpg": 10})
    film_id = index(tmp_path)[0].by_path["film.mp4"].id
    assert film_id == decode_head(old, "old")[0].id
    for path in tmp_path.rglob("*.*"):
        os.utime(path, (1e9, 1e9))
    (tmp_path / "boxfleet.json").write_bytes(old)
    hashed = []
    indexer = Indexer(tmp_path, print, hashed.append)
    indexer.refresh()
    assert (list(indexer.titles.entries), hashed) == (["film.mp4", "show", "show/poster.jpg"], [])
    assert json.loads(old)["version"] == 1


def test_a_version_1_catalogue_is_grouped_once_its_playlists_are_there():
    old = decode_head(Path(__file__).with_name("boxfleet-0.1.json").read_bytes(), "old")
    _, show = regroup(old, {})
    assert (show.path, show.renditions, show.front_path) == ("show", (), "show/index.m3u8")
    _, show, _ = regroup(old, {show.files[0].id: SHOW["show/index.m3u8"].encode()})
    assert segment_paths(show) == [["show/0.ts", "show/1.ts"]]


def test_only_what_changed_is_hashed_again(tmp_path):
    lay_out(tmp_path, SHOW)
    hashed = []
    indexer = Indexer(tmp_path, print, hashed.append)
    indexer.refresh()
    hashed.clear()
    lay_out(tmp_path, {"show/1.ts": 77})
    assert [len(indexer.refresh()) for _ in range(3)] == [0, 1, 0]
    assert hashed == [77]


def test_the_demo_has_a_ladder(tmp_path):
    need("ffmpeg")
    assert make_demo(tmp_path)
    catalogue, warnings = index(tmp_path)
    assert (len(catalogue), warnings) == (4, [])
    assert [each.audio for each in catalogue.by_path["hls"].renditions] == [False, False, False, True]


async def test_a_made_up_ladder_has_real_playlists_and_the_bytes_that_it_lists(fleet):
    library = Synthetic([100, 0], [2, 5], 0, ladders=[HlsShape(), HlsShape((1000, 4000), (200,), 2)])
    await fleet.start_origin(library=library)
    film, ladder = await fleet.origin_catalogue()
    assert (film.size, ladder.front_path, ladder.duration) == (100, "title-2/master.m3u8", 5)
    assert [(each.rate, len(each.segments)) for each in ladder.renditions] == [(1000, 3), (4000, 3), (200, 3)]
    for file in ladder.files:
        assert file.matches(b"".join([block async for block in library.read(file, 0, file.size)]))


def test_a_folder_that_cannot_be_read_just_now_keeps_its_titles(tmp_path, monkeypatch):
    lay_out(tmp_path, {"a/film.mp4": 100, "b/film.mp4": 200})
    warnings, list_folder = [], os.scandir
    indexer = Indexer(tmp_path, lambda path, cause: warnings.append(path))
    indexer.refresh()

    def fail_for_a(folder):
        if os.path.basename(folder) == "a":
            raise OSError(errno.EIO, "Input/output error")
        return list_folder(folder)

    monkeypatch.setattr(os, "scandir", fail_for_a)
    (tmp_path / "b/film.mp4").unlink()
    indexer.refresh()
    assert (list(indexer.titles.entries), warnings) == (["a/film.mp4"], ["a"])
