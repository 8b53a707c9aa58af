"""libCacheSim's oracleGeneral: little-endian records of time, id, size and the id's next access."""

import json
from collections.abc import Iterator

import numpy as np

from boxfleet.arrays import Bools, Column
from boxfleet.traces.skips import SkipLog

_RECORD = np.dtype([("time", "<u4"), ("id", "<u8"), ("size", "<u4"), ("next", "<i8")])
_NEVER = np.iinfo(np.int64).max


def _plausible(records: Column) -> Bools:
    """The format has no magic number, but a next access is a row number or a mark for never."""
    following = records["next"]
    fits: Bools = ((following >= -2) & (following < 1 << 40)) | (following == _NEVER)
    return fits & ((records["id"] > 0) | (records["size"] > 0))


def looks_like_oracle(head: bytes) -> bool:
    records = np.frombuffer(head, _RECORD, min(len(head) // _RECORD.itemsize, 1000))
    if not len(records) or _plausible(records).mean() < 0.9:
        return False
    # UTF-32 text is mostly zeros too.
    text = head[: records.nbytes].decode(json.detect_encoding(head[:4]), "replace")
    return "\0" in text or "\ufffd" in text


def oracle_records(blocks: Iterator[bytes], skips: SkipLog) -> Iterator[Column]:
    rest, number = b"", 1
    for block in blocks:
        block = rest + block
        records = np.frombuffer(block, _RECORD, len(block) // _RECORD.itemsize)
        rest = block[records.nbytes :]
        good = _plausible(records)
        for row in np.flatnonzero(~good).tolist():
            skips.broken("not an oracleGeneral record", number + row, "")
        yield records[good]
        number += len(records)
    if rest:
        skips.broken("the last record is cut short", number, "")
