"""The desks of a running tracker, put together, with the clock that they lack."""

import time

from boxfleet_wire import limits
from boxfleet_wire.catalogue import Catalogue
from boxfleet_wire.errors import InputError
from boxfleet_wire.logs import Log
from tracker.desk import BoxDesk, Fleet, PlayerDesk, ViewerDesk
from tracker.desk.door import Door
from tracker.shell.settings import TrackerSettings
from tracker.shell.state import Snapshot

_SERIALS_SINCE_SNAPSHOT = 10**9  # more than a tracker can use up between two snapshots

log = Log("tracker")


class Office:
    def __init__(self, settings: TrackerSettings, catalogue: Catalogue, snapshot: Snapshot | None) -> None:
        self.settings = settings
        core = settings.make_core(catalogue)
        if core.parts > limits.PARTS:
            raise InputError(f"a live fleet can have at most {limits.PARTS} --segments, not {core.parts}")
        self.fleet = fleet = Fleet(
            core,
            settings.origin,
            max(time.time_ns(), snapshot.serial + _SERIALS_SINCE_SNAPSHOT if snapshot else 0),
            slot_rate=settings.slot_rate,
            play_s=settings.play_s,
            log=log.info,
        )
        fleet.stock(catalogue, 0.0)
        self._door = Door(
            fleet.statistics,
            rate=settings.viewer_rate,
            viewings=settings.viewer_streams,
            secret=settings.viewer_secret,
        )
        self.viewers = ViewerDesk(fleet, self._door)
        self.players = PlayerDesk(fleet, self._door)
        self.boxes = BoxDesk(fleet, self.viewers, 0.0, settings.expected_boxes)
        self._policy_errors = 0
        if snapshot is not None:
            self.boxes.drained.update(snapshot.drained)
            self.boxes.await_boxes(snapshot.boxes)
            if snapshot.placement == settings.placement:
                known = fleet.shelf.by_id
                core.restore(
                    {known[title].index: value for title, value in snapshot.learnt if title in known}, 0.0
                )
        self._zero = time.monotonic()
        self._door.unix_offset = time.time()

    def now(self) -> float:
        """Seconds since the tracker began to serve."""
        return time.monotonic() - self._zero

    def tick(self, origin_up: bool) -> None:
        now, core = self.now(), self.fleet.core
        self._door.unix_offset = time.time() - now
        self.boxes.origin_up = origin_up
        self.boxes.tick(now)
        if core.policy_errors != self._policy_errors:
            self._policy_errors = core.policy_errors
            log.warning("policy error", count=core.policy_errors, last=core.last_policy_error)

    def snapshot(self) -> Snapshot:
        fleet = self.fleet
        entries = (
            (fleet.shelf.entries[title], value) for title, value in fleet.core.learnt(self.now()).items()
        )
        return Snapshot(
            self.settings.placement,
            [box.id for box in fleet.boxes if box.up],
            sorted(self.boxes.drained),
            [(entry.id, value) for entry, value in entries if not entry.retired],
            fleet.serial,
        )
