"""Titles, boxes and copies coming and going."""

from collections.abc import Collection, Container, Iterable, Sequence

from tracker.core.checks import known_part
from tracker.core.copies import Copies
from tracker.core.instructions import Evict, Fill, Instructions
from tracker.core.journal import Journal
from tracker.core.mistakes import Invalid, Mistakes
from tracker.core.mover import Mover
from tracker.core.state import Feed, FleetState
from tracker.core.storage_model import Capacity
from tracker.policy import Placement, Stream


class Membership:
    def __init__(
        self,
        fleet: FleetState,
        journal: Journal,
        mover: Mover,
        copies: Copies,
        placement: Placement,
        mistakes: Mistakes,
    ) -> None:
        self._fleet, self._journal, self._mover, self._copies = fleet, journal, mover, copies
        self._placement, self._mistakes = placement, mistakes
        self._awaiting_preload: list[int] = []
        # A box that is up is in service, unless it is in one of these.
        self._drained: set[int] = set()
        self._without_line: set[int] = set()

    def add_title(self, size: int, duration: float, title_rate: float | None = None) -> int:
        """A title that is stored whole, or in stripes. One viewing takes at most `title_rate`."""
        title = self._fleet.table.add_title(size, duration, title_rate or size / duration)
        self._fleet.index_new_parts()
        return title

    def add_ladder(self, duration: float) -> int:
        """A title that has no parts until its chunks are added."""
        if not self._fleet.model.cuts_ladders:
            raise ValueError("these policies get whole titles, so they cannot be given chunks")
        return self._fleet.table.add_ladder(duration)

    def add_chunk(
        self, title: int, rendition: int, position_s: float, duration_s: float, size: int, share: float
    ) -> int:
        """Returns its part. It takes `share` of a title on a box whose storage is counted in titles."""
        part = self._fleet.table.add_chunk(title, rendition, position_s, duration_s, size, share)
        self._fleet.index_new_parts()
        return part

    def set_title_rates(self, title_rates: Sequence[float], now: float) -> Instructions:
        """What viewings of the catalogue's titles take, sorted. Slots may be cut from uplinks by these."""
        for box, capacity in self._fleet.model.take_title_rates(title_rates).items():
            self._set_upload(box, capacity, now)
        return self._journal.take()

    def retire_part(self, part: int, now: float) -> Instructions:
        """No more requests will come for it. Each copy is evicted once its streams have ended."""
        self._copies.retire(part, now)
        self._copies.evict_retired(now)
        return self._journal.take()

    def add_box(
        self,
        capacity: Capacity,
        now: float,
        holdings: Iterable[int] = (),
        partial: Collection[int] = (),
    ) -> tuple[int, Instructions]:
        box = self._fleet.add_box()
        self._awaiting_preload.append(box)
        return box, self.box_up(box, capacity, now, holdings, partial)

    def box_up(
        self,
        box: int,
        capacity: Capacity,
        now: float,
        holdings: Iterable[int],
        partial: Collection[int] = (),
    ) -> Instructions:
        """A box returns with these parts, some of them `partial`."""
        fleet = self._fleet
        capacity = fleet.model.take_box(box, capacity)
        self._take_down(box, now)
        fleet.up[box], fleet.zones[box] = True, capacity.zone
        fleet.set_upload(box, capacity)
        fleet.set_storage(box, capacity)
        self._without_line.discard(box)
        self.undrain(box, now)
        return self.find_copies(box, holdings, partial, now)

    def find_copies(
        self, box: int, parts: Iterable[int], partial: Collection[int], now: float
    ) -> Instructions:
        """A box that is up turns out to have these too. What is retired or too much is evicted."""
        fleet = self._fleet
        for part in [part for part in dict.fromkeys(parts) if part not in fleet.holdings[box]]:
            if not fleet.can_store(box, part) or fleet.footprint(box, part) > fleet.room[box]:
                self._journal.steps.append(Evict(box, part))
            else:
                self._journal.store(
                    box, part, now, whole=not (fleet.model.fills_on_demand and part in partial)
                )
        return self._journal.take()

    def box_down(self, box: int, now: float) -> Instructions:
        self._take_down(box, now)
        return self._journal.take()

    def _take_down(self, box: int, now: float) -> None:
        fleet = self._fleet
        if fleet.up[box]:
            fleet.leave_service(box)
            fleet.up[box] = False
            self._copies.drop(box, list(fleet.holdings[box]), now)

    def resize_storage(self, box: int, capacity: Capacity, now: float) -> Instructions:
        """Evict what no longer fits: idle copies first, and those with a pinned stream last."""
        fleet = self._fleet
        fleet.set_storage(box, capacity)
        busy = {stream.part for stream in fleet.streams[box]}
        pinned = {stream.part for stream in fleet.streams[box] if not stream.movable}
        for part in sorted(fleet.holdings[box], key=lambda part: (part in pinned, part in busy)):
            if fleet.room[box] >= 0:
                break
            self._copies.evict(box, [part], now)
        return self._journal.take()

    def resize_upload(self, box: int, present: Capacity, now: float) -> Instructions:
        """A box's line has changed. One that can send nothing is out of service, and keeps its copies."""
        fleet = self._fleet
        if fleet.upload_of(present):
            self._without_line.discard(box)
        else:
            self._without_line.add(box)
            fleet.leave_service(box)
        self._set_upload(box, fleet.model.take_upload(box, present), now)
        return self._journal.take()

    def _set_upload(self, box: int, capacity: Capacity, now: float) -> None:
        """The streams that no longer fit are repacked, and failing that go to the origin."""
        fleet = self._fleet
        if fleet.upload_of(capacity) != fleet.upload[box]:
            fleet.leave_service(box)
            fleet.set_upload(box, capacity)
            left, excess = fleet.upload[box], []
            for stream in sorted(fleet.streams[box], key=self._ease_of_leaving):
                if fleet.needs[box][stream.part] <= left:
                    left -= fleet.needs[box][stream.part]
                else:
                    excess.append(stream)
            self._mover.rescue(excess, now)
        self._serve_if_able(box)

    def _ease_of_leaving(self, stream: Stream) -> tuple[bool, ...]:
        """Sorts first the streams that can least do without their box, which is out of service."""
        has_room_elsewhere = self._fleet.idlest_holder(stream.part) is not None
        is_held_elsewhere = bool(self._fleet.holders[stream.part])
        return isinstance(stream, Feed), stream.movable, has_room_elsewhere, is_held_elsewhere

    def drain(self, box: int, now: float) -> Instructions:
        """The box takes nothing new, and hands over its movable streams."""
        self._drained.add(box)
        self._fleet.leave_service(box)
        self._mover.rescue([stream for stream in self._fleet.streams[box] if stream.movable], now)
        return self._journal.take()

    def undrain(self, box: int, now: float) -> None:
        self._drained.discard(box)
        self._serve_if_able(box)

    def _serve_if_able(self, box: int) -> None:
        is_able = self._fleet.up[box] and box not in self._drained and box not in self._without_line
        if is_able and not self._fleet.in_service[box]:
            self._fleet.enter_service(box)

    def preload(self, now: float, stocked: Container[int] = ()) -> Instructions:
        """Give each new, empty box the placement's initial copies. The `stocked` ones only seem empty."""
        fleet = self._fleet
        if not fleet.table.current():
            return ()
        waiting, self._awaiting_preload = self._awaiting_preload, []
        for box in waiting:
            if not fleet.in_service[box]:
                self._awaiting_preload.append(box)
            elif not fleet.holdings[box] and box not in stocked:
                try:
                    self._preload_box(box, now)
                except Exception as error:
                    self._mistakes.blame(self._placement, "initial", error)
        return self._journal.take()

    def _preload_box(self, box: int, now: float) -> None:
        fleet = self._fleet
        for value in self._placement.initial(box):
            part = known_part(fleet, value)
            if not fleet.can_store(box, part):
                continue
            if part in fleet.holdings[box]:
                raise Invalid(f"gave box {box} part {part} twice")
            if fleet.footprint(box, part) > fleet.room[box]:
                raise Invalid(f"gave box {box} more than its storage holds")
            self._journal.store(box, part, now)
            self._journal.steps.append(Fill(box, part, None))

    def copy_lost(self, box: int, part: int, now: float) -> Instructions:
        if part in self._fleet.holdings[box]:
            self._copies.drop(box, [part], now)
        return self._journal.take()
