"""`boxfleet up` plays what ffmpeg and Shaka Packager write, from a folder and through nginx."""

import asyncio
import json
import re
import shlex
import subprocess
from contextlib import nullcontext

import pytest

from tests.origin.servers import web_server
from tests.players.support import decode, output_of
from tests.players.test_commands import read, up
from tests.support.tools import need

pytestmark = pytest.mark.xdist_group("packagers")

SECONDS = 8
_CODING = (
    f"-v error -f lavfi -i 'testsrc2=size=160x90:rate=10[out0];sine=330:4:22050[out1]' -t {SECONDS} "
    "-c:v libx264 -preset ultrafast -g 10 -pix_fmt yuv420p -c:a aac"
)
_SHAKA = "--segment_duration 1 --mpd_output film.mpd --hls_master_playlist_output master.m3u8"
_KINDS = ("video", "audio")
COMMANDS = {
    "twin-sound": f"ffmpeg {_CODING} -map 0 -map 0 -b:v:0 100k -b:v:1 300k -seg_duration 1 "
    "-adaptation_sets 'id=0,streams=v id=1,streams=a' -hls_playlist 1 film.mpd",
    "on-demand": f"packager {_SHAKA} "
    + " ".join(f"in=../../source.mp4,stream={kind},output={kind}.mp4" for kind in _KINDS),
    "segments": f"packager {_SHAKA} --generate_static_live_mpd "
    + " ".join(
        f"in=../../source.mp4,stream={kind},init_segment={kind}/init.mp4,segment_template={kind}/$Number$.m4s"
        for kind in _KINDS
    ),
}


def run(command, folder):
    program, *words = shlex.split(command)
    subprocess.run([need(program), *words], cwd=folder, check=True, capture_output=True, input=b"")


@pytest.fixture(scope="module")
def media(tmp_path_factory):
    folder = tmp_path_factory.mktemp("packaged")
    run(f"ffmpeg {_CODING} -map 0 source.mp4", folder)
    for name, command in COMMANDS.items():
        (folder / "media" / name).mkdir(parents=True)
        run(command, folder / "media" / name)
    return folder / "media"


class Running:
    def __init__(self, ready):
        self.tracker, self._origin = ready["tracker"], ready["origin"]
        self._boxes = [box["url"] for box in json.loads(read(f"{self.tracker}/api/v1/boxes"))["boxes"]]

    def sent(self):
        """By the origin, and by the boxes."""
        counts = [
            float(re.search(rb"^boxfleet_\w+_sent_bytes_total (\S+)", read(f"{url}/metrics"), re.M)[1])
            for url in (self._origin, *self._boxes)
        ]
        return counts[0], sum(counts[1:])


@pytest.fixture(scope="module", params=["folder", "nginx"])
def running(request, media, tmp_path_factory):
    folder = tmp_path_factory.mktemp("up")
    roomy = "--uplink", "1Gbit"  # each viewing holds its streams for some seconds after its end
    with (
        web_server("nginx", media, folder) if request.param == "nginx" else nullcontext() as server,
        up(folder, server.settings["url"] if server else str(media), *roomy, "--json") as output,
    ):
        yield Running(json.loads(output.readline()))


async def frames(source):
    return [await decode(source, stream) for stream in ("0:v:0", "0:a:0")]


@pytest.mark.parametrize("playlist", ["master.m3u8", "film.mpd"])
@pytest.mark.parametrize("name", COMMANDS)
def test_every_frame_arrives_and_the_second_time_from_boxes(running, media, name, playlist):
    url, expected = f"{running.tracker}/watch/{name}/{playlist}", asyncio.run(frames(media / name / playlist))
    assert len(set(expected[0])) == 10 * SECONDS < len(expected[1])
    assert asyncio.run(frames(url)) == expected
    origin, boxes = running.sent()
    assert asyncio.run(frames(url)) == expected
    assert running.sent()[0] == origin and running.sent()[1] > boxes


def test_mpv_gets_on_demand_dash_from_boxes(running, media):
    url, (_, before) = f"{running.tracker}/watch/on-demand/film.mpd", running.sent()
    command = need("mpv"), "--no-config", "--vo=null", "--ao=null", "--ao-null-untimed", "--untimed", url
    status, output, _ = asyncio.run(output_of(*command))
    assert status == 0, output
    assert running.sent()[1] - before > 0.9 * (media / "on-demand/video.mp4").stat().st_size
