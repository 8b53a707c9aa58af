"""Lending the fleet to other policies, on a lease, so that it returns to its own whatever happens."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import msgspec

from boxfleet_wire import limits
from boxfleet_wire.errors import BoxfleetError, Denial
from boxfleet_wire.util.logs import Log
from tracker.plane.control_plane import ControlPlane
from tracker.plane.settings import PolicyChoice, TrackerSettings
from tracker.plane.snapshot import Snapshot

log = Log("tracker")


class Experiments:
    """Nothing of an experiment is saved, so a restarted tracker or a standby has the fleet's own policies."""

    def __init__(
        self,
        own: TrackerSettings,
        control: Callable[[], ControlPlane],
        renew: Callable[[TrackerSettings, Snapshot], None],
    ) -> None:
        self._own, self._control, self._renew = own, control, renew
        self._holder: str | None = None
        self._ends_at = math.inf

    @contextmanager
    def _choice(self) -> Iterator[PolicyChoice]:
        if self._own.choice is None:
            raise Denial(403, "this tracker allows no experiments; start it with --allow-experiments")
        try:
            yield self._own.choice
        except BoxfleetError as error:
            raise Denial(400, str(error)) from None

    def options_of(self, role: str, name: str) -> list[str]:
        with self._choice() as choice:
            return choice.options_of(role, name)

    def check(self, asked: Mapping[str, Any]) -> TrackerSettings:
        with self._choice() as choice:
            return choice.apply(self._own, asked)

    def start(self, holder: str, asked: Mapping[str, Any], *, empty: bool) -> None:
        """The new policies have learnt nothing. The same holder may start again with others."""
        settings = self.check(asked)
        if self._holder not in (None, holder):
            raise Denial(
                409,
                "another experiment has this fleet; if it was killed, try again in a few seconds",
            )
        with self._choice():
            own = self._control().snapshot()
            blank = msgspec.structs.replace(own, placement="", learnt=[], preheats=[])
            self._renew(replace(settings, set_aside=own, empties_boxes=empty), blank)
        self._holder, self._ends_at = holder, time.monotonic() + limits.EXPERIMENT_LEASE_S
        log.info("experiment", placement=settings.placement, admission=settings.admission, emptied=empty)

    def extend(self, holder: str) -> None:
        if holder != self._holder:
            raise Denial(409, "this experiment is over: its lease ran out, or the tracker has restarted")
        self._ends_at = time.monotonic() + limits.EXPERIMENT_LEASE_S

    def end(self, holder: str) -> None:
        if holder == self._holder:
            self._ends_at = -math.inf
            self.tick()

    def tick(self) -> None:
        if time.monotonic() < self._ends_at:
            return
        self._holder, self._ends_at = None, math.inf
        try:
            self._renew(self._own, self._control().snapshot())
        except BoxfleetError as error:  # its own policy's file has been broken meanwhile
            self._ends_at = time.monotonic() + limits.EXPERIMENT_LEASE_S
            log.warning("cannot return to the fleet's own policies; retrying", cause=str(error))
        else:
            log.info("experiment over", placement=self._own.placement, admission=self._own.admission)
