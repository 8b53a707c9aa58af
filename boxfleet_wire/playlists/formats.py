"""Reading and rewriting a playlist of either format, which its name tells."""

from boxfleet_wire import limits
from boxfleet_wire.playlists import dash, hls
from boxfleet_wire.playlists.model import Playlist, Unreadable, decode_text
from boxfleet_wire.playlists.urls import Relocator


def read_playlist(data: bytes, path: str) -> Playlist | None:
    """None for a music player's list of files, which may end in .m3u8 too.

    One that cannot be understood has a `fault`, and the URLs that it seems to name.
    """
    text, is_dash = decode_text(data[: limits.DOCUMENT_BYTES]), path.lower().endswith(".mpd")
    if not is_dash and hls.is_list_of_files(text):
        return None
    try:
        if len(data) > limits.DOCUMENT_BYTES:
            raise Unreadable(f"it is larger than {limits.DOCUMENT_BYTES // limits.MIB} MiB")
        playlist = dash.read(text) if is_dash else hls.read(text)
    except Unreadable as error:
        playlist = dash.salvage(text) if is_dash else hls.salvage(text)
        playlist.fault = str(error)
    playlist.text = text
    return playlist


def rewrite(data: bytes, path: str, *origins: str) -> tuple[bytes, list[str]]:
    """The playlist at `path` with every URL into the origin made relative, and notes on other URLs.

    A player then stays below the URL that it got the playlist from. `origins` are the origin's URLs.
    An HLS playlist with nothing to change comes back byte for byte.
    """
    relocator, relocate = (
        Relocator(path, origins),
        dash.relocate if path.lower().endswith(".mpd") else hls.relocate,
    )
    try:
        text = relocate(decode_text(data), relocator)
    except Unreadable as error:
        return data, [f"{path} is served as it is: {error}"]
    return text.encode(errors="surrogateescape") if relocator.changed else data, relocator.notes()
