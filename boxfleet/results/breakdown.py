"""Origin load by rendition and by position in the title, as the rows of a result."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from boxfleet.ladders import Ladders
from boxfleet.units import show_rate
from client.load.tally import POSITIONS, Tally

Entry = dict[str, Any]


def rendition_labels(ladders: Ladders) -> list[Entry]:
    """For each kind of rendition, its mean rate over the titles. None if all titles are single files."""
    if not ladders.is_segmented:
        return []
    rates = np.bincount(ladders.kinds, ladders.rates) / np.bincount(ladders.kinds)
    return [
        {"rate_bit_s": round(8 * rate), "audio": kind >= len(ladders.fullest.video)}
        for kind, rate in enumerate(rates.tolist())
    ]


def by_rendition(tally: Tally, labels: Sequence[Entry]) -> list[Entry]:
    return _entries(labels, tally.watched.renditions, tally.from_origin.renditions)


def by_position(tally: Tally) -> list[Entry]:
    labels = [{"from": step / POSITIONS, "to": (step + 1) / POSITIONS} for step in range(POSITIONS)]
    return _entries(labels, tally.watched.positions, tally.from_origin.positions)


def _entries(labels: Sequence[Entry], watched: Mapping[int, int], sent: Mapping[int, int]) -> list[Entry]:
    return [
        label
        | {
            "watched_bytes": watched.get(key, 0),
            "origin_bytes": sent.get(key, 0),
            "origin_load": sent.get(key, 0) / watched[key] if watched.get(key) else None,
        }
        for key, label in enumerate(labels if watched else ())
    ]


def entry_name(entry: Entry) -> str:
    if "rate_bit_s" in entry:
        return ("audio, " if entry["audio"] else "") + show_rate(entry["rate_bit_s"] / 8)
    return f"{entry['from']:.0%} to {entry['to']:.0%}"
