"""What a file is for, going by its name, where no playlist says."""

import posixpath
from typing import Final

from boxfleet_wire.catalogue.files import PLAYLISTS, Role
from boxfleet_wire.http.media import content_type

_KEY_BYTES: Final = 16  # of AES-128
_EXTRAS: Final = (
    *(".vtt", ".webvtt", ".srt", ".ass", ".ssa", ".sub", ".idx", ".ttml", ".dfxp", ".smi", ".scc"),
    *(".jpg", ".jpeg", ".png", ".webp", ".avif", ".gif", ".bmp", ".svg", ".ico", ".bif", ".tbn"),
    *(".txt", ".nfo", ".md", ".json", ".xml", ".html", ".htm", ".css", ".js", ".pdf", ".m3u", *PLAYLISTS),
)
_FRONT_STEMS: Final = ("master", "main", "manifest", "index", "playlist")
_SEGMENTS: Final = (".ts", ".m4s", ".aac", ".cmfv", ".cmfa", ".fmp4", ".dash")


def role_by_name(path: str, size: int | None = None) -> Role:
    name = path.lower()
    if name.endswith(_EXTRAS):
        return "extra"
    return "key" if name.endswith((".key", ".keyinfo")) or size == _KEY_BYTES else "media"


def role_alone(path: str, size: int) -> Role:
    """Of a file that no playlist names. A leftover fragment cannot be watched."""
    return "extra" if path.lower().endswith((".m4s", ".cmfv", ".cmfa")) else role_by_name(path, size)


def plays(path: str) -> bool:
    return content_type(path).startswith(("video/", "audio/"))


def is_playlist(path: str) -> bool:
    return path.lower().endswith(PLAYLISTS)


def may_be_playlist(path: str) -> bool:
    """Whether its first bytes are worth a look: the name says nothing else, nor that it is a backup."""
    stem, extension = posixpath.splitext(path.lower())
    if extension in (".m3u", ".txt", ".xml", *PLAYLISTS):
        return True
    is_other = plays(path) or extension in (*_EXTRAS, *_SEGMENTS, ".bin")
    return not (is_other or is_playlist(stem) or path.endswith("~"))


def unusualness(path: str) -> tuple[int, bool]:
    """Lower for a name that is more usual for the playlist that a player opens."""
    stem, extension = posixpath.splitext(posixpath.basename(path).lower())
    return _FRONT_STEMS.index(stem) if stem in _FRONT_STEMS else len(_FRONT_STEMS), extension == ".mpd"


def looks_like_segment(path: str) -> bool:
    name = posixpath.basename(path).lower()
    return name.endswith(_SEGMENTS) or (name.startswith("init") and name.endswith((".mp4", ".webm")))
