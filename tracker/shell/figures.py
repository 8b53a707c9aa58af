"""The tracker's Prometheus metrics. No label names a box or a title, so their number is fixed."""

from boxfleet_wire import outcomes
from boxfleet_wire.health import Figure
from tracker.shell.office import Office


def figures(office: Office) -> list[Figure]:
    fleet, core, counted = office.fleet, office.fleet.core, office.fleet.statistics
    up = [box for box in fleet.boxes if box.up]
    draining = sum(box.leaving or box.id in office.boxes.drained for box in up)
    states = {"up": len(up) - draining, "draining": draining, "down": len(fleet.boxes) - len(up)}
    accepted = dict(zip(outcomes.NAMES, counted.outcomes[: outcomes.NO_COPY], strict=False))
    causes = dict(list(zip(outcomes.NAMES, counted.outcomes, strict=True))[outcomes.NO_COPY :])
    fills = {"origin": counted.origin_fill_bytes, "box": counted.box_fill_bytes}
    return [
        Figure("tracker_boxes", "Boxes that have joined", states, "state"),
        Figure("tracker_titles", "Titles in the catalogue", len(fleet.shelf.catalogue)),
        Figure("tracker_slots", "Slots of the boxes that are up", sum(box.slots for box in up)),
        Figure("tracker_slots_used", "Slots in use", len(fleet.tickets) / core.parts),
        Figure("tracker_fills", "Copies being filled", sum(len(box.filling) for box in up)),
        Figure("tracker_origin_up", "1 while the origin answers", office.boxes.origin_up),
        Figure(
            "tracker_requests_total", "Requests", accepted | {"rejected": sum(causes.values())}, "outcome"
        ),
        Figure("tracker_rejections_total", "Requests sent to the origin", causes, "cause"),
        Figure("tracker_refusals_total", "Requests past a limit, or unsigned", counted.refusals, "cause"),
        Figure("tracker_interrupted_total", "Streams later sent to the origin", counted.interrupted),
        Figure("tracker_moves_total", "Hand-overs between boxes", counted.moves),
        Figure("tracker_resumes_total", "Paused viewings given a slot again", counted.resumes),
        Figure("tracker_policy_errors_total", "Exceptions and invalid decisions", core.policy_errors),
        Figure("tracker_viewer_bytes_total", "Estimate of what viewers asked for", counted.viewer_bytes),
        Figure(
            "tracker_origin_stream_bytes_total",
            "Of that estimate, the bytes left to the origin",
            counted.origin_stream_bytes,
        ),
        Figure("tracker_fill_bytes_total", "Bytes that boxes fetched for fills", fills, "source"),
    ]
