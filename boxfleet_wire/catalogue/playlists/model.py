"""What a playlist says, in the same terms for HLS and DASH. URLs are as a player would join them."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Final, Literal, NamedTuple

from boxfleet_wire import limits
from boxfleet_wire.catalogue.files import Variables

Kind = Literal["video", "audio", "extra"]  # extras are subtitles, thumbnails and trick play

# A few bytes can name billions of segments, so each of these is checked before the work is done.
MOST_SEGMENTS: Final = 200_000  # in one title: five hours of 2 s segments in twenty renditions
MOST_TRACKS: Final = 5000  # in one playlist, counting a DASH representation once in each period
MOST_URL_CHARS: Final = 8192  # more than web servers take
MOST_CHARS: Final = 32 * limits.MIB  # of a playlist's URLs, once templates and variables are filled in
# On average, in a track. Anything less is a mistake, and would pass for an enormous bit rate.
LEAST_SEGMENT_S: Final = 0.03


class Unreadable(Exception):
    """A playlist cannot be understood. The message is the cause."""


class Excessive(Unreadable):
    """Reading a playlist would cost more than any real one does."""


class Entry(NamedTuple):
    """A segment: a file, or a range of bytes in one."""

    url: str
    duration: float = 0.0
    start: int = 0
    stop: int | None = None  # None: to the file's end


@dataclass
class Track:
    """Its segments are kept as columns, since a film has thousands."""

    kind: Kind = "video"
    rate: float | None = None  # bytes a second, as declared
    urls: list[str] = field(default_factory=list)  # a gap has an empty one
    durations: list[float] = field(default_factory=list)
    ranges: dict[int, tuple[int, int | None]] = field(default_factory=dict)  # by index, of parts of files
    inits: list[Entry] = field(default_factory=list)
    spare: str = ""  # a template's next URL: sound often runs a little past the length that is declared

    @cached_property
    def entries(self) -> list[Entry]:
        """Its segments one by one, once it is complete."""
        rows = enumerate(zip(self.urls, self.durations, strict=True))
        return [Entry(url, duration, *self.ranges.get(index, ())) for index, (url, duration) in rows]


class Variant(NamedTuple):
    """Another playlist that a master playlist offers."""

    url: str
    kind: Kind
    rate: float | None = None


@dataclass
class Playlist:
    tracks: list[Track] = field(default_factory=list)
    variants: list[Variant] = field(default_factory=list)
    keys: list[str] = field(default_factory=list)
    others: list[str] = field(default_factory=list)
    fault: str | None = None  # why it cannot be understood
    seconds: float = 0.0  # how long it seems to play, if it has a fault
    text: str = ""
    is_dash: bool = False
    is_excessive: bool = False
    variables: Variables = ()  # that it defines, for the playlists that it offers
    takes_variables: bool = False  # from the playlist that offers it

    @property
    def refusal(self) -> str | None:
        """Why no title may be made of it, if so."""
        if self.is_excessive:
            return self.fault
        for track in self.tracks:
            seconds, count = sum(track.durations), len(track.urls)
            if track.kind != "extra" and 0 < seconds < LEAST_SEGMENT_S * count:
                return f"its segments last {seconds / count:.6f} s on average, too short to be true"
        return None

    def urls(self) -> Iterator[str]:
        """All that it names, in an order that does not depend on how they are spelt."""
        for track in self.tracks:
            yield from track.urls
            yield from (init.url for init in track.inits)
            yield track.spare
        yield from (variant.url for variant in self.variants)
        yield from self.keys + self.others


def decode_text(data: bytes) -> str:
    """With any byte order mark gone, and plain line ends. Bytes that are not UTF-8 survive encoding."""
    encoding = json.detect_encoding(data)
    text = data.decode(encoding, errors="surrogateescape" if encoding.startswith("utf-8") else "replace")
    return re.sub(r"\r+\n?", "\n", text) if "\r" in text else text


def line_of(text: str, url: str) -> int:
    """The line that gave rise to a URL. DASH builds URLs from parts, so it may hold only the start."""
    text = text.replace("&amp;", "&")
    starts = (text.find(url[:length]) for length in range(min(len(url), 200), 0, -1))
    return text.count("\n", 0, next((start for start in starts if start >= 0), 0)) + 1
