"""Real ffmpeg decodes every kind of ladder through a fleet with the default policies."""

import asyncio
import re
import shutil

import pytest

from boxfleet.scenario import Scenario
from tests.origin.support import mpd
from tests.players.support import VIEWER_SECRET, decode, output_of, signed, watch_url
from tests.support.encoded import LADDERS, SECONDS
from tests.support.fleet import write_noise
from tests.support.ladders import front
from tests.support.tools import need

pytestmark = pytest.mark.xdist_group("encoded")

POLICIES = {"placement": Scenario().placement}
ROOMY = 10**7


@pytest.fixture(scope="module")
def source_frames(encoded):
    frames = asyncio.run(decode(encoded / "plain.mp4", "0:v"))
    assert len(set(frames)) == 10 * SECONDS
    return frames


def lay_out(fleet, encoded, form):
    """Gives the playlist. It is mended where ffmpeg 5.1 misreads what it wrote, even from the disk."""
    folder = shutil.copytree(encoded / form, fleet.media / form)
    playlist = folder / ("master.m3u8" if "-hls_time" in LADDERS[form] else "film.mpd")
    text = playlist.read_text()
    # The sound is also listed as a variant, so ffmpeg asks for it twice, which is the hint to go elsewhere.
    text = re.sub(r'.*STREAM-INF.*CODECS="mp4a.*\n.*\n', "", text)
    if form == "by-time":  # it would skip the first segment
        text = text.replace(' startNumber="1"', "")
    if form == "one-file":  # it would stop after two segments of a list
        text = re.sub(r"<SegmentList.*?</SegmentList>", "<SegmentBase/>", text, flags=re.DOTALL)
    playlist.write_text(text)
    return f"{form}/{playlist.name}"


@pytest.mark.parametrize(
    ("form", "through"),
    [
        *((form, "tracker") for form in LADDERS if form not in ("list", "both")),
        *((form, gateway) for form in ("ranges", "one-file") for gateway in ("redirect", "gateway")),
    ],
)
async def test_every_frame_comes_from_the_boxes(fleet, encoded, source_frames, form, through):
    path = lay_out(fleet, encoded, form)
    await fleet.start(boxes=3, uplink=ROOMY, scenario=POLICIES, viewer_secret=VIEWER_SECRET)
    url = signed(await front(fleet, through), path)
    assert await decode(url, "0:v:1") == source_frames
    sent = sum(box.uploads.sent_bytes for box in fleet.boxes)
    top = max(rendition.rate for rendition in fleet.control.titles.by_path[form].title.renditions)
    assert sent > 0.9 * top * SECONDS
    sound = await decode(fleet.media / path, "0:a:0")
    assert len(sound) > 10 * SECONDS and await decode(url, "0:a:0") == sound
    counted = fleet.control.statistics
    assert (counted.origin_stream_bytes, fleet.control.access.refusals["signature"]) == (0, 0)
    assert through == "tracker" or fleet.gateway._counts.redirects["origin"] == 0
    assert through == "tracker" or fleet.gateway._counts.origin_bytes == 0


@pytest.mark.parametrize("through", ["tracker", "redirect"])
async def test_an_encrypted_ladder_plays_and_its_key_reaches_no_box(fleet, encoded, source_frames, through):
    key = write_noise(fleet.media / "keys/show.key", 16)
    (fleet.media / "show").mkdir()
    (fleet.folder / "key.info").write_text(f"../keys/show.key\n{fleet.media}/keys/show.key\n")
    status, _, errors = await output_of(
        *(need("ffmpeg"), "-v", "error", "-i", encoded / "plain.mp4", "-c", "copy", "-hls_time", 1),
        *("-hls_playlist_type", "vod", "-hls_key_info_file", fleet.folder / "key.info"),
        fleet.media / "show/index.m3u8",
    )
    assert status == 0, errors
    await fleet.start(uplink=ROOMY, scenario=POLICIES)
    assert await decode(watch_url(await front(fleet, through), "show/index.m3u8"), "0:v") == source_frames
    assert fleet.control.statistics.origin_stream_bytes == 0
    await fleet.preheat(fleet.control.titles.catalogue.find("show/index.m3u8")[0].path, 2)
    stored = [path.read_bytes() for path in fleet.folder.glob("box-*/copies/*")]
    assert len(stored) == 2 * SECONDS
    assert not any(key in copy or b"show.key" in copy for copy in stored)


@pytest.mark.parametrize("base", ["", "<BaseURL>./</BaseURL>"])
async def test_ffmpeg_keeps_its_session_however_long_that_makes_a_url(fleet, encoded, source_frames, base):
    folder = fleet.media / ("a long name " * 20).strip()
    folder.mkdir()
    shutil.copy(encoded / "cmaf.mp4", folder / "v.mp4")
    picture = (
        '<Representation id="v" bandwidth="1" mimeType="video/mp4"><BaseURL>v.mp4</BaseURL></Representation>'
    )
    manifest = mpd(f"{base}<Period><AdaptationSet>{picture}</AdaptationSet></Period>", SECONDS)
    (folder / "film.mpd").write_text(
        manifest.replace(" ", ' type="static" profiles="urn:mpeg:dash:profile:full:2011" ', 1)
    )
    await fleet.start(uplink=ROOMY, scenario=POLICIES, viewer_secret=VIEWER_SECRET)
    assert await decode(signed(fleet.url, f"{folder.name}/film.mpd")) == source_frames
