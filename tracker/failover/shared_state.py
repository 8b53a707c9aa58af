"""The active tracker's snapshot in etcd: compressed, and cut into slices that fit in a value.

Slices go to one of two sides in turn, and the head then names that side, so a save that is cut short
leaves the last one whole. Every write is made on the condition that its tracker is still the leader.
"""

import asyncio
import zlib
from typing import Final

import msgspec

from boxfleet_wire import limits
from boxfleet_wire.util.logs import Log
from tracker.failover.election import LEADER
from tracker.failover.etcd import Etcd, EtcdError
from tracker.plane.snapshot import Snapshot, decode_snapshot, encode_snapshot
from tracker.plane.term import Term

_HEAD: Final = "state"

log = Log("tracker")


class _Head(msgspec.Struct):
    side: int = 0
    slices: int = 0
    mark: int = 0  # a revision, up to which etcd's history is dropped next
    bytes_since_mark: int = 0


def _slice(side: int, number: int) -> str:
    return f"{_HEAD}/{side}/{number:06}"


class SharedState:
    def __init__(self, etcd: Etcd) -> None:
        self._etcd = etcd

    async def _head(self) -> _Head:
        return (await self._etcd.get(_HEAD)).read(_Head)

    async def load(self) -> Snapshot | None:
        """Raises EtcdError."""
        head = await self._head()
        if not head.slices:
            return None
        slices = [
            (await self._etcd.get(_slice(head.side, each), is_large=True)).value
            for each in range(head.slices)
        ]
        try:
            return await asyncio.to_thread(lambda: decode_snapshot(zlib.decompress(b"".join(slices))))
        except (zlib.error, ValueError) as error:
            log.warning("the snapshot in etcd cannot be read; going on without it", cause=str(error))
            return None

    async def save(self, snapshot: Snapshot, term: Term) -> int:
        """Gives its size. Raises EtcdError."""
        data = await asyncio.to_thread(lambda: zlib.compress(encode_snapshot(snapshot), 1))
        old, size = await self._head(), limits.ETCD_VALUE_BYTES
        starts = range(0, len(data), size)
        head = _Head(1 - old.side, len(starts), old.mark, old.bytes_since_mark + len(data) + limits.KIB)
        for number, start in enumerate(starts):
            revision = await self._put(term, _slice(head.side, number), data[start : start + size])
        is_due = head.bytes_since_mark > limits.ETCD_HISTORY_BYTES
        if is_due:
            head.mark, head.bytes_since_mark = revision, 0
        old_side = f"{_HEAD}/{old.side}/", f"{_HEAD}/{old.side}0"  # "0" follows "/"
        await self._put(term, _HEAD, msgspec.json.encode(head), old_side)
        if is_due and old.mark:
            await self._etcd.compact(old.mark)
        return len(data)

    async def _put(self, term: Term, name: str, value: bytes, delete: tuple[str, ...] = ()) -> int:
        revision = await self._etcd.put_if({LEADER: term.revision}, {name: (value, 0)}, delete)
        if not revision:
            raise EtcdError("this tracker's term is over")
        return revision
