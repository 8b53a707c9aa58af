"""Making a title of what a path turns out to be, with no more than its playlists and a few questions."""

import asyncio
import posixpath
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import Final

from msgspec.structs import replace

from boxfleet_wire import limits
from boxfleet_wire.catalogue.files import File
from boxfleet_wire.catalogue.playlists import Playlist, group, is_playlist, read_playlist
from boxfleet_wire.catalogue.playlists.formats import OPENING_BYTES, begins_as_playlist, holds_playlist
from boxfleet_wire.catalogue.playlists.grouping import ASSUMED_RATE
from boxfleet_wire.catalogue.playlists.model import MOST_SEGMENTS
from boxfleet_wire.catalogue.playlists.packages import Package, Warn, follow, no_warnings, resolve
from boxfleet_wire.catalogue.playlists.roles import may_be_playlist, plays, role_alone
from boxfleet_wire.catalogue.titles import Title
from boxfleet_wire.http.media import Unavailable
from boxfleet_wire.util.logs import Log
from boxfleet_wire.util.tasks import each_of
from origin_server.duration import of_opening, or_assumed
from origin_server.mp4 import mp4_duration
from origin_server.upstream.files import UpstreamFiles
from origin_server.upstream.naming import is_servable
from origin_server.upstream.records import FileRecord, Records

_MOST_PLAYLISTS: Final = 1000  # in one title
_LARGEST_GUESS: Final = 2**38
_MOST_READS: Final = 10_000  # for the length of one file
_HORIZON_BYTES: Final = 512 * limits.KIB  # of a fragmented MP4, from which its length is estimated

log = Log("origin")


@lru_cache(64)
def _read(content: bytes, path: str) -> tuple[Playlist | None, str | None]:
    """The playlist, if it is one, and why it is refused, if so."""
    if not holds_playlist(content, path):
        return None, None
    playlist = read_playlist(content, path)
    return playlist, playlist.refusal if playlist else None


async def _playlist_in(record: FileRecord | None) -> Playlist | None:
    """A live one names nothing that the fleet knows of. Raises Unavailable for one that is refused."""
    if record is None or record.content is None:
        return None
    if record.file.is_live:
        return Playlist()
    playlist, refusal = await asyncio.to_thread(_read, record.content, record.file.path)
    if refusal is not None:
        raise _refused(record.file.path, refusal)
    return playlist


def _refused(path: str, cause: str) -> Unavailable:
    log.warning("a playlist is refused", path=path, cause=cause)
    return Unavailable(502, f"{path!r} is refused: {cause}")


class _AnyPath:
    """Without a listing, whatever a playlist names is taken to be there."""

    def __contains__(self, path: object) -> bool:
        return isinstance(path, str) and is_servable(path)


def _resolved(playlist: Playlist, path: str) -> Playlist:
    return resolve(playlist, path, _AnyPath(), no_warnings, absolute=False)


def _in_ranges(package: Package) -> set[str]:
    """The files whose segments are ranges of them. Only a whole segment's size can be left for later."""
    tracks = (track for track in package.tracks if track.kind != "extra")
    entries = (each for track in tracks for each in track.entries + track.inits)
    return {each.url for each in entries if each.url and (each.start or each.stop)}


def _guesses(package: Package) -> dict[str, int]:
    return {
        entry.url: max(1, min(round((track.rate or ASSUMED_RATE) * entry.duration), _LARGEST_GUESS))
        for track in package.tracks
        for entry in (track.entries if track.kind != "extra" else ())
    }


class Discovery:
    def __init__(self, files: UpstreamFiles, records: Records) -> None:
        self._files, self._records = files, records
        # These threads wait for the spool, so they cannot come from the default pool that it uses.
        self._threads = ThreadPoolExecutor(limits.UPSTREAM_PROBES)

    async def learn(self, front: str) -> Title:
        """Ask the upstream what is needed to make the title that begins at this path."""
        record = await self._files.look(front, is_playlist(front))
        if record.content is None and await self._seems_a_playlist(record):
            record = await self._files.look(front, True)
        if await _playlist_in(record) is None:
            return await self._single(record.file)
        asked = {front}
        while True:
            _, package = await self._package(front)
            named = {each.url for playlist in package.playlists.values() for each in playlist.variants}
            if not (more := named - asked) or len(asked := asked | named) > _MOST_PLAYLISTS:
                break
            await self.look_at(more, are_documents=True)
        await self.look_at(_in_ranges(package), are_documents=False)
        return await self.assemble(
            front, lambda path, cause: log.warning("trouble upstream", path=path, cause=cause)
        )

    async def _seems_a_playlist(self, record: FileRecord) -> bool:
        """One that is made anew for each request cannot be read in pieces, so its type must do if it can."""
        file, by_type = record.file, record.facts.has_playlist_type
        if file.size > limits.DOCUMENT_BYTES:
            return False
        if by_type == may_be_playlist(file.path):
            return by_type
        return begins_as_playlist(await self._bytes(file, 0, OPENING_BYTES))

    async def look_at(self, paths: Iterable[str], are_documents: bool, since: float | None = None) -> None:
        """One that is missing is no obstacle; an upstream that does not answer is."""

        async def look(path: str) -> None:
            try:
                await self._files.look(path, are_documents, since)
            except Unavailable as trouble:
                if trouble.status != 404:
                    raise

        await each_of(paths, look)

    async def _package(self, front: str) -> tuple[dict[str, Playlist], Package]:
        """From the playlists that have been fetched."""
        playlists, resolved, waiting, segments = {}, {}, [front], 0
        for path in waiting:
            if path not in playlists and (playlist := await _playlist_in(self._records.file(path))):
                segments += sum(len(track.entries) for track in playlist.tracks)
                if segments > MOST_SEGMENTS:
                    raise _refused(front, f"its playlists name more than {MOST_SEGMENTS:,} segments")
                playlists[path], resolved[path] = playlist, await asyncio.to_thread(_resolved, playlist, path)
                waiting += [variant.url for variant in resolved[path].variants]
        if not playlists:
            raise Unavailable(404, f"the upstream no longer has {front!r}")
        return playlists, follow(front, resolved)

    async def assemble(self, front: str, warn: Warn = no_warnings) -> Title:
        """A package, from what is known. A file that has not been looked at gets a guess for its size."""
        playlists, package = await self._package(front)
        guesses = _guesses(package).keys() - _in_ranges(package)
        named, files, taken = dict.fromkeys(path for path, _ in package.named()), [], set()
        for path in named:
            record, owner = self._records.file(path), self._records.owner(path)
            files.append(record.file if record and path not in guesses else File.unmeasured(path))
            # A title that begins inside this one was asked for first, but is only a part of it.
            if owner is not None and owner[0] not in named and path != front:
                taken.add(path)
        titles = await asyncio.to_thread(group, files, playlists, lambda file: None, warn, taken)
        return replace(max(titles, key=lambda title: title.front_path == front), path=front)

    async def _single(self, file: File) -> Title:
        file = replace(file, role=role_alone(file.path, file.size))
        if not file.size and file.role != "extra":
            raise Unavailable(404, "the upstream's file is empty")
        if file.role != "media" or not plays(file.path):
            return Title(file.path, (file,))
        return Title(file.path, (file,), or_assumed(await self._duration(file), file.size))

    async def _duration(self, file: File) -> float:
        """It reads only what a player reads first, and that stays in the spool for it."""
        if posixpath.splitext(file.path)[1].lower() in (".mkv", ".webm"):
            return await asyncio.to_thread(of_opening, await self._bytes(file, 0, file.piece_size))
        loop, reads = asyncio.get_running_loop(), iter(range(_MOST_READS))

        def read(at: int, length: int) -> bytes:
            if next(reads, None) is None:
                return b""
            return asyncio.run_coroutine_threadsafe(self._bytes(file, at, length), loop).result()

        return await loop.run_in_executor(self._threads, mp4_duration, read, file.size, _HORIZON_BYTES)

    async def _bytes(self, file: File, at: int, length: int) -> bytes:
        stop = min(file.size, at + length)
        return b"".join([block async for block in self._files.read(file, at, stop)]) if at < stop else b""
