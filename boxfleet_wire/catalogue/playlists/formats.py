"""Reading and rewriting a playlist of either format. Its first bytes tell which, or else its name."""

import re
from typing import Final

from boxfleet_wire import limits
from boxfleet_wire.catalogue.files import Growth, Variables
from boxfleet_wire.catalogue.playlists import dash, dash_urls, hls
from boxfleet_wire.catalogue.playlists.model import Excessive, Playlist, Unreadable, decode_text
from boxfleet_wire.catalogue.playlists.roles import is_playlist
from boxfleet_wire.catalogue.playlists.urls import Relocator

OPENING_BYTES: Final = 4 * limits.KIB  # that are enough to know a playlist by


def _suffix_by_content(opening: bytes) -> str | None:
    text = decode_text(opening[:OPENING_BYTES]).lstrip()
    if text.startswith("#EXTM3U") and "#EXT-X-" in text:
        return ".m3u8"
    return ".mpd" if text.startswith("<") and re.search(r"<(\w+:)?MPD[\s>]", text) else None


def begins_as_playlist(opening: bytes) -> bool:
    return _suffix_by_content(opening) is not None


def holds_playlist(opening: bytes, path: str) -> bool:
    """Whether a file is to be read as a playlist, by its name or its first bytes."""
    return is_playlist(path) or begins_as_playlist(opening)


def suffix_of(data: bytes, path: str) -> str:
    """The one that is usual for this playlist's format."""
    return _suffix_by_content(data) or (".mpd" if path.lower().endswith(".mpd") else ".m3u8")


def _is_dash(data: bytes, path: str) -> bool:
    return suffix_of(data, path) == ".mpd"


def growth_of(data: bytes, path: str) -> Growth:
    return (dash.growth if _is_dash(data, path) else hls.growth)(decode_text(data))


def read_playlist(data: bytes, path: str, variables: Variables = ()) -> Playlist | None:
    """None for a music player's list of files, which may end in .m3u8 too.

    One that cannot be understood has a `fault`, and the URLs that it seems to name.
    """
    is_dash, text = _is_dash(data, path), ""
    try:
        if len(data) > limits.DOCUMENT_BYTES:
            raise Excessive(f"it is larger than {limits.DOCUMENT_BYTES // limits.MIB} MiB")
        text = decode_text(data)
        if not is_dash:
            hls.check_size(text)
            if hls.is_list_of_files(text):
                return None
        playlist = dash.read(text) if is_dash else hls.read(text, variables)
    except Excessive as error:
        return Playlist(fault=str(error), is_dash=is_dash, is_excessive=True)
    except Unreadable as error:
        playlist = dash.salvage(text) if is_dash else hls.salvage(text)
        playlist.fault = str(error)
    playlist.text, playlist.is_dash = text, is_dash
    return playlist


def relocate(data: bytes, relocator: Relocator) -> tuple[bytes, list[str]]:
    """The playlist with every URL as the relocator has it, and notes on those that lead elsewhere.

    An HLS playlist with nothing to change comes back byte for byte.
    """
    path = relocator.playlist
    try:
        text = (dash_urls.relocate if _is_dash(data, path) else hls.relocate)(decode_text(data), relocator)
    except Unreadable as error:
        return data, [f"{path} cannot be rewritten: {error}"]
    return text.encode(errors="surrogateescape") if relocator.changed else data, relocator.notes()


def rewrite(data: bytes, path: str, origin: str, variables: Variables = ()) -> tuple[bytes, list[str]]:
    """With every URL into the origin made relative, so that a player stays in its session."""
    return relocate(data, Relocator(path, [origin], variables))
