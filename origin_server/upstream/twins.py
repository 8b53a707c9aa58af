"""Telling a changed file from the same file on another server, where it has another ETag and date."""

import hashlib
from functools import partial

from msgspec.structs import replace

from boxfleet_wire import limits
from boxfleet_wire.catalogue.files import File
from boxfleet_wire.util.tasks import SharedWork
from origin_server.upstream.answers import Interrupted, UpstreamAnswer
from origin_server.upstream.client import UpstreamClient
from origin_server.upstream.facts import Facts
from origin_server.upstream.records import FileRecord, Records


class Twins:
    """A file is the same if it has the same size, and every piece that has ever been handed out."""

    def __init__(self, client: UpstreamClient, records: Records) -> None:
        self._client, self._records = client, records
        self._comparisons = SharedWork[bool]()

    async def stop(self) -> None:
        await self._comparisons.stop()

    async def is_same(self, file: File, facts: Facts) -> bool:
        """Whether an answer with these facts is of this version. It may take a comparison, once."""
        if (record := self._records.current(file)) is None:
            return False
        if record.is_known_by(facts):
            return True
        if not (file.version and facts.has_validator and facts.size in (None, file.size)):
            return False
        return await self._comparisons.do((file.id, facts), partial(self._adopt, record, facts))

    async def _adopt(self, record: FileRecord, facts: Facts) -> bool:
        file = record.file
        unchecked = self._records.all_digests(file.version)
        if facts.size is None and len(unchecked) < file.pieces:
            return False  # only reading it to its end would show its size
        while unchecked:
            if not await self._compare_some(record, unchecked):
                return False
        if (current := self._records.current(file)) is not None:
            twins = (*current.twins, facts)[-limits.SERVERS :]
            self._records.set_file(file.path, replace(current, twins=twins))
        return current is not None

    async def _compare_some(self, record: FileRecord, unchecked: dict[int, bytes]) -> bool:
        """Check the first run of pieces at a server that is not known yet, and strike them off."""
        file, first = record.file, min(unchecked)
        stop = next(piece for piece in range(first, file.pieces + 1) if piece not in unchecked)
        headers = {} if record.facts.whole_only else record.range_of(first, stop)
        for _ in range(limits.SERVERS):
            async with self._client.request(
                "GET", self._records.references.target(file.path), headers
            ) as answer:
                self._client.require_success(answer, file.path)
                if not record.is_known_by(answer.facts):
                    pieces = range(first, stop) if answer.status == 206 else range(max(unchecked) + 1)
                    return await _matches(answer, file, pieces, unchecked)
        raise Interrupted("the upstream's servers disagree about a file")


async def _matches(answer: UpstreamAnswer, file: File, pieces: range, unchecked: dict[int, bytes]) -> bool:
    if answer.facts.size not in (None, file.size):
        return False
    for piece in pieces:
        data = await answer.read(length := file.piece_length(piece))
        if len(data) < length and answer.status == 206:
            if piece == pieces.start:
                raise EOFError
            return True  # some servers send only so much of a range
        if piece in unchecked and unchecked.pop(piece) != hashlib.sha256(data).digest():
            return False
    return pieces.stop < file.pieces or not await answer.read(1)
