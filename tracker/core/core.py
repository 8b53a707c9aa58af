"""The core as its drivers see it: the simulator and the live tracker make the same calls."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from msgspec.structs import replace

from boxfleet_wire.outcomes import HOLDERS_FULL, SERVED
from boxfleet_wire.zones import NO_ZONES, ZoneTable
from tracker.core.copies import Copies
from tracker.core.instructions import ORIGIN, Decision, Instructions
from tracker.core.journal import Journal
from tracker.core.membership import Membership
from tracker.core.mistakes import Mistakes
from tracker.core.mover import Mover
from tracker.core.parts import PartTable
from tracker.core.preheating import Preheating
from tracker.core.queue import Queue
from tracker.core.requests import Requests
from tracker.core.search import Search
from tracker.core.state import Feed, FleetState
from tracker.core.storage_model import WholeTitles
from tracker.core.stream_request import NO_HOME, StreamRequest
from tracker.core.view import View
from tracker.core.waiting import Waiting
from tracker.policy import Admission, Copy, FleetView, Placement, Stream


class Core:
    """A call that changes the fleet returns the instructions that its driver must carry out.

    With `strict`, a policy's mistake raises PolicyError. Otherwise it is counted and has no other effect
    than to send the request to the origin.
    """

    def __init__(
        self,
        placement: Callable[[FleetView], Placement],
        admission: Callable[[FleetView], Admission],
        *,
        stripes: int = 1,
        popularity: Sequence[float] | None = None,
        strict: bool = True,
        zones: ZoneTable = NO_ZONES,
    ) -> None:
        self.stripes, self.zones = stripes, zones
        self._table = table = PartTable(stripes)
        self.state = state = FleetState(table, zones)
        self._search, queue = Search(state), Queue()
        self._view = view = View(state, self._search, queue, popularity)
        self.placement, self.admission = placement(view), admission(view)
        if stripes > 1 or not (self.placement.knows_chunks and self.admission.knows_chunks):
            state.model = WholeTitles(table)
        self.model = state.model
        self.mistakes = mistakes = Mistakes(strict)
        self._journal = journal = Journal(state, self.placement, self.admission, mistakes)
        self._mover = mover = Mover(state, view, journal, self.admission, mistakes)
        self._copies = copies = Copies(state, journal, mover, self.placement, mistakes)
        requests = Requests(
            state, view, queue, journal, mover, copies, self.placement, self.admission, mistakes
        )
        waiting = Waiting(state, queue, requests)
        membership = Membership(state, journal, mover, copies, self.placement, mistakes)
        self._preheating = preheating = Preheating(state, journal, copies, self.placement, mistakes)

        self.waiters = queue.waiters
        self.counters = view.counters  # the policies' own

        # The calls that one part answers alone.
        self.request = requests.request
        self.wake, self.leave, self.next_deadline = waiting.wake, waiting.leave, waiting.next_deadline
        self.add_title = membership.add_title
        self.add_ladder = membership.add_ladder
        self.add_chunk = membership.add_chunk
        self.retire_part = membership.retire_part
        self.add_box = membership.add_box
        self.box_up = membership.box_up
        self.find_copies = membership.find_copies
        self.box_down = membership.box_down
        self.resize_storage = membership.resize_storage
        self.resize_upload = membership.resize_upload
        self.set_title_rates = membership.set_title_rates
        self.drain = membership.drain
        self.undrain = membership.undrain
        self.preload = membership.preload
        self.preheat = preheating.preheat
        self.copy_lost = membership.copy_lost
        self.rate_of, self.is_whole, self.zone_of = view.rate, view.is_whole, view.zone
        self.room, self.footprint, self.units_of = view.room, view.footprint, table.units_of

    # Streams that are under way

    def release(self, stream: Stream, now: float) -> Instructions:
        state, box = self.state, stream.box
        if box == ORIGIN:
            return ()
        if type(stream) is Feed:
            self._mover.cut(stream, now)
        else:
            self._mover.end(stream)
        if state.relays and (box, stream.part) in state.relays:
            self._copies.end_unread_relay(box, stream.part)
        if self._copies.retiring and stream.part in self._table.retired:
            self._copies.evict_retired(now)
        return self._journal.take() if self._journal.steps else ()

    def adopt(self, request: StreamRequest, box: int) -> Stream | None:
        """Count a stream found running on a box that has rejoined."""
        if box in self.state.holders[request.part] and self.state.can_send(box, request.part):
            self._view.asked = replace(request, continues=True)
            return self._mover.start(request, box)
        return None

    def rehome(self, stream: Stream, now: float) -> Instructions:
        """Its viewer cannot use its box: move it to another, or to the origin."""
        box, part = stream.box, stream.part
        if box != ORIGIN:
            self.state.withhold(box, part)
            self._mover.rescue([stream], now)
            self.state.offer(box, part)
        return self._journal.take()

    def readmit(self, request: StreamRequest, now: float, prefer: int | None = None) -> Decision:
        """A paused viewer returns, to `prefer` if at all possible. The placement does not hear of it."""
        self._view.asked = request = replace(request, continues=True, home=NO_HOME)
        is_reclaimed = prefer is not None and self._reclaim(prefer, request, now)
        box = prefer if is_reclaimed else self._mover.find_holder(request, now)
        streams = () if box is None else (self._mover.start(request, box),)
        return Decision(SERVED if streams else HOLDERS_FULL, streams, self._journal.take())

    def _reclaim(self, box: int, request: StreamRequest, now: float) -> bool:
        state, part = self.state, request.part
        repack = self._search.vacate(box, None, part)
        if repack is None:
            return False
        if box in state.holders[part]:
            self._mover.move(repack.moves, now)
            return True
        if request.movable or not self.fills_allowed or part in state.holdings[box]:
            return False
        victims = self._copies.idle_victims(box, part, lambda victim: -len(state.holders[victim]))
        if victims is None:
            return False
        return self._copies.make(
            Copy(box, part, victims, None, repack.moves), now, on_demand=self.model.fills_on_demand
        )

    def filled(self, box: int, part: int, now: float) -> Instructions:
        """A copy has become whole."""
        self._copies.filled(box, part)
        if self._preheating.unfinished:
            self._preheating.go_on(now, just_one=True)
        return self._journal.take()

    # The placement's own time and memory

    def tick(self, now: float) -> Instructions:
        for box, part in list(self.state.relays):  # whose last reader was moved away
            self._copies.end_unread_relay(box, part)
        self._copies.evict_retired(now)
        self._preheating.go_on(now)
        try:
            copies = self.placement.tick(now) or ()
        except Exception as error:
            self.mistakes.blame(self.placement, "tick", error)
        else:
            self._copies.push("tick", copies, now)
        return self._journal.take()

    def learnt(self, now: float) -> dict[int, Any]:
        try:
            return dict(self.placement.learnt(now))
        except Exception as error:
            self.mistakes.blame(self.placement, "learnt", error)
            return {}

    def restore(self, learnt: Mapping[int, Any], now: float) -> None:
        try:
            self.placement.restore(learnt, now)
        except Exception as error:
            self.mistakes.blame(self.placement, "restore", error)

    # What a driver may ask

    @property
    def fills_allowed(self) -> bool:
        """A driver turns this off while the origin is down."""
        return self.state.fills_allowed

    @fills_allowed.setter
    def fills_allowed(self, allowed: bool) -> None:
        self.state.fills_allowed = allowed

    def bar_fills(self, title: int, barred: bool) -> None:
        """No copy of a barred title is made, whatever the placement proposes."""
        (self._copies.barred.add if barred else self._copies.barred.discard)(title)

    def parts_of(self, title: int) -> Sequence[int]:
        """In the order that they were added, retired ones too."""
        return self._table.parts_of[title]

    def holders(self, part: int) -> Collection[int]:
        return self.state.holders[part].keys()

    def copies_of(self, parts: Collection[int]) -> int:
        """How many times over the fleet holds all of them."""
        current = [part for part in parts if part not in self._table.retired]
        return min((len(self.state.holders[part]) for part in current), default=0)

    def count_copies(self) -> int:
        return sum(map(len, self.state.holdings))

    def holdings(self, box: int) -> Collection[int]:
        return self.state.holdings[box].keys()

    def streams_on(self, box: int) -> Collection[Stream]:
        return self.state.streams[box].keys()

    def check(self) -> None:
        assert not self._journal.steps, "a call kept instructions back from its driver"
        self.state.check()
