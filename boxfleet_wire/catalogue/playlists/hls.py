"""HLS playlists (RFC 8216), whose tags are parsed by the m3u8 library."""

import re
from typing import Any, Final

import m3u8

from boxfleet_wire import limits
from boxfleet_wire.catalogue.files import Growth, Variables
from boxfleet_wire.catalogue.playlists.hls_segments import SegmentLines, byte_range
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

_URL_LINE: Final = re.compile(r"\n[ \t]*([^#\s](?:.*\S)?)")
_URL_ATTRIBUTE: Final = re.compile(r'URI="(?<=[:,\s-]URI=")([^"\n]+)"')
_UNUSUAL_START: Final = re.compile(r"\n(?:[ \t/?]|[A-Za-z0-9+.-]++:)")  # of a URL that may not be plain
_URL: Final = re.compile(f"{_URL_LINE.pattern}|{_URL_ATTRIBUTE.pattern}")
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
    if "#EXT-X-" in text:
        return False
    urls = [line for line, _ in _URL.findall(f"\n{text}")]
    return bool(urls) and all(re.search(r"\.\w{2,4}$|://", url) for url in urls)


def check_size(text: str) -> None:
    """Raises Excessive."""
    if _has_too_many_lines(text):
        raise Excessive(f"it names more than {MOST_SEGMENTS:,} segments, or has as many other lines")
    if text.count("STREAM-INF") + text.count("#EXT-X-MEDIA:") > MOST_TRACKS:
        raise Excessive(f"it offers more than {MOST_TRACKS:,} playlists")
    if _has_too_long_a_line(text):
        raise Excessive(f"it has a line of more than {_LONGEST_LINE:,} characters")


def _has_too_many_lines(text: str) -> bool:
    most = _LINES_PER_SEGMENT * MOST_SEGMENTS
    if len(text) <= most:
        return False
    return text.count("#EXTINF") > MOST_SEGMENTS or sum(map(text.count, _LINE_ENDS)) > most


def _has_too_long_a_line(text: str) -> bool:
    """It leaps to the last line break within reach, and so looks at few of the lines."""
    start = 0
    while len(text) - start > _LONGEST_LINE:
        if not (start := text.rfind("\n", start, start + _LONGEST_LINE + 1) + 1):
            return True
    return False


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
    segments = SegmentLines(filled.text)
    parsed, tags = _parse(segments.others), "\n".join(segments.others.values())
    playlist = Playlist(variants=_variants(parsed), keys=_keys(tags))
    playlist.variables, playlist.takes_variables = filled.variables, filled.takes_variables
    playlist.others = [data["uri"] for data in parsed["session_data"] if "uri" in data]
    playlist.others += _STEERING.findall(tags)
    if segments:
        playlist.tracks.append(_track(parsed, segments))
    elif not playlist.variants:
        raise Unreadable("it lists no segments and no other playlists")
    return playlist


def _parse(lines: dict[int, str]) -> dict[str, Any]:
    """The lines are given by their numbers in the playlist."""
    last_tag = 0

    def note_tag(line: str, number: int, data: object, state: object) -> bool:
        nonlocal last_tag
        last_tag = number
        return bool(_KEY_LINE.match(line))  # it is skipped, or the library compares it with all keys before

    try:
        parsed: dict[str, Any] = m3u8.parse("\n".join(lines.values()), custom_tags_parser=note_tag)
    except (ValueError, LookupError, TypeError, OverflowError, AttributeError):
        raise Unreadable(f"line {list(lines)[last_tag - 1]} is malformed") from None
    return parsed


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


def _track(parsed: dict[str, Any], segments: SegmentLines) -> Track:
    inits = [_init(tag) for tag in parsed["segment_map"] if "uri" in tag]
    track = segments.track()
    track.kind = "extra" if parsed["is_i_frames_only"] or parsed["is_images_only"] else "video"
    track.inits = inits
    return track


def _init(tag: dict[str, Any]) -> Entry:
    return Entry(tag["uri"], 0.0, *byte_range(tag["byterange"])) if "byterange" in tag else Entry(tag["uri"])


def salvage(text: str) -> Playlist:
    urls = [line or uri for line, uri in _URL.findall(f"\n{text}")]
    seconds = sum(map(float, re.findall(r"#EXTINF:\s*(\d+(?:\.\d+)?)", text)))
    return Playlist(keys=_keys(text), others=urls, seconds=seconds)


def relocate(text: str, relocator: Relocator) -> str:
    filled = substitute(text, relocator.variables, relocator.keeps_definitions).text
    check_size(filled)
    relocator.changed |= filled != text
    lines = f"\n{filled}"
    if not relocator.keeps_plain_urls or ".." in lines or _UNUSUAL_START.search(lines):
        parts = _URL_LINE.split(lines)  # in turn, the tags up to a URL's line, and that URL
        parts[1::2] = [f"\n{url}" for url in relocator.all_relative(parts[1::2])]
        lines = "".join(parts)
    return _URL_ATTRIBUTE.sub(lambda match: f'URI="{relocator.relative(match[1])}"', lines)[1:]
