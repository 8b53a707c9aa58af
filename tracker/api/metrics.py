"""The tracker's Prometheus metrics. No label names a box or a title, so they stay few."""

from collections import Counter
from collections.abc import Callable, Iterator

from boxfleet_wire import outcomes
from boxfleet_wire.http.health import Metric
from boxfleet_wire.protocol.box_health import CAUSES
from tracker.control.statistics import Traffic
from tracker.plane.control_plane import ControlPlane


def metrics(control: ControlPlane, title_count: int) -> list[Metric]:
    boxes, core, counted = control.roster.by_index, control.core, control.statistics
    up = [box for box in boxes if box.up]
    draining = sum(map(control.fitness.is_draining, up))
    states = {"up": len(up) - draining, "draining": draining, "down": len(boxes) - len(up)}
    healths = dict.fromkeys(map(str, CAUSES), 0) | Counter[str](box.condition.health for box in up)
    accepted = dict(zip(outcomes.NAMES, counted.outcomes[: outcomes.NO_COPY], strict=False))
    causes = dict(list(zip(outcomes.NAMES, counted.outcomes, strict=True))[outcomes.NO_COPY :])
    fills = {"origin": counted.origin_fill_bytes, "box": counted.box_fill_bytes}
    crossing = {"viewer": counted.crossing_stream_bytes, "box": counted.crossing_fill_bytes}
    return [
        Metric("tracker_active", "1 on the active tracker, 0 on a standby", control.is_active()),
        Metric("tracker_term", "The last term that it knows of; 0 without etcd", control.standing.term),
        Metric("tracker_etcd_failing", "1 while etcd does not answer", bool(control.standing.etcd_trouble)),
        Metric("tracker_boxes", "Boxes that have joined", states, "state"),
        Metric("tracker_titles", "Titles in the catalogue", title_count),
        Metric(
            "tracker_failing_titles", "Titles that the origin fails to deliver", len(control.failing.by_title)
        ),
        Metric("tracker_slots", "Slots of the boxes that are up", sum(map(control.slots_of, up))),
        Metric("tracker_slots_used", "Slots in use", len(control.tickets.by_id) / core.stripes),
        Metric(
            "tracker_uplink_bytes",
            "Bytes a second, of the boxes with --uplink",
            sum(control.fitness.stated_rate(box) for box in up if box.capacity.uplink),
        ),
        Metric(
            "tracker_measured_uplink_bytes",
            "Bytes a second that the boxes can send at present",
            sum(map(control.fitness.measured_rate, up)),
        ),
        Metric(
            "tracker_sent_rate_bytes",
            "Bytes a second that have lately reached the boxes' viewers",
            sum(box.condition.sent_rate for box in up),
        ),
        Metric("tracker_box_health", "Boxes that are up", healths, "health"),
        Metric("tracker_viewings_total", "Viewings begun", counted.viewings),
        Metric("tracker_fills", "Copies being filled", sum(len(box.filling) for box in up)),
        Metric("tracker_origin_up", "1 while the origin answers", control.reports.origin_up),
        Metric(
            "tracker_requests_total", "Requests", accepted | {"rejected": sum(causes.values())}, "outcome"
        ),
        Metric("tracker_rejections_total", "Requests sent to the origin", causes, "cause"),
        Metric(
            "tracker_refusals_total", "Requests past a limit, or unsigned", control.access.refusals, "cause"
        ),
        Metric("tracker_interrupted_total", "Streams later sent to the origin", counted.interrupted),
        Metric("tracker_moves_total", "Hand-overs between boxes", counted.moves),
        Metric("tracker_resumes_total", "Paused viewings given a slot again", counted.resumes),
        Metric("tracker_policy_errors_total", "Exceptions and invalid decisions", core.mistakes.count),
        Metric("tracker_policy_counters_total", "The policies' own counters", core.counters, "name"),
        Metric("tracker_waiting", "Requests that the admission is holding", len(core.waiters)),
        Metric("tracker_waits_total", "Requests that it has held", counted.waits),
        Metric("tracker_wait_seconds_total", "The time that those waited", counted.waited_s),
        Metric(
            "tracker_experiment", "1 while the policies are an experiment's", bool(control.settings.set_aside)
        ),
        Metric("tracker_viewer_bytes_total", "Estimate of what viewers asked for", counted.viewer_bytes),
        Metric(
            "tracker_origin_stream_bytes_total",
            "Of that estimate, the bytes left to the origin",
            counted.origin_stream_bytes,
        ),
        Metric("tracker_fill_bytes_total", "Bytes that boxes fetched for fills", fills, "source"),
        Metric("tracker_crossing_bytes_total", "Bytes that boxes sent into other zones", crossing, "to"),
        Metric("tracker_crossing_cost", "Of a byte that crosses, in origin bytes", core.zones.crossing_cost),
        Metric(
            "tracker_cost_bytes_total",
            "Estimate of the origin's bytes, plus the crossing bytes at their cost",
            counted.cost_bytes(core.zones.crossing_cost),
        ),
        *(_by_zone(control) if core.zones else ()),
    ]


def _by_zone(control: ControlPlane) -> Iterator[Metric]:
    """The empty label is for all that is in no zone."""
    zones, price = control.statistics.by_zone, control.core.zones.crossing_cost
    up = Counter(box.capacity.zone for box in control.roster.by_index if box.up)
    yield Metric("tracker_zone_boxes", "Boxes that are up", {name: up[name] for name in zones}, "zone")
    sizes: dict[str, tuple[str, Callable[[Traffic], float]]] = {
        "viewer": ("Estimate of what its viewers asked for", lambda zone: zone.viewer_bytes),
        "origin": ("Estimate of what the origin sent there", lambda zone: zone.origin_bytes),
        "crossing": ("Bytes that boxes outside it sent there", lambda zone: zone.crossing_bytes),
        "cost": (
            "Its origin bytes, plus its crossing bytes at their cost",
            lambda zone: zone.cost_bytes(price),
        ),
    }
    for kind, (meaning, size_of) in sizes.items():
        by_name = {name: size_of(zone) for name, zone in zones.items()}
        yield Metric(f"tracker_zone_{kind}_bytes_total", meaning, by_name, "zone")
