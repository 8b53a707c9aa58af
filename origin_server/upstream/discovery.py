"""Making a title of what a path turns out to be, with no more than its playlists and a few questions."""

from collections import OrderedDict
from collections.abc import Awaitable, Callable, Iterable
from functools import partial
from typing import Final, NamedTuple

from boxfleet_wire import limits
from boxfleet_wire.catalogue.files import File
from boxfleet_wire.catalogue.listing import Listed
from boxfleet_wire.catalogue.playlists import Playlist, is_playlist, read_playlist
from boxfleet_wire.catalogue.playlists.formats import OPENING_BYTES, begins_as_playlist, holds_playlist
from boxfleet_wire.catalogue.playlists.grouping import title_of
from boxfleet_wire.catalogue.playlists.model import MOST_SEGMENTS
from boxfleet_wire.catalogue.playlists.packages import Package, follow, resolve
from boxfleet_wire.catalogue.playlists.resolving import AnyPath
from boxfleet_wire.catalogue.playlists.roles import may_be_playlist
from boxfleet_wire.catalogue.titles import Title
from boxfleet_wire.http.media import Unavailable
from boxfleet_wire.util.bounded_table import remember
from boxfleet_wire.util.logs import Log
from boxfleet_wire.util.tasks import each_of
from origin_server.upstream.files import UpstreamFiles
from origin_server.upstream.known_titles import KnownTitles
from origin_server.upstream.parsing import in_parsing_thread
from origin_server.upstream.records import FileRecord, Records
from origin_server.upstream.servable import are_servable
from origin_server.upstream.single_files import SingleFiles

_MOST_PLAYLISTS: Final = 1000  # in one title
_REFUSALS: Final = 1000  # that are remembered, since a playlist that is refused may take long to read

log = Log("origin")


class Discovered(NamedTuple):
    title: Title
    parts: frozenset[str] = frozenset()  # titles that were asked for earlier, but begin inside this one


def _warn(path: str, cause: str) -> None:
    log.warning("trouble upstream", path=path, cause=cause)


def _refused(path: str, cause: str) -> Unavailable:
    log.warning("a playlist is refused", path=path, cause=cause)
    return Unavailable(502, f"{path!r} is refused: {cause}")


def _in_ranges(package: Package) -> set[str]:
    """The files whose segments are ranges of them. Only a whole segment's size can be left for later."""
    paths = set[str]()
    for track in package.tracks:
        if track.kind != "extra":
            paths.update(track.urls[index] for index, span in track.ranges.items() if any(span))
            paths.update(init.url for init in track.inits if init.start or init.stop)
    return paths - {""}


class Discovery:
    def __init__(self, files: UpstreamFiles, records: Records, titles: KnownTitles) -> None:
        self._files, self._records, self._titles = files, records, titles
        self._single_files = SingleFiles(files)
        self._refusals: OrderedDict[bytes, str] = OrderedDict()  # by file id

    async def learn(self, front: str) -> Discovered:
        """Ask the upstream what is needed to make the title that begins at this path."""
        record = await self._files.look(front, is_playlist(front))
        if record.content is None and await self._seems_a_playlist(record):
            record = await self._files.look(front, True)
        package = await self._package(front, partial(self.look_at, are_documents=True))
        if package is None:
            return Discovered(await self._single_files.title_of(record.file))
        await self.look_at(_in_ranges(package), are_documents=False)
        return await self._assemble(package)

    async def recall(self, listed: Listed) -> Discovered:
        """A title whose details were not kept. The upstream may be down, so what is known does if it can."""
        if listed.details is not None and not listed.details.is_package:
            return Discovered(listed.details)
        package = await self._package(listed.path)
        return await (self.learn(listed.path) if package is None else self._assemble(package))

    async def _seems_a_playlist(self, record: FileRecord) -> bool:
        """One that is made anew for each request cannot be read in pieces, so its type must do if it can."""
        file, by_type = record.file, record.facts.has_playlist_type
        if file.size > limits.DOCUMENT_BYTES:
            return False
        if by_type == may_be_playlist(file.path):
            return by_type
        return begins_as_playlist(await self._files.read_some(file, 0, OPENING_BYTES))

    async def look_at(self, paths: Iterable[str], are_documents: bool, since: float | None = None) -> None:
        """One that is missing is no obstacle; an upstream that does not answer is."""

        async def look(path: str) -> None:
            try:
                await self._files.look(path, are_documents, since)
            except Unavailable as trouble:
                if trouble.status != 404:
                    raise

        if paths:
            await each_of(paths, look)

    async def _package(
        self, front: str, fetch: Callable[[list[str]], Awaitable[None]] | None = None
    ) -> Package | None:
        """None if the front is no playlist. Those that it leads to are fetched a level at a time."""
        playlists: dict[str, Playlist] = {}
        level, named, segments = [front], {front}, 0
        while level:
            offered = []
            for path in level:
                if playlist := await self._playlist_at(path):
                    playlists[path] = playlist
                    offered += [variant.url for variant in playlist.variants]
                    segments += sum(len(track.urls) for track in playlist.tracks)
                if segments > MOST_SEGMENTS:
                    raise _refused(front, f"its playlists name more than {MOST_SEGMENTS:,} segments")
            level = [path for path in dict.fromkeys(offered) if path not in named]
            named.update(level)
            if fetch is not None and len(named) <= _MOST_PLAYLISTS:
                await fetch(level)
        return follow(front, playlists) if playlists else None

    async def _playlist_at(self, path: str) -> Playlist | None:
        """A live one names nothing that the fleet knows of. Raises Unavailable for one that is refused."""
        record = self._records.file(path)
        if record is None or record.content is None or not holds_playlist(record.content, path):
            return None
        if record.file.is_live:
            return Playlist()
        if (refusal := self._refusals.get(record.file.id)) is None:
            playlist, refusal = await in_parsing_thread(_read, record.content, path)
            if refusal is None:
                return playlist
        raise _refused(path, remember(self._refusals, record.file.id, refusal, _REFUSALS))

    async def _assemble(self, package: Package) -> Discovered:
        """Only playlists and files in ranges are measured, so watching a title never changes its details."""
        front, owners = package.front, dict[str, str]()
        for paths, _ in package.named():
            owners |= await self._titles.other_owners(paths, front)
        records = filter(None, map(self._records.file, {*package.playlists, *_in_ranges(package)}))
        measured = {record.file.path: record.file for record in records}
        return await in_parsing_thread(_discovered, package, owners, measured)


def _read(content: bytes, path: str) -> tuple[Playlist | None, str | None]:
    """The playlist with paths in place of URLs, or else why it is refused, if it is."""
    playlist = read_playlist(content, path)
    if playlist is None:
        return None, None
    if refusal := playlist.refusal:
        return None, refusal
    if playlist.fault is not None:
        _warn(path, f"{playlist.fault}; its title is served whole")
    return resolve(playlist, path, AnyPath(are_servable), _warn), None


def _discovered(package: Package, owners: dict[str, str], measured: dict[str, File]) -> Discovered:
    """`owners` are the other titles that have some of its files, by those files' paths."""
    own = package.roles()
    parts = frozenset(title for title in owners.values() if title in own)
    borrowed = [path for path, title in owners.items() if title not in parts and path != package.front]
    for path in borrowed:
        del own[path]
    return Discovered(title_of(package.front, package, own, borrowed, measured), parts)
