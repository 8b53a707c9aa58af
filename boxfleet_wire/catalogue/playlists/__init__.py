"""HLS and DASH playlists: what they name, and how to keep their URLs inside the fleet.

Boxes never import this package, so they do not load its parsers.
"""

from boxfleet_wire.catalogue.playlists.formats import read_playlist, rewrite
from boxfleet_wire.catalogue.playlists.grouping import group
from boxfleet_wire.catalogue.playlists.model import Playlist
from boxfleet_wire.catalogue.playlists.roles import is_playlist

__all__ = ["Playlist", "group", "is_playlist", "read_playlist", "rewrite"]
