"""A few short test-pattern videos, made with ffmpeg, for a fleet that was given no folder."""

import shutil
import subprocess
from pathlib import Path
from typing import Final

_SECONDS: Final = 30
_PICTURE: Final = "size=480x270:rate=24"
_MP4: Final = ["-movflags", "+faststart"]
_CLIPS: Final = {
    "test-card.mp4": ("testsrc", 440, _MP4),
    "moving-shapes.mp4": ("testsrc2", 523, _MP4),
    "colour-bars.mp4": ("smptebars", 330, _MP4),
    "hls/index.m3u8": ("testsrc", 392, ["-hls_time", "2", "-hls_playlist_type", "vod"]),
}


def make_demo(folder: Path) -> bool:
    """False if ffmpeg is missing or cannot make them."""
    if shutil.which("ffmpeg") is None:
        return False
    for name, (pattern, pitch, muxing) in _CLIPS.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        sources = ["-f", "lavfi", "-i", f"{pattern}={_PICTURE}", "-f", "lavfi", "-i", f"sine={pitch}:4:22050"]
        video = ["-c:v", "libx264", "-preset", "ultrafast", "-crf", "28", "-g", "48", "-pix_fmt", "yuv420p"]
        command = [
            "ffmpeg",
            "-v",
            "quiet",
            *sources,
            "-t",
            str(_SECONDS),
            *video,
            "-af",
            "volume=0.2",
            *muxing,
        ]
        if subprocess.run([*command, folder / name], stdin=subprocess.DEVNULL).returncode:
            return False
    return True
