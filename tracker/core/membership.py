"""Titles, boxes and copies coming and going, and what an operator asks for."""

from collections.abc import Iterable

from tracker.core.blame import Invalid
from tracker.core.enforcer import Enforcer
from tracker.core.fleet import Fleet
from tracker.core.instructions import Evict, Fill
from tracker.policy import Admission, Copy, Placement


class Membership(Enforcer):
    def __init__(self, fleet: Fleet, placement: Placement, admission: Admission, strict: bool) -> None:
        super().__init__(fleet, placement, admission, strict)
        self._awaiting_preload: list[int] = []
        self._retiring: dict[tuple[int, int], None] = {}  # (box, part): retired, but still being read

    def add_title(self, size: int, duration: float) -> int:
        return self.fleet.add_title(size, duration)

    def retire_title(self, title: int, now: float) -> None:
        """No more requests will come. Each copy is evicted once its streams have ended."""
        fleet = self.fleet
        for part in fleet.parts_of(title):
            fleet.retire(part)
            for box in [box for box, held in enumerate(fleet.holdings) if part in held]:
                if (box, part) in fleet.arriving:
                    self._evict(box, [part], now)
                else:
                    self._retiring[box, part] = None
        self._evict_retired(now)

    def _evict_retired(self, now: float) -> None:
        fleet = self.fleet
        for box, part in list(self._retiring):
            if all(stream.part != part for stream in fleet.streams[box]):
                del self._retiring[box, part]
                if part in fleet.holdings[box]:
                    self._evict(box, [part], now)

    def add_box(
        self,
        slots: int,
        storage_titles: int | None,
        storage_bytes: int | None,
        now: float,
        holdings: Iterable[int] = (),
    ) -> int:
        box = self.fleet.add_box()
        self._awaiting_preload.append(box)
        self.box_up(box, slots, storage_titles, storage_bytes, now, holdings)
        return box

    def box_up(
        self,
        box: int,
        slots: int,
        storage_titles: int | None,
        storage_bytes: int | None,
        now: float,
        holdings: Iterable[int],
    ) -> None:
        """A box returns with these parts. Those that are retired or do not fit are evicted."""
        fleet = self.fleet
        self.box_down(box, now)
        fleet.up[box] = True
        fleet.slots[box] = slots * fleet.segments
        fleet.set_storage(box, storage_titles, storage_bytes)
        fleet.enter_service(box)
        for part in dict.fromkeys(holdings):
            if part in fleet.retired or fleet.footprint(box, part) > fleet.room[box]:
                self.out.append(Evict(box, part))
            else:
                self._store(box, part, now)

    def box_down(self, box: int, now: float) -> None:
        if self.fleet.up[box]:
            self.fleet.leave_service(box)
            self.fleet.up[box] = False
            self._drop(box, list(self.fleet.holdings[box]), now)

    def resize_box(self, box: int, storage_titles: int | None, storage_bytes: int | None, now: float) -> None:
        """Evict what no longer fits: idle copies first, and those with a pinned stream last."""
        fleet = self.fleet
        fleet.set_storage(box, storage_titles, storage_bytes)
        busy = {stream.part for stream in fleet.streams[box]}
        pinned = {stream.part for stream in fleet.streams[box] if not stream.movable}
        for part in sorted(fleet.holdings[box], key=lambda part: (part in pinned, part in busy)):
            if fleet.room[box] >= 0:
                break
            self._evict(box, [part], now)

    def drain(self, box: int, now: float) -> None:
        """The box takes nothing new, and hands over its movable streams."""
        self.fleet.leave_service(box)
        self._rescue([stream for stream in self.fleet.streams[box] if stream.movable], now)

    def undrain(self, box: int, now: float) -> None:
        if self.fleet.up[box] and not self.fleet.in_service[box]:
            self.fleet.enter_service(box)

    def preload(self, now: float) -> None:
        """Give each new, empty box the placement's initial copies."""
        fleet = self.fleet
        if not fleet.parts():
            return
        waiting, self._awaiting_preload = self._awaiting_preload, []
        for box in waiting:
            if not fleet.in_service[box]:
                self._awaiting_preload.append(box)
            elif not fleet.holdings[box]:
                try:
                    self._preload_box(box, now)
                except Exception as error:
                    self._blame(self.placement, "initial", error)

    def _preload_box(self, box: int, now: float) -> None:
        fleet = self.fleet
        for value in self.placement.initial(box):
            part = self._part(value)
            if part in fleet.retired:
                continue
            if part in fleet.holdings[box]:
                raise Invalid(f"gave box {box} part {part} twice")
            if fleet.footprint(box, part) > fleet.room[box]:
                raise Invalid(f"gave box {box} more than its storage holds")
            self._store(box, part, now)
            self.out.append(Fill(box, part, None))

    def filled(self, box: int, part: int, now: float) -> None:
        feed = self.fleet.arriving.pop((box, part), None)
        if feed is not None:
            del self._feeds[feed]
            self.fleet.detach(feed)
            self.fleet.offer(box, part)

    def copy_lost(self, box: int, part: int, now: float) -> None:
        if part in self.fleet.holdings[box]:
            self._drop(box, [part], now)

    def preheat(self, title: int, copies: int, now: float) -> int:
        """Bring a title up to that many copies without interrupting anyone. Returns how many it has."""
        fleet = self.fleet
        parts = fleet.parts_of(title)
        for part in parts if self.fills_allowed and parts[0] not in fleet.retired else ():
            others = [box for box in fleet.boxes() if part not in fleet.holdings[box]]
            others.sort(key=lambda box: (fleet.room[box] < fleet.footprint(box, part), -fleet.free[box]))
            for box in others:
                if len(fleet.holders[part]) >= copies:
                    break
                victims = self._idle_victims(box, part, lambda p: 1 if p in parts else -len(fleet.holders[p]))
                if victims is not None and not any(victim in parts for victim in victims):
                    self._make_copy(Copy(box, part, victims), now)
            self._tell(self.placement, "preheated", part, len(fleet.holders[part]), now)
        return min(len(fleet.holders[part]) for part in parts)
