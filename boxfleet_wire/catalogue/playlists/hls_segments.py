"""The lines of an HLS playlist that list its segments, which are too many for the m3u8 library."""

import math
import re
from functools import lru_cache
from typing import Final

from boxfleet_wire.catalogue.playlists.model import Track, Unreadable

_LONGEST_S: Final = 1e9
_BEGINNING_TAGS: Final = ("#EXT-X-BITRATE", "#EXT-X-PART:")  # others after which a segment must follow


class SegmentLines:
    """Takes them out of a playlist, and reads them as the library would."""

    def __init__(self, text: str) -> None:
        self.others: dict[int, str] = {}  # the lines that are left for the library, by their numbers
        self._urls: list[str] = []
        self._durations: list[float] = []
        self._ranges: dict[int, str] = {}  # by segment, as written
        self._gaps: list[int] = []
        self._begun = -1  # the last segment that a tag other than EXTINF has begun
        self._is_cut_short = self._read(text)

    def _read(self, text: str) -> bool:
        """Gives whether the last segment lacks its URL."""
        urls, durations, seconds_in = self._urls, self._durations, lru_cache(None)(_seconds_in)
        duration, awaits_url = math.nan, False
        for number, line in enumerate(map(str.strip, text.splitlines()), 1):
            if not line:
                continue
            if awaits_url and line[0] != "#":
                urls.append(line)
                durations.append(duration)
                duration, awaits_url = math.nan, False
            elif (seconds := seconds_in(line)) is not None:
                duration, awaits_url = seconds, True
            elif line.startswith("#EXT-X-BYTERANGE"):
                self._ranges[len(urls)], awaits_url = line.replace("#EXT-X-BYTERANGE:", ""), True
            else:
                self._note_other(number, line)
        return awaits_url or self._begun == len(urls)

    def _note_other(self, number: int, line: str) -> None:
        self.others[number] = line
        if line.startswith("#EXT-X-GAP"):
            self._gaps.append(len(self._urls))
        elif line.startswith(_BEGINNING_TAGS):
            self._begun = len(self._urls)

    def __bool__(self) -> bool:
        return bool(self._urls) or self._is_cut_short

    def track(self) -> Track:
        """Raises Unreadable for the first segment that is wrong."""
        track, usable = Track(urls=self._urls, durations=self._durations), _usable(self._durations)
        for index, written in self._ranges.items():
            if index < usable:
                _, previous_stop = track.ranges.get(index - 1, (0, 0))
                track.ranges[index] = byte_range(written, previous_stop or 0)
        if usable < len(track.urls):
            raise Unreadable(f"segment {usable + 1} has no usable duration")
        if self._is_cut_short:
            raise Unreadable(f"segment {usable + 1} has no URL; the file may be cut short")
        for index in self._gaps:
            if index < usable:
                track.urls[index] = ""
        return track


def _seconds_in(line: str) -> float | None:
    """None unless it is a sound EXTINF tag. The library is left to report one that is malformed."""
    try:
        return float(line.replace("#EXTINF:", "").partition(",")[0]) if line.startswith("#EXTINF") else None
    except ValueError:
        return None


def _usable(durations: list[float]) -> int:
    """How many there are before the first that cannot be true."""
    unusable = (duration for duration in set(durations) if not 0 <= duration < _LONGEST_S)
    return min(map(durations.index, unusable), default=len(durations))


def byte_range(written: str, previous_stop: int = 0) -> tuple[int, int]:
    match = re.fullmatch(r'\s*"?(\d{1,18})(?:@(\d{1,18}))?"?', written)
    if match is None:
        raise Unreadable(f"{written[:50]!r} is not a range of bytes")
    start = int(match[2] or previous_stop)
    return start, start + int(match[1])
