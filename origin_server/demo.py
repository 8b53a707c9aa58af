"""A few short test-pattern videos, made with ffmpeg, for a fleet that was given no folder."""

import shlex
import shutil
import subprocess
from pathlib import Path
from typing import Final

_SECONDS: Final = 20
_CLIPS: Final = {
    "test-card": ("testsrc", 440),
    "moving-shapes": ("testsrc2", 523),
    "colour-bars": ("smptebars", 330),
}
_CODING: Final = (
    "-c:v libx264 -preset ultrafast -crf 28 -g 40 -pix_fmt yuv420p -af volume=0.2 -aac_coder fast"
)
_LADDER: Final = (
    "-i moving-shapes.mp4 -map 0:v -map 0:v -map 0:v -map 0:a -c:a copy -c:v libx264 -preset ultrafast -g 40 "
    "-s:v:0 128x72 -b:v:0 80k -s:v:1 256x144 -b:v:1 200k -b:v:2 500k -hls_time 2 -hls_playlist_type vod "
    "-var_stream_map 'v:0,agroup:a v:1,agroup:a v:2,agroup:a a:0,agroup:a' -master_pl_name index.m3u8 "
    "hls/%v/media.m3u8"
)


def _ffmpeg(folder: Path, options: str) -> bool:
    command = ["ffmpeg", "-v", "quiet", *shlex.split(options)]
    return subprocess.run(command, cwd=folder, stdin=subprocess.DEVNULL).returncode == 0


def make_demo(folder: Path) -> bool:
    """False if ffmpeg is missing or cannot make them."""
    if shutil.which("ffmpeg") is None:
        return False
    (folder / "hls").mkdir(parents=True, exist_ok=True)
    steps = [
        f"-f lavfi -i {pattern}=size=384x216:rate=20 -f lavfi -i sine={pitch}:4:16000 -t {_SECONDS} "
        f"{_CODING} -movflags +faststart {name}.mp4"
        for name, (pattern, pitch) in _CLIPS.items()
    ]
    return all(_ffmpeg(folder, step) for step in [*steps, _LADDER])
