"""`boxfleet up` and `boxfleet index`, as a new user runs them."""

import json
import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from urllib.request import Request, urlopen

import psutil
import pytest

from boxfleet.cli import invoke
from origin_server.catalogue_folder import CatalogueFolder
from origin_server.index import Indexer
from tests.support.fleet import write_noise
from tests.support.tools import need

HLS = "#EXTM3U\n#EXT-X-TARGETDURATION:4\n#EXTINF:4.0,\né 0.ts\n#EXTINF:1.5,\nv/1.ts?x=1\n#EXT-X-ENDLIST\n"


@contextmanager
def up(folder, *arguments):
    command = [sys.executable, "-m", "boxfleet", "up", "--port", "0", "--boxes", "2", *arguments]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout
            children = psutil.Process(process.pid).children()
        finally:
            process.send_signal(signal.SIGINT)
        assert process.wait(60) == 0
        assert not psutil.wait_procs(children, 30)[1]


def read(url):
    with urlopen(url, timeout=60) as response:
        return response.read()


def test_up_serves_a_folder_and_leaves_it_untouched(tmp_path):
    film = write_noise(tmp_path / "my videos/holiday film.mp4", 100_000)
    with up(tmp_path, "my videos", "--json") as output:
        ready = json.loads(output.readline())
        assert set(ready["pids"]) == {"tracker", "origin", "boxes"}
        assert read(f"{ready['tracker']}/watch/holiday%20film.mp4") == film
        token = {"Authorization": f"Bearer {ready['admin_token']}"}
        body = b'{"title": "holiday film.mp4", "copies": 2}'
        assert json.loads(read(Request(f"{ready['tracker']}/api/v1/preheat", body, token)))["copies"] == 2
    assert [path.name for path in tmp_path.rglob("*")] == ["my videos", "holiday film.mp4"]


def test_up_without_a_folder_prints_urls_that_work(tmp_path):
    need("ffmpeg")
    with up(tmp_path) as output:
        words = " ".join(output.readline() for _ in range(4)).split()
        dashboard, watch = (word for word in words if word.startswith("http"))
        assert b"<title>boxfleet</title>" in read(dashboard)
        probe = [
            need("ffprobe"),
            "-v",
            "error",
            "-show_entries",
            "stream=codec_name",
            "-of",
            "csv=p=0",
            watch,
        ]
        assert subprocess.check_output(probe, text=True).split() == ["h264", "aac"]


def indexed(folder):
    assert invoke(["index", str(folder)]) == 0
    return {title.path: title for title in CatalogueFolder(folder).titles()}


@pytest.mark.xdist_group("videos")
async def test_index_finds_titles_and_their_durations(videos):
    (videos / "notes.txt").write_text("not a video")
    titles = indexed(videos)
    assert {title.front_path: title.duration for title in titles.values()} == {
        "dash/manifest.mpd": 12,
        "hls/master.m3u8": 12,
        "index-first.mp4": 12,
        "index-last.mp4": 12,
        "notes.txt": None,
    }
    assert (videos / "boxfleet.json").stat().st_mode & 0o044  # a web server runs as another user


@pytest.mark.parametrize(
    "saved",
    [
        HLS.encode(),
        HLS.replace("\n", "\r\n").encode("utf-8-sig"),
        HLS.replace("\n", "\r").encode(),
        HLS.encode("utf-16"),
    ],
)
def test_a_playlist_in_the_media_folder_takes_only_the_files_it_names(tmp_path, saved):
    for name in ("é 0.ts", "v/1.ts", "film.bin"):
        write_noise(tmp_path / name, 100)
    (tmp_path / "show.m3u8").write_bytes(saved)
    titles = indexed(tmp_path)
    assert list(titles) == [".", "film.bin"]
    assert ([file.path for file in titles["."].files], titles["."].duration) == (
        ["show.m3u8", "é 0.ts", "v/1.ts"],
        5.5,
    )


def test_a_list_of_favourites_does_not_make_its_folder_one_title(tmp_path):
    write_noise(tmp_path / "films/a.bin", 100)
    (tmp_path / "films/favourites.m3u8").write_text("#EXTM3U\n#EXTINF:60,A\na.bin\n")
    assert list(indexed(tmp_path)) == ["films/a.bin", "films/favourites.m3u8"]


def test_index_says_what_it_leaves_out_and_hashes_nothing_twice(tmp_path, capsys):
    write_noise(tmp_path / "film.bin", 1000)
    (tmp_path / "empty.mp4").touch()
    (tmp_path / "away.mp4").symlink_to(sys.executable)
    os.mkfifo(tmp_path / "pipe.mp4")
    assert list(indexed(tmp_path)) == ["film.bin"]
    errors = capsys.readouterr().err
    assert all(f"{name}.mp4: left out" in errors for name in ("empty", "away", "pipe"))
    write_noise(tmp_path / "added.bin", 77)
    hashed = []
    Indexer(tmp_path, lambda path, reason: None, hashed.append).refresh()
    assert hashed == [77]


def test_a_file_is_listed_only_once_it_has_stopped_growing(tmp_path):
    indexer = Indexer(tmp_path, lambda path, reason: None)
    for size in (0, 100, 200):
        write_noise(tmp_path / "upload.bin", size)
        indexer.refresh()
        assert not list(indexer.titles)
    assert indexer.refresh()
    assert [title.size for title in indexer.titles] == [200]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["index", "nowhere"], "nowhere"),
        (["index", "empty"], "holds no files"),
        (["index", "film.mp4"], "film.mp4"),
        (["up", "nowhere", "--port", "0"], "nowhere"),
        (["up", "empty", "--port", "0", "--slot-rate", "fast"], "'fast'"),
        (["fetch", "film.mp4"], "watch URL"),
        (["fetch", "http://127.0.0.1:1/watch/film.mp4"], "exists already"),
        (["sign", "http://127.0.0.1:1/watch/film.mp4"], "BOXFLEET_VIEWER_SECRET"),
    ],
)
def test_a_mistake_gets_one_message(tmp_path, monkeypatch, capsys, arguments, words):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "empty").mkdir()
    (tmp_path / "film.mp4").write_text("mine")
    assert invoke(arguments) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert words in message
