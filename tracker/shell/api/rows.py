"""The desk's records as the API shows them. No lease, secret or viewer's address is ever among them."""

from collections.abc import Sequence
from itertools import islice
from typing import Any, Literal
from urllib.parse import quote

from boxfleet_wire import outcomes
from boxfleet_wire.lease import MOVABLE, OWNED
from boxfleet_wire.media import content_type
from tracker.desk import statistics
from tracker.desk.records import Box, Entry, Ticket
from tracker.shell.api import shapes
from tracker.shell.office import Office


def _counts(counted: Sequence[int]) -> dict[str, Any]:
    named = list(zip(outcomes.NAMES, counted, strict=True))
    rejections = dict(named[outcomes.NO_COPY :])
    totals = {"requests": sum(counted), "rejected": sum(rejections.values()), "rejections": rejections}
    return dict(named[: outcomes.NO_COPY]) | totals


class Rows:
    def __init__(self, office: Office, started_at: float) -> None:
        self._office, self._desk, self._started_at = office, office.fleet, started_at

    def state_of(self, box: Box) -> shapes.State:
        if not box.up:
            return "down"
        return "draining" if box.leaving or box.id in self._office.boxes.drained else "up"

    def parts_of(self, entry: Entry) -> range:
        parts = self._desk.core.parts
        return range(entry.index * parts, (entry.index + 1) * parts)

    def unix_time(self, at: float) -> float:
        return round(self._started_at + at, 3)

    def fleet(self) -> shapes.Fleet:
        desk, settings, counted = self._desk, self._office.settings, self._desk.statistics
        states = [self.state_of(box) for box in desk.boxes]
        requests = sum(counted.outcomes)
        return shapes.Fleet(
            placement=settings.placement,
            admission=settings.admission,
            segments=desk.core.parts,
            slot_rate=desk.shelf.slot_rate,
            signed_urls=settings.viewer_secret is not None,
            player_url=settings.player_url,
            uptime_s=round(self._office.now(), 3),
            settled=self._office.boxes.settled,
            origin_up=self._office.boxes.origin_up,
            titles=len(desk.shelf.catalogue),
            boxes_up=self._office.boxes.boxes_up,
            boxes_draining=states.count("draining"),
            boxes_down=states.count("down"),
            slots=sum(box.slots for box in desk.boxes if box.up),
            slots_used=len(desk.tickets) / desk.core.parts,
            interrupted=counted.interrupted,
            moves=counted.moves,
            policy_errors=desk.core.policy_errors,
            loss=counted.losses / requests if requests else None,
            origin_load_estimate=counted.origin_bytes / counted.viewer_bytes
            if counted.viewer_bytes
            else None,
            bytes=shapes.Bytes(
                round(counted.viewer_bytes),
                round(counted.origin_stream_bytes),
                counted.origin_fill_bytes,
                counted.box_fill_bytes,
            ),
            **_counts(counted.outcomes),
        )

    def box(self, box: Box) -> shapes.Box:
        core, entries = self._desk.core, self._desk.shelf.entries
        holdings = core.holdings(box.index)
        first = (entries[part // core.parts].title.path for part in islice(holdings, shapes.NAMES_IN_A_ROW))
        return shapes.Box(
            id=box.id,
            name=box.name,
            url=box.url,
            state=self.state_of(box),
            slots=box.slots,
            slots_used=len(core.streams_on(box.index)) / core.parts,
            storage_titles=box.storage_titles,
            storage_bytes=box.storage_bytes,
            copies=len(holdings),
            fills=len(box.filling),
            titles=list(dict.fromkeys(first)),
        )

    def title(self, path: str) -> shapes.Title:
        desk = self._desk
        title, entry = desk.shelf.catalogue.by_path[path], desk.shelf.by_path[path]
        holders = [desk.core.holders(part) for part in self.parts_of(entry)]
        first = dict.fromkeys(index for each in holders for index in islice(each, shapes.NAMES_IN_A_ROW))
        return shapes.Title(
            path=path,
            id=title.id.hex(),
            watch=f"watch/{quote(title.front_path)}",
            content_type=content_type(title.front_path),
            size=title.size,
            duration_s=title.duration,
            demand=round(desk.statistics.demand_of(entry), 3),
            copies=min(map(len, holders)),
            holders=[desk.boxes[index].name for index in islice(first, shapes.NAMES_IN_A_ROW)],
            **_counts(entry.outcomes),
        )

    def stream(self, ticket: Ticket) -> shapes.Stream:
        kind: Literal["player", "viewer", "fill"] = "viewer" if ticket.flags & OWNED else "player"
        return shapes.Stream(
            ticket.entry.title.path,
            ticket.part,
            self._desk.boxes[ticket.stream.box].name,
            "fill" if ticket.feeds_a_fill else kind,
            bool(ticket.flags & MOVABLE),
        )

    def move(self, move: statistics.MoveRecord) -> shapes.Move:
        return shapes.Move(self.unix_time(move.at), move.path, move.source, move.target)

    def sample(self, sample: statistics.Sample) -> shapes.Sample:
        return shapes.Sample(
            self.unix_time(sample.at),
            sample.requests,
            sample.losses,
            round(sample.viewer_bytes),
            round(sample.origin_bytes),
            sample.streams / self._desk.core.parts,
        )
