import shutil
import subprocess

import pytest

from boxfleet_wire import limits
from tests.support.tools import need

SECONDS = 12


def ffmpeg(*arguments):
    subprocess.run([need("ffmpeg"), "-v", "error", "-nostdin", *arguments], check=True)


@pytest.fixture(scope="session")
def made_videos(tmp_path_factory):
    """One small video, of about 40 kB a second, in each form that a fleet serves."""
    folder = tmp_path_factory.mktemp("videos")
    picture = f"testsrc2=size=160x90:rate=10:duration={SECONDS}"
    coding = ["-c:v", "libx264", "-preset", "ultrafast", "-qp", "6", "-g", "10", "-pix_fmt", "yuv420p"]
    ffmpeg("-f", "lavfi", "-i", picture, *coding, folder / "index-last.mp4")
    (folder / "hls/low").mkdir(parents=True)
    (folder / "dash").mkdir()
    ffmpeg(
        *("-i", folder / "index-last.mp4"),
        *("-c", "copy", "-movflags", "+faststart", folder / "index-first.mp4"),
        *("-c", "copy", "-hls_time", "1", "-hls_playlist_type", "vod", folder / "hls/low/media.m3u8"),
        *("-c", "copy", "-seg_duration", "1", folder / "dash/manifest.mpd"),
    )
    (folder / "hls/master.m3u8").write_text("#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=400000\nlow/media.m3u8\n")
    return folder


@pytest.fixture
def videos(made_videos, fleet):
    shutil.copytree(made_videos, fleet.media, dirs_exist_ok=True)
    return fleet.media


@pytest.fixture
def brisk(monkeypatch):
    """Leases lapse, and changes in the media folder show, within a fraction of a second."""
    for name, seconds in {"IDLE_S": 0.3, "LEASE_S": 0.5, "BEAT_S": 0.1, "CATALOGUE_POLL_S": 0.03}.items():
        monkeypatch.setattr(limits, name, seconds)
    monkeypatch.setattr(limits, "MISSED_BEATS", 200)
    monkeypatch.setattr(limits, "ANSWER_S", 20)


@pytest.fixture
def no_lending(monkeypatch):
    """A transfer then lasts its size over the slot rate, which leaves time to move it."""
    monkeypatch.setattr(limits, "LEND_S", 0)


@pytest.fixture(autouse=True)
def no_ffprobe(monkeypatch):
    """Most files here are noise named .mp4, and starting ffprobe for each would take most of the time."""
    monkeypatch.setattr("origin_server.duration._by_ffprobe", lambda location: 0.0)
