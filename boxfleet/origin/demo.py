"""A few short test-pattern videos, made with ffmpeg, for a fleet that was given no folder."""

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


def _ffmpeg(folder: Path, options: str) -> bool:
    command = ["ffmpeg", "-v", "quiet", *options.split()]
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
    steps.append("-i test-card.mp4 -c copy -hls_time 2 -hls_playlist_type vod hls/index.m3u8")
    return all(_ffmpeg(folder, step) for step in steps)
