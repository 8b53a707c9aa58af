"""How long a title plays. The highest size over duration in the catalogue becomes the slot rate."""

import os
import re
import shutil
import struct
import subprocess
from contextlib import suppress
from typing import BinaryIO, Final

from boxfleet.origin.scan import Found, read_playlist
from boxfleet_wire.media import content_type

ASSUMED_RATE: Final = 1e6  # bytes a second, for a video whose duration cannot be read

_EXTINF: Final = re.compile(r"^[ \t]*#EXTINF:\s*(\d+(?:\.\d+)?)", re.MULTILINE)
_NUMBER: Final = r"(\d+(?:\.\d+)?)"
_DASH: Final = re.compile(
    rf'mediaPresentationDuration="P(?:0Y)?(?:0M)?(?:{_NUMBER}D)?T?(?:{_NUMBER}H)?(?:{_NUMBER}M)?(?:{_NUMBER}S)?"'
)


def duration_of(found: Found) -> float | None:
    """Seconds; None for a file that is not video or sound."""
    first = found.members[0]
    if first.name:
        seconds = _of_package(found)
    elif content_type(found.path).startswith(("video/", "audio/")):
        seconds = _of_mp4(first.location) or _by_ffprobe(first.location)
    else:
        return None
    return seconds if 0.01 < seconds < 1e9 else sum(member.size for member in found.members) / ASSUMED_RATE


def _of_package(found: Found) -> float:
    longest = 0.0
    for member in found.members:
        if member.name.lower().endswith(".m3u8"):
            longest = max(longest, sum(map(float, _EXTINF.findall(read_playlist(member)))))
        elif member.name.lower().endswith(".mpd") and (match := _DASH.search(read_playlist(member))):
            units = zip(match.groups("0"), (86400, 3600, 60, 1), strict=True)
            longest = max(longest, sum(float(count) * unit for count, unit in units))
    return longest


def _enter(file: BinaryIO, wanted: bytes) -> None:
    """Go to the body of the next MP4 box of this type."""
    for _ in range(64):
        start = file.tell()
        length, kind = struct.unpack(">I4s", file.read(8))
        if length == 1:
            (length,) = struct.unpack(">Q", file.read(8))
        if kind == wanted:
            return
        file.seek(start + max(length, 8))
    raise ValueError(wanted)


def _of_mp4(location: str) -> float:
    """From the movie header, which needs no outside program."""
    with (
        suppress(OSError, ValueError, OverflowError, ZeroDivisionError, struct.error),
        open(location, "rb") as file,
    ):
        _enter(file, b"moov")
        _enter(file, b"mvhd")
        layout = struct.Struct(">19xIQ" if file.read(1) == b"\1" else ">11xII")
        ticks_per_s, ticks = layout.unpack(file.read(layout.size))
        return 0.0 if ticks == 0xFFFFFFFF else float(ticks / ticks_per_s)
    return 0.0


def _by_ffprobe(location: str) -> float:
    if shutil.which("ffprobe"):
        asking = ["-protocol_whitelist", "file", "-show_entries", "format=duration", "-of", "csv=p=0"]
        command = ["ffprobe", "-v", "quiet", *asking, f"file:{os.path.abspath(location)}"]
        with suppress(OSError, ValueError, subprocess.SubprocessError):
            return float(
                subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, timeout=30).stdout
            )
    return 0.0
