"""What a tracker saves for the next one: all that the boxes cannot tell it, such as popularity."""

from typing import Any, Final

import msgpack
import msgspec

from boxfleet_wire.util.logs import Log
from tracker.control.preheats import PreheatRecord

VERSION: Final = 1

log = Log("tracker")


class Snapshot(msgspec.Struct):
    placement: str
    boxes: list[str]  # that were up
    drained: list[str]
    learnt: list[tuple[bytes, Any]]  # by title id
    serial: int  # of the last lease, in case the clock is set back
    version: int = VERSION
    preheats: list[PreheatRecord] = []


class OtherVersion(ValueError):
    pass


def encode_snapshot(snapshot: Snapshot) -> bytes:
    stored = msgspec.structs.asdict(snapshot)
    try:
        return bytes(msgpack.packb(stored))
    except (TypeError, ValueError, OverflowError) as error:
        log.warning("what the placement has learnt cannot be saved", cause=str(error))
        return bytes(msgpack.packb(stored | {"learnt": []}))


def decode_snapshot(data: bytes) -> Snapshot:
    """Raises ValueError."""
    try:
        stored = msgpack.unpackb(data, strict_map_key=False)
        if stored["version"] != VERSION:
            raise OtherVersion(f"has format version {stored['version']}; this boxfleet reads {VERSION}")
        return msgspec.convert(stored, Snapshot)
    except (KeyError, TypeError, msgpack.UnpackException, msgspec.ValidationError):
        raise ValueError("it is damaged") from None
