"""What a result says when its policies know no chunks or rates, and so get whole titles and slots."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from boxfleet.units import show_bytes, show_rate
from tracker.core.storage_model import slots_in

if TYPE_CHECKING:
    from boxfleet.workload.prepare import Prepared

_BY_STRIPES = "With --segments"
_BY_POLICIES = "These policies know no chunks or rates, so"
NOTHING_FITS = "No whole title fits on a box, so the origin sends everything"


def whole_title_notes(prepared: "Prepared") -> list[str]:
    """The notes for such policies. There are none unless the scenario has ladders or uplinks."""
    scenario, ladders, effects = prepared.scenario, prepared.ladders, []
    if ladders.is_segmented:
        effects.append("titles are stored whole")
    uplinks = [box.uplink for box in prepared.boxes if box.uplink]
    rates = ladders.top_rates.tolist()
    some_too_fast = bool(uplinks) and not slots_in(min(uplinks), [max(rates)])
    if uplinks:
        size = "the highest bit rate that it can send" if some_too_fast else show_rate(max(rates))
        effects.append(f"each uplink is cut into slots of {size}")
    if not effects:
        return []
    notes = [f"{_BY_STRIPES if scenario.segments > 1 else _BY_POLICIES} {' and '.join(effects)}."]
    if some_too_fast:
        # A box that has slots in place of an uplink can send any title.
        most = max(uplinks) if len(uplinks) == len(prepared.boxes) else None
        unsent = sum(not slots_in(most, [rate]) for rate in rates) if most else 0
        notes.append(
            f"A box stores no title faster than its uplink. Titles that no box can send: {unsent:,}."
        )
    rooms, smallest = [box.storage_bytes or 0 for box in set(prepared.boxes)], prepared.sizes.min()
    if all(rooms) and smallest / scenario.segments > max(rooms):
        notes.append(
            f"{NOTHING_FITS}: the smallest has {show_bytes(smallest)}, and a box {show_bytes(max(rooms))}."
        )
    return notes


def got_whole_titles(notes: Sequence[str]) -> bool:
    """Whether a result with these notes is of such policies."""
    return any(note.startswith((_BY_STRIPES, _BY_POLICIES)) for note in notes)
