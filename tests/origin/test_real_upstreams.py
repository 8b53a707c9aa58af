"""A fleet in front of a real S3 server, nginx and Python's http.server, none of which has a catalogue."""

import asyncio
import json
import shutil
import subprocess
import sys

import psutil
import pytest

from boxfleet.cli import invoke
from tests.origin.servers import KEY_ID, SECRET, web_server
from tests.origin.support import api, lay_out, start_fleet, watch
from tests.players.support import get, output_of, requests, watch_url
from tests.players.test_commands import read, up
from tests.support.fleet import until, write_noise
from tests.support.ladders import ADAPTIVE, Player, write_ladder
from tests.support.tools import need

pytestmark = pytest.mark.xdist_group("upstreams")


@pytest.fixture(params=["s3", "nginx", "http.server"])
def serve(request, fleet):
    """Call it once the files are in `fleet.media`."""
    if request.param == "s3":
        bucket = request.getfixturevalue("bucket")
        yield lambda: bucket.upload(fleet.media) or bucket
    else:
        with web_server(request.param, fleet.media, fleet.folder) as server:
            yield lambda: server


async def frames(source):
    command = [need("ffmpeg"), "-v", "error", "-i", source, "-map", "0", "-c", "copy", "-f", "framemd5", "-"]
    status, output, errors = await output_of(*command)
    assert status == 0 and output.count(b"\n") > 100, errors
    return sorted(output.splitlines())


async def test_ffmpeg_plays_frame_for_frame(fleet, encoded, serve):
    paths = ["index-last.mp4", "ts/master.m3u8", "ranges/master.m3u8", "timeline/film.mpd"]
    shutil.copy(encoded / paths[0], fleet.media)
    for path in paths[1:]:
        shutil.copytree((encoded / path).parent, (fleet.media / path).parent)
    await start_fleet(fleet, **serve().settings)
    for path in paths:
        before = sum(box.uploads.sent_bytes for box in fleet.boxes)
        assert await frames(watch_url(fleet.url, path)) == await frames(fleet.media / path)
        assert sum(box.uploads.sent_bytes for box in fleet.boxes) > before
    assert [title["duration_s"] for title in (await api(fleet, "titles"))["titles"]] == pytest.approx(
        [6] * 4, abs=0.2
    )


@pytest.mark.parametrize("origin", ["folder", "upstream"])
async def test_ffmpeg_follows_absolute_urls_through_the_fleet(fleet, encoded, origin):
    for form in ("ts", "timeline"):
        shutil.copytree(encoded / form, fleet.media / form)
    with web_server("nginx", fleet.media, fleet.folder) as nginx:
        url = nginx.settings["url"] if origin == "upstream" else f"{await fleet.start_origin()}/"
        master, manifest = (
            (encoded / "ts/master.m3u8").read_text(),
            (encoded / "timeline/film.mpd").read_text(),
        )
        written = {
            "lists/a.m3u8": master.replace("\n0/", f"\n{url}ts/0/")
            .replace("\n1/", "\n/ts/1/")
            .replace("\n2/", "\n/ts/2/")
            .replace('"2/', '"../ts/2/'),
            "lists/a.mpd": manifest.replace("<Period", f"<BaseURL>{url}timeline/</BaseURL><Period"),
        }
        lay_out(fleet.media, written)
        if origin == "upstream":
            await start_fleet(fleet, url=url)
        else:
            listing = fleet.origin._library.listed.listing
            await until(lambda: all(any(listing.candidates(path)) for path in written))
            await fleet.start(origin=url[:-1], uplink=10**9, scenario=ADAPTIVE)
        for path, plain in zip(written, ("ts/master.m3u8", "timeline/film.mpd"), strict=True):
            before = requests(fleet)
            assert await frames(watch_url(fleet.url, path)) == await frames(encoded / plain)
            assert requests(fleet) - before >= 3 * 5


async def test_a_crowd_costs_one_copy_and_later_viewers_nothing(fleet, serve):
    film = write_noise(fleet.media / "a film #1.mp4", 1_500_000)
    write_noise(fleet.media / "unwatched.mp4", 5_000_000)
    segments = write_ladder(fleet.media / "show", rates=(100_000, 900_000), segments=4)
    watched = {name: data for name, data in segments.items() if name.startswith("100000/")}
    upstream = serve()
    await start_fleet(fleet, boxes=4, **upstream.settings)
    at_start, counted = upstream.sent(), fleet.origin._library._client.received_bytes

    async def view(number):
        assert (await get(fleet, watch_url(fleet.url, "a film #1.mp4", f"?viewer={number}"))).body == film
        player = await Player(fleet).open(watch_url(fleet.url, "show/master.m3u8"))
        assert {name: (await player.get(name)).body for name in watched} == watched

    await asyncio.gather(*map(view, range(50)))
    one_copy = len(film) + sum(map(len, watched.values()))
    await until(lambda: upstream.sent() - at_start >= one_copy)
    cost = upstream.sent() - at_start
    assert cost < one_copy + 2000  # the playlists
    await asyncio.gather(*map(view, range(50, 55)))
    assert upstream.sent() - at_start == cost

    async def is_reported():
        return (await api(fleet, "fleet"))["upstream_bytes"] - counted == cost

    await until(is_reported)
    assert (await watch(fleet, "nothing.mp4")).status == (await watch(fleet, "show")).status == 404


def test_up_fronts_a_bucket_and_keeps_its_credentials_from_the_other_roles(tmp_path, bucket):
    film = write_noise(tmp_path / "media/up.mp4", 100_000)
    bucket.upload(tmp_path / "media")
    with up(tmp_path, bucket.settings["url"], "--endpoint-url", bucket.endpoint, "--json") as output:
        ready = json.loads(output.readline())
        assert read(f"{ready['tracker']}/watch/up.mp4") == film
        for pid in [ready["pids"]["tracker"], *ready["pids"]["boxes"]]:
            assert not {KEY_ID, SECRET} & set(psutil.Process(pid).environ().values())


@pytest.mark.parametrize(
    ("url", "changed", "words"),
    [
        ("s3://nowhere/x", {}, "the bucket does not exist"),
        ("s3://private", {"AWS_SECRET_ACCESS_KEY": "a-wrong-secret"}, "refuses the AWS credentials"),
        ("s3://private", {"AWS_ACCESS_KEY_ID": "", "AWS_SECRET_ACCESS_KEY": ""}, "no AWS credentials"),
        ("s3://private", {"AWS_ENDPOINT_URL": "http://127.0.0.1:1"}, "connection refused"),
        ("s3://key:a-wrong-secret@private", {}, "must look like s3://bucket/prefix"),
    ],
)
def test_a_wrong_bucket_gets_one_message(bucket, monkeypatch, capfd, quick, url, changed, words):
    for name, value in ({"AWS_ENDPOINT_URL": bucket.endpoint} | changed).items():
        monkeypatch.setenv(name, value)
    assert invoke(["origin", "--upstream", url, "--port", "0"]) == 2
    (message,) = capfd.readouterr().err.splitlines()
    assert words in message and "secret" not in message and KEY_ID not in message


def test_a_wrong_url_stops_up(tmp_path):
    command = [
        sys.executable,
        "-m",
        "boxfleet",
        "up",
        "http://127.0.0.1:1/videos",
        "--port",
        "0",
        "--boxes",
        "1",
    ]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=120)
    (message,) = ended.stderr.splitlines()
    assert ended.returncode == 2 and "127.0.0.1:1/videos" in message and "connection refused" in message
