"""How long a single file plays."""

import os
import subprocess
from contextlib import suppress

from boxfleet_wire.catalogue.playlists.grouping import ASSUMED_RATE
from boxfleet_wire.catalogue.playlists.roles import plays
from origin_server.mp4 import mp4_duration


def or_assumed(seconds: float, size: int) -> float:
    return seconds if 0.01 < seconds < 1e9 else max(1e-6, size / ASSUMED_RATE)


def duration_of(location: str, size: int) -> float | None:
    """Seconds; None for a file that is not video or sound."""
    if not plays(location):
        return None
    return or_assumed(_of_mp4(location, size) or _by_ffprobe(location), size)


def _of_mp4(location: str, size: int) -> float:
    with suppress(OSError), open(location, "rb", buffering=0) as file:
        return mp4_duration(lambda at, length: os.pread(file.fileno(), length, at), size)
    return 0.0


def _by_ffprobe(location: str) -> float:
    return _ffprobe("file", os.path.abspath(location), b"")


def of_opening(data: bytes) -> float:
    """From a file's first bytes, as Matroska and WebM state it."""
    return _ffprobe("pipe", "0", data) if data.startswith(b"\x1a\x45\xdf\xa3") else 0.0


def _ffprobe(protocol: str, name: str, data: bytes) -> float:
    asking = ["-protocol_whitelist", protocol, "-show_entries", "format=duration", "-of", "csv=p=0"]
    command = ["ffprobe", "-v", "quiet", *asking, f"{protocol}:{name}"]
    with suppress(OSError, ValueError, subprocess.SubprocessError):  # ffprobe need not be installed
        return float(subprocess.run(command, input=data, capture_output=True, timeout=30).stdout)
    return 0.0
