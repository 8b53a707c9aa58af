"""A player's request for a file, and what kind of answer that file calls for."""

from collections.abc import Mapping

import msgspec

from boxfleet_wire import limits
from boxfleet_wire.catalogue.chunks import Chunk, Extent
from boxfleet_wire.http.ranges import ANY_SIZE, Span, asked_span
from boxfleet_wire.protocol.lease import MOVABLE, OWNED, SEGMENTED, player_url
from boxfleet_wire.protocol.messages import Grant, Located
from boxfleet_wire.viewing.sessions import Credentials, split_session
from boxfleet_wire.viewing.signing import ZONE_HEADER, proof_in


class PlayerRequest(msgspec.Struct):
    path: str  # of the file, without the session
    credentials: Credentials
    query: Mapping[str, str]
    headers: Mapping[str, str]
    method: str = "GET"
    address: str = ""
    viewer_class: str = ""  # as a trusted proxy or the admin gives it; a class that was signed comes first
    is_admin: bool = False  # it has shown the admin token, so no limit applies to it

    @classmethod
    def of(cls, watch_path: str, query: Mapping[str, str], headers: Mapping[str, str]) -> "PlayerRequest":
        """`watch_path` is what follows /watch/."""
        session, path = split_session(watch_path)
        return cls(path, Credentials(proof_in(query), session), query, headers)

    @property
    def zone_pass(self) -> str:
        given = self.headers.get(ZONE_HEADER, "")
        return given[: limits.NAME_CHARS] if given.isascii() else ""

    def span(self, size: int) -> Span:
        """The bytes that it asks for, of a file of this size."""
        return asked_span(self.headers, size)

    def lease_flags(self, chunk: Chunk) -> int:
        """How the stream behaves when this player itself reads it from the box."""
        if chunk.segment_s:
            return MOVABLE | SEGMENTED | OWNED
        # A long file cannot wait for its end to be moved, and only its box sees when the player has left.
        return MOVABLE if self.query.get("moves") == "1" else 0


class MediaRead(msgspec.Struct):
    """A request for bytes that one chunk holds: a segment, or a stretch of a long file."""

    request: PlayerRequest
    located: Located
    chunk: Chunk
    extent: int  # its place in the chunk
    span: Span  # in the file

    @classmethod
    def within(cls, located: Located, request: PlayerRequest, path: str, span: Span) -> "MediaRead | None":
        """None unless the located chunk holds these bytes of the file at `path`, up to its end."""
        chunk, (start, stop) = located.chunk, span
        if chunk is None or (extent := chunk.find(path, start, stop)) is None or located.is_init(path, span):
            return None
        if not chunk.grows:
            size = chunk.extents[extent].file_size
        else:
            size = located.file.size if located.file.is_measured else chunk.size // len(chunk.extents)
        return cls(request, located, chunk, extent, (start, min(stop, size)))

    def box_url(self, grant: Grant) -> str:
        file = self.located.file
        version = file.id if self.chunk.grows and file.is_measured else b""
        return player_url(*grant, self.extent, self.request.path.rpartition("/")[2], version)

    def origin_url(self, origin: str) -> str:
        return (self.located.file if self.chunk.grows else self.chunk.extents[self.extent]).origin_url(origin)


def classify(request: PlayerRequest, located: Located) -> MediaRead | Extent | None:
    """A read that a box can serve, the bytes of a document, or None if no one box has all of it.

    A document is a playlist, key or init segment. The tracker or gateway sends it, and it takes no stream.
    """
    file = located.file
    if file.role != "media":
        return Extent.of(file) if file.is_document else None
    span = request.span(file.size if file.is_measured else ANY_SIZE)
    if located.is_init(file.path, span):
        return Extent.of(file, *span)
    return MediaRead.within(located, request, file.path, span)
