"""Made-up feature films in HLS: their paths and their bytes. Nothing here knows of boxfleet.

A film has the files of a real one: 5 video and 2 audio renditions, each of 1,800 segments of 4 s. The first
three minutes, which are what is played, have a few kilobytes a segment, made from the path. All later ones
have real sizes, and so a film has about 270,000 pieces. They hold only zeros, which take no disk and need no
hashing. Their sizes vary by chance, so no two films have a chunk in common.
"""

import hashlib
import random
import re
import zlib
from functools import cache, lru_cache
from typing import Final, NamedTuple

SEGMENTS: Final = 1800
SEGMENT_S: Final = 4
PLAYED_SEGMENTS: Final = 45
BIT_RATES: Final = (800_000, 2_500_000, 3_000_000, 4_000_000, 6_000_000, 128_000, 128_000)
RENDITIONS: Final = range(len(BIT_RATES))
PICTURES: Final = RENDITIONS[:5]
SOUNDS: Final = RENDITIONS[5:]

_SIZE_FACTORS: Final = [0.85 + 0.3 * step / 63 for step in range(64)]  # of a rendition's mean size
_PATH: Final = re.compile(r"films/(\d{7})/(?:master\.m3u8|([0-6])/(?:index\.m3u8|\1-(\d{4})\.ts))")


class Film(NamedTuple):
    number: int
    segments: int = SEGMENTS  # of each rendition

    @property
    def name(self) -> str:
        return f"{self.number:07}"

    @property
    def path(self) -> str:
        return f"films/{self.name}"

    @property
    def master_path(self) -> str:
        return f"{self.path}/master.m3u8"

    def playlist_path(self, rendition: int) -> str:
        return f"{self.path}/{rendition}/index.m3u8"

    def segment_path(self, rendition: int, index: int) -> str:
        return f"{self.segment_prefix(rendition)}{index:04}.ts"

    def segment_prefix(self, rendition: int) -> str:
        return f"{self.path}/{rendition}/{self.name}-"

    def master(self) -> bytes:
        lines = ["#EXTM3U", f"# {self.path}"]
        for each in SOUNDS:
            lines.append(f'#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="sound",NAME="{each}",URI="{each}/index.m3u8"')
        for each in PICTURES:
            rate = BIT_RATES[each] + BIT_RATES[SOUNDS[0]]
            lines += [f'#EXT-X-STREAM-INF:BANDWIDTH={rate},AUDIO="sound"', f"{each}/index.m3u8"]
        return "\n".join([*lines, ""]).encode()

    def playlist(self, rendition: int) -> bytes:
        template = _playlist_template(self.segments)
        return template.replace("NAME", self.name).replace("RENDITION", str(rendition)).encode()

    def segment(self, rendition: int, index: int) -> bytes:
        if index < PLAYED_SEGMENTS:
            return small_bytes(self.segment_path(rendition, index))
        return bytes(self.later_sizes(rendition)[index - PLAYED_SEGMENTS])

    def later_sizes(self, rendition: int) -> list[int]:
        """Of the segments after those that are played."""
        return _later_sizes(self, rendition)


def small_bytes(path: str) -> bytes:
    name = path.encode()
    return hashlib.shake_128(name).digest(2000 + zlib.crc32(name) % 2000)


def contents(path: str, segments: int = SEGMENTS) -> bytes | None:
    """The bytes at a path, if it is of a film with so many segments."""
    if (match := _PATH.fullmatch(path)) is None:
        return None
    film, rendition, index = Film(int(match[1]), segments), match[2], match[3]
    if rendition is None:
        return film.master()
    if index is None:
        return film.playlist(int(rendition))
    return film.segment(int(rendition), int(index)) if int(index) < segments else None


@cache
def _playlist_template(segments: int) -> str:
    head = f"#EXTM3U\n#EXT-X-VERSION:3\n#EXT-X-TARGETDURATION:{SEGMENT_S}\n#EXT-X-PLAYLIST-TYPE:VOD\n"
    entries = "".join(f"#EXTINF:{SEGMENT_S:.3f},\nNAME-{index:04}.ts\n" for index in range(segments))
    return f"{head}# Rendition RENDITION\n{entries}#EXT-X-ENDLIST\n"


@lru_cache(64)
def _later_sizes(film: Film, rendition: int) -> list[int]:
    sizes = [round(factor * BIT_RATES[rendition] * SEGMENT_S / 8) for factor in _SIZE_FACTORS]
    return random.Random(film.playlist_path(rendition)).choices(sizes, k=film.segments - PLAYED_SEGMENTS)
