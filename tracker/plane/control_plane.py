"""The handlers of a running tracker, put together, with the clock that they lack."""

import time
from collections.abc import Sequence

from boxfleet_wire import limits
from boxfleet_wire.catalogue.titles import Catalogue, Title
from boxfleet_wire.errors import InputError
from boxfleet_wire.util.logs import Log
from tracker.control import BoxHandler, Dispatcher, PlayerHandler, ViewerHandler
from tracker.control.access import AccessControl
from tracker.plane.settings import TrackerSettings
from tracker.plane.snapshot import Snapshot
from tracker.plane.term import Standing, Term

_SERIALS_SINCE_SNAPSHOT = 10**9  # more than a tracker can use up between two snapshots

log = Log("tracker")


class ControlPlane:
    def __init__(self, settings: TrackerSettings, catalogue: Catalogue, standing: Standing) -> None:
        """It has no boxes until it takes over, and so sends every player to the origin."""
        self.settings, self.standing = settings, standing
        self.term: Term | None = None
        self.is_retired = False
        core = settings.make_core(catalogue)
        if core.stripes > limits.STRIPES:
            raise InputError(f"a live fleet can have at most {limits.STRIPES} --segments, not {core.stripes}")
        self.dispatcher = dispatcher = Dispatcher(
            core,
            settings.origin,
            time.time_ns(),
            settings.pacing,
            signed_urls=settings.viewer_secret is not None,
            log=log.info,
        )
        dispatcher.stock(catalogue, 0.0)
        self.access = AccessControl(
            dispatcher.statistics,
            rate=settings.viewer_rate,
            viewings=settings.viewer_streams,
            secret=settings.viewer_secret,
        )
        self.viewers = ViewerHandler(dispatcher, self.access)
        self.players = PlayerHandler(dispatcher, self.access)
        self.boxes = BoxHandler(dispatcher, self.access, self.viewers, 0.0, settings.expected_boxes)
        self.boxes.empties_boxes = settings.empties_boxes
        self._policy_errors = 0
        self._zero = time.monotonic()
        self.access.unix_offset = time.time()

    def take_over(self, term: Term, snapshot: Snapshot | None) -> None:
        dispatcher, now = self.dispatcher, self.now()
        self.term, dispatcher.term = term, term.number
        dispatcher.serial = max(time.time_ns(), term.first_serial)
        self.boxes.await_boxes(snapshot.boxes if snapshot else (), now)
        if snapshot is not None:
            dispatcher.serial = max(dispatcher.serial, snapshot.serial + _SERIALS_SINCE_SNAPSHOT)
            self.boxes.drained.update(snapshot.drained)
            dispatcher.preheats.inherit(snapshot.preheats, now)
            if snapshot.placement == self.settings.placement:
                dispatcher.titles.restore(snapshot.learnt, now)

    def is_active(self) -> bool:
        """Whether it may decide, at this very moment."""
        return self.term is not None and not (self.is_retired or self.term.is_over())

    def now(self) -> float:
        """Seconds since the tracker began to serve."""
        return time.monotonic() - self._zero

    def update(self, titles: Sequence[Title], gone: Sequence[str]) -> None:
        dispatcher, now = self.dispatcher, self.now()
        for title in titles:
            old = dispatcher.titles.catalogue.by_path.get(title.path)
            if old is not None and self.access.gate.note_changes(old, title, time.time()):
                dispatcher.failing.forget(dispatcher.titles.by_path[title.path])
        slot_rate = dispatcher.titles.slot_rate
        dispatcher.update(titles, gone, now)
        if dispatcher.titles.slot_rate != slot_rate:
            self.boxes.slot_rate_changed(now)

    def tick(self, origin_up: bool) -> None:
        now, core = self.now(), self.dispatcher.core
        self.access.unix_offset = time.time() - now
        self.boxes.origin_up = origin_up
        self.players.segments.tick(now)
        self.boxes.tick(now)
        if core.policy_errors != self._policy_errors:
            self._policy_errors = core.policy_errors
            log.warning("policy error", count=core.policy_errors, last=core.last_policy_error)

    def can_be_saved(self) -> bool:
        """Not while it is waiting for its boxes: the next tracker would not wait for them."""
        return self.is_active() and not self.boxes.rejoining(self.now())

    def roster(self) -> object:
        """Changes when the boxes, drains or preheats of a snapshot would."""
        up = [box.id for box in self.dispatcher.boxes if box.up]
        return self.settings, up, sorted(self.boxes.drained), self.dispatcher.preheats.count

    def _copies_of(self, path: str) -> int:
        return self.dispatcher.core.copies_of(self.dispatcher.titles.parts_of(path))

    def snapshot(self) -> Snapshot:
        """During an experiment, with what the fleet's own policies had when it began."""
        dispatcher, own = self.dispatcher, self.settings.set_aside
        return Snapshot(
            own.placement if own else self.settings.placement,
            [box.id for box in dispatcher.boxes if box.up],
            sorted(self.boxes.drained),
            own.learnt if own else dispatcher.titles.learnt(self.now()),
            dispatcher.serial,
            preheats=own.preheats if own else dispatcher.preheats.hand_on(self._copies_of, self.now()),
        )
