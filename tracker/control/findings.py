"""Copies that a box has reported, set against the catalogue and then handed to the core."""

from collections.abc import Callable, Iterable, Mapping

from msgspec.structs import replace

from boxfleet_wire import limits
from boxfleet_wire.catalogue.chunking import Chunking
from boxfleet_wire.catalogue.chunks import Chunk
from boxfleet_wire.catalogue.titles import Title
from boxfleet_wire.protocol import messages
from boxfleet_wire.protocol.inventory import Held, path_check
from tracker.control.dispatcher import Dispatcher
from tracker.control.records import BoxRecord, ChunkRecord
from tracker.control.titles import TitleIndex
from tracker.core import Core

ChunksOf = Callable[[str], Mapping[bytes, Chunk]]  # by id, all those of the title at a path


class Findings:
    def __init__(self, box: BoxRecord, titles: TitleIndex) -> None:
        self._box, self._titles = box, titles
        self._whole: dict[int, bool] = {}  # by part
        self._outdated: list[int] = []
        self._uncut: dict[bytes, list[int]] = {}  # by package: the parts that it is to be cut into

    def add_copy(self, held: Held, record: ChunkRecord | None) -> None:
        """It is evicted unless it has a record, and is cut into as many stripes as that."""
        if record is None or not held.stripe < held.stripes == len(record.parts):
            self._box.send(messages.EvictOrder(held.chunk, held.stripe))
            return
        self._whole[part := record.parts[held.stripe]] = held.whole
        is_resized = held.stripes == 1 and held.size != record.size
        if is_resized or (held.path_check, held.share) != (path_check(record.path), record.share):
            self._outdated.append(part)

    def add_shelved(self, held: Held, title: Title | None, path: str, chunks_of: ChunksOf) -> None:
        """A copy from the shelf that was found by the file at `path`, of this title if there still is one."""
        titles, record = self._titles, self._titles.current(held.chunk)
        if record is not None or title is None:
            self.add_copy(held, record)
        elif (grown := self._chunk_that_grows(held, title, path)) and grown.id != held.chunk:
            # Its files were measured before it was stored: by release 0.2, or as a whole ladder.
            may_be_ladder = held.share == 1 and grown.number == 0
            records = self._ladder(held, title) if may_be_ladder else [self._record(held, title, grown)]
            self.add_package(held.chunk, records)
        elif chunk := grown or chunks_of(title.path).get(held.chunk):
            self.add_copy(held, self._record(held, title, chunk))
        elif held.stripes == held.share == 1 and held.chunk in Chunking(title, by_rendition=False).by_id():
            self.add_package(held.chunk, titles.records_of(title))  # from policies that do not cut ladders
        else:
            self.add_copy(held, None)

    def _chunk_that_grows(self, held: Held, title: Title, path: str) -> Chunk | None:
        """The one that has the copy's first file, if that is the file at `path`."""
        found = self._titles.catalogue.find(path) if held.path_check == path_check(path) else None
        if found is None or found.title is not title or held.stripes != 1:
            return None
        chunk = self._titles.chunking(title).chunk_at(found.place, 0)
        return chunk if chunk is not None and chunk.grows else None

    def _record(self, held: Held, title: Title, chunk: Chunk) -> ChunkRecord:
        """The box's estimate of a chunk that grows rests on a measured segment, which ours may not."""
        if chunk.grows:
            chunk = replace(chunk, estimate=max(1, min(held.size, limits.LARGEST_ESTIMATE)), share=held.share)
        return self._titles.record_of(title, chunk)

    def _ladder(self, held: Held, title: Title) -> list[ChunkRecord]:
        """All its chunks. If the copy is larger than the playlists say that they are, so is each of them."""
        chunks = self._titles.chunking(title).chunks
        scale = max(1.0, min(held.size, limits.LARGEST_ESTIMATE) / sum(chunk.size for chunk in chunks))
        return [
            self._titles.record_of(title, replace(each, estimate=int(each.estimate * scale)))
            for each in chunks
        ]

    def add_package(self, package: bytes, records: Iterable[ChunkRecord]) -> None:
        """The box has these chunks in one file, which it can cut them from without the origin."""
        self._uncut[package] = [record.parts[0] for record in records if len(record.parts) == 1]
        self._whole |= dict.fromkeys(self._uncut[package], True)

    def hand_over(self, core: Core, dispatcher: Dispatcher, now: float) -> None:
        """Tell the core, and bring the copies that it keeps up to date."""
        box, partial = self._box, {part for part, whole in self._whole.items() if not whole}
        dispatcher.carry_out(core.find_copies(box.index, self._whole, partial, now), now)
        dispatcher.make_room(box)
        kept = core.holdings(box.index)
        for part in self._outdated:
            if part in kept:
                dispatcher.describe_anew(box, part)
        for package, parts in self._uncut.items():
            for part in parts:
                if part in kept:
                    dispatcher.describe_anew(box, part, package)
            box.send(messages.EvictOrder(package, 0))
