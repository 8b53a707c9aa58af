"""HLS playlists (RFC 8216), parsed by the m3u8 library."""

import math
import re
from typing import Any, Final

import m3u8

from boxfleet_wire import limits
from boxfleet_wire.catalogue.files import Growth, Variables
from boxfleet_wire.catalogue.playlists.model import (
    MOST_SEGMENTS,
    MOST_TRACKS,
    Entry,
    Excessive,
    Kind,
    Playlist,
    Track,
    Unreadable,
    Variant,
)
from boxfleet_wire.catalogue.playlists.urls import Relocator
from boxfleet_wire.catalogue.playlists.variables import substitute

_URL: Final = re.compile(r'^[ \t]*([^#\s](?:.*\S)?)|(?<=[:,\s-])URI="([^"\n]+)"', re.MULTILINE)
_KEY_LINE: Final = re.compile(r"^[ \t]*#EXT-X-(?:SESSION-)?KEY\b.*", re.MULTILINE)
_KEY_URL: Final = re.compile(r"""URI=(?:"([^"]+)"|["']?([^"',]+))""")
_STEERING: Final = re.compile(r'^[ \t]*#EXT-X-CONTENT-STEERING:.*?SERVER-URI="([^"\n]+)"', re.MULTILINE)
_LINE_ENDS: Final = "\n\v\f\x1c\x1d\x1e\x85\u2028\u2029"  # at which the library splits
_LINES_PER_SEGMENT: Final = 3
_LONGEST_LINE: Final = 64 * limits.KIB  # a key for DRM can be written out in its URL
_MEDIA_KINDS: Final[dict[str, Kind]] = {"VIDEO": "video", "AUDIO": "audio"}
_AUDIO_CODECS: Final = ("mp4a", "ac-3", "ec-3", "ac-4", "opus", "flac", "alac", "mp3")


def is_list_of_files(text: str) -> bool:
    """Whether it is the kind of list that a music player saves, with none of the tags of HLS."""
    urls = [line for line, _ in _URL.findall(text)]
    return "#EXT-X-" not in text and bool(urls) and all(re.search(r"\.\w{2,4}$|://", url) for url in urls)


def check_size(text: str) -> None:
    """Raises Excessive."""
    lines = sum(map(text.count, _LINE_ENDS))
    if text.count("#EXTINF") > MOST_SEGMENTS or lines > _LINES_PER_SEGMENT * MOST_SEGMENTS:
        raise Excessive(f"it names more than {MOST_SEGMENTS:,} segments, or has as many other lines")
    if text.count("STREAM-INF") + text.count("#EXT-X-MEDIA:") > MOST_TRACKS:
        raise Excessive(f"it offers more than {MOST_TRACKS:,} playlists")
    if max(map(len, text.split("\n"))) > _LONGEST_LINE:
        raise Excessive(f"it has a line of more than {_LONGEST_LINE:,} characters")


def growth(text: str) -> Growth:
    """Without an end it may grow, but playlists that people write by hand often just lack one."""
    if "#EXTINF" not in text and "#EXT-X-TARGETDURATION" not in text:
        return "none"
    if re.search(r"#EXT-X-(ENDLIST|PLAYLIST-TYPE:\s*VOD|STREAM-INF)", text):
        return "none"
    return "live" if re.search(r"#EXT-X-(MEDIA-SEQUENCE|PLAYLIST-TYPE)", text) else "possible"


def read(text: str, given: Variables) -> Playlist:
    """The text must have passed `check_size`."""
    filled = substitute(text, given)
    if filled.text != text:
        check_size(filled.text)
    text = filled.text
    last_tag, blank_lines = 0, text.count("\n", 0, len(text) - len(text.lstrip()))

    def note_line(line: str, number: int, data: object, state: object) -> bool:
        nonlocal last_tag
        last_tag = number + blank_lines
        return False

    try:
        # The library compares each key with all before it.
        parsed = m3u8.parse(_KEY_LINE.sub("#", text), custom_tags_parser=note_line)
    except (ValueError, LookupError, TypeError, OverflowError, AttributeError):
        raise Unreadable(f"line {last_tag} is malformed") from None
    playlist = Playlist(variants=_variants(parsed), keys=_keys(text))
    playlist.variables, playlist.takes_variables = filled.variables, filled.takes_variables
    playlist.others = [data["uri"] for data in parsed["session_data"] if "uri" in data]
    playlist.others += _STEERING.findall(text)
    if parsed["segments"]:
        playlist.tracks.append(_track(parsed))
    elif not playlist.variants:
        raise Unreadable("it lists no segments and no other playlists")
    return playlist


def _keys(text: str) -> list[str]:
    return [url[1] or url[2] for line in _KEY_LINE.findall(text) if (url := _KEY_URL.search(line))]


def _variants(parsed: dict[str, Any]) -> list[Variant]:
    variants = []
    for stream in parsed["playlists"]:
        info = stream["stream_info"]
        codecs = [codec.strip().lower() for codec in info.get("codecs", "").split(",")]
        kind: Kind = "audio" if all(codec.startswith(_AUDIO_CODECS) for codec in codecs) else "video"
        bits = info.get("average_bandwidth") or info.get("bandwidth") or 0
        variants.append(Variant(stream["uri"], kind, bits / 8 if 0 < bits < 1e12 else None))
    for media in parsed["media"]:
        if "uri" in media:
            variants.append(Variant(media["uri"], _MEDIA_KINDS.get(media.get("type"), "extra")))
    for stream in parsed["iframe_playlists"] + parsed["image_playlists"]:
        variants.append(Variant(stream["uri"], "extra"))
    return variants


def _track(parsed: dict[str, Any]) -> Track:
    track = Track("extra" if parsed["is_i_frames_only"] or parsed["is_images_only"] else "video")
    track.inits = [_entry(init, 0.0, 0) for init in parsed["segment_map"] if "uri" in init]
    stop = 0
    for number, segment in enumerate(parsed["segments"], 1):
        duration = segment.get("duration", math.nan)
        if "uri" not in segment:
            raise Unreadable(f"segment {number} has no URL; the file may be cut short")
        if not 0 <= duration < 1e9:
            raise Unreadable(f"segment {number} has no usable duration")
        entry = _entry(segment, duration, stop)
        stop = entry.stop or 0
        track.entries.append(entry._replace(url="") if segment.get("gap_tag") else entry)
    return track


def _entry(item: dict[str, Any], duration: float, previous_stop: int) -> Entry:
    if "byterange" not in item:
        return Entry(item["uri"], duration)
    match = re.fullmatch(r'\s*"?(\d{1,18})(?:@(\d{1,18}))?"?', item["byterange"])
    if match is None:
        raise Unreadable(f"{item['byterange'][:50]!r} is not a range of bytes")
    start = int(match[2] or previous_stop)
    return Entry(item["uri"], duration, start, start + int(match[1]))


def salvage(text: str) -> Playlist:
    urls = [line or uri for line, uri in _URL.findall(text)]
    seconds = sum(map(float, re.findall(r"#EXTINF:\s*(\d+(?:\.\d+)?)", text)))
    return Playlist(keys=_keys(text), others=urls, seconds=seconds)


def relocate(text: str, relocator: Relocator) -> str:
    def replace(match: re.Match[str]) -> str:
        return relocator.relative(match[1]) if match[1] else f'URI="{relocator.relative(match[2])}"'

    filled = substitute(text, relocator.variables, relocator.keeps_definitions).text
    check_size(filled)
    relocator.changed |= filled != text
    return _URL.sub(replace, filled)
