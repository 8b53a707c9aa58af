"""What a playlist says, in the same terms for HLS and DASH. URLs are as a player would join them."""

import json
import re
from dataclasses import dataclass, field
from typing import Final, Literal, NamedTuple

Kind = Literal["video", "audio", "extra"]  # extras are subtitles, thumbnails and trick play

MOST_SEGMENTS: Final = 500_000  # in one playlist; a template of a few bytes could name billions


class Unreadable(Exception):
    """A playlist cannot be understood. The message is the cause."""


class Entry(NamedTuple):
    """A segment: a file, or a range of bytes in one."""

    url: str
    duration: float = 0.0
    start: int = 0
    stop: int | None = None  # None: to the file's end


@dataclass
class Track:
    kind: Kind = "video"
    rate: float | None = None  # bytes a second, as declared
    entries: list[Entry] = field(default_factory=list)
    inits: list[Entry] = field(default_factory=list)
    spare: str = ""  # a template's next URL: sound often runs a little past the length that is declared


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


def decode_text(data: bytes) -> str:
    """With any byte order mark gone, and plain line ends. Bytes that are not UTF-8 survive encoding."""
    encoding = json.detect_encoding(data)
    text = data.decode(encoding, errors="surrogateescape" if encoding.startswith("utf-8") else "replace")
    return re.sub(r"\r+\n?", "\n", text)


def line_of(text: str, url: str) -> int:
    """The line that gave rise to a URL. DASH builds URLs from parts, so it may hold only the start."""
    text = text.replace("&amp;", "&")
    starts = (text.find(url[:length]) for length in range(len(url), 0, -1))
    return text.count("\n", 0, next((start for start in starts if start >= 0), 0)) + 1
