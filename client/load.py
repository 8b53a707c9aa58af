"""The load generator: open-loop arrivals, each a viewer that really downloads at the play rate."""

import asyncio
import time
from collections.abc import Iterable, Sequence
from contextlib import aclosing
from typing import NamedTuple

from boxfleet_wire import messages, outcomes
from boxfleet_wire.catalogue import Title
from boxfleet_wire.tally import Tally
from client.link import Denied, TrackerLink
from client.reader import Corrupt, Undelivered, Watcher
from client.viewing import Viewing

_LATE_BURST = 32  # overdue requests started in one turn of the event loop


class Request(NamedTuple):
    at_s: float  # real seconds from the start
    title: int  # its place in the catalogue
    hold_s: float
    rate: float  # bytes a second
    home: str


class Generator:
    def __init__(self, link: TrackerLink, titles: Sequence[Title], warmup_s: float, buffer_s: float) -> None:
        self.link, self.warmup_s, self.buffer_s = link, warmup_s, buffer_s
        self.tally = Tally()
        self.problems: dict[str, int] = {}  # why viewers failed
        self.started = 0
        self.zero = self.ends = 0.0
        self.viewers: set[asyncio.Task[None]] = set()
        self._titles = titles

    async def play(self, requests: Iterable[Request], zero: float, span_s: float) -> None:
        """Start each request at its own time after `zero`, on the monotonic clock, and see them all end."""
        self.zero, self.ends = zero, zero + span_s
        async with asyncio.TaskGroup() as group:
            for request in requests:
                wait_s = zero + request.at_s - time.monotonic()
                if wait_s > 0 or not self.started % _LATE_BURST:
                    await asyncio.sleep(max(0.0, wait_s))
                viewer = group.create_task(_Viewer(self, request, self._titles[request.title]).watch())
                self.viewers.add(viewer)
                viewer.add_done_callback(self.viewers.discard)
                self.started += 1


class _Viewer(Watcher):
    """Playback begins `buffer_s` after the first piece arrives. A piece that misses its turn is a stall."""

    def __init__(self, generator: Generator, request: Request, title: Title) -> None:
        self._generator, self._request, self._title = generator, request, title
        self._begins = generator.zero + request.at_s
        self._counted = request.at_s >= generator.warmup_s
        self._tally = generator.tally if self._counted else Tally()
        self._received = 0
        self._plays_from: float | None = None
        self._was_moved = self._interrupted = False
        self._slot_until = self._begins + request.hold_s

    def _measuring(self) -> bool:
        return time.monotonic() - self._generator.zero >= self._generator.warmup_s

    def pace(self) -> tuple[float, float]:
        behind = (time.monotonic() - self._begins) * self._request.rate - self._received
        return self._request.rate, max(0.0, behind)

    def moved(self, to_origin: bool) -> None:
        self._was_moved = True
        tally = self._generator.tally
        if not to_origin:
            tally.moves += self._measuring()
        elif not self._interrupted:
            self._interrupted = True
            self._slot_until = min(self._slot_until, time.monotonic())
            if self._measuring():
                tally.interrupted += 1
                _count(tally.title_losses, self._request.title)
                self._counted = True  # from here on, its bytes from the origin count

    def handed_over(self, gap_s: float) -> None:
        self._tally.handover_gap.record(gap_s)

    def took_from_origin(self, length: int) -> None:
        self._generator.tally.taken_from_origin_bytes += length
        self._generator.tally.origin_stream_bytes += length * self._counted

    def refused_piece(self) -> None:
        self._generator.tally.bad_pieces += 1

    async def watch(self) -> None:
        generator, request, link = self._generator, self._request, self._generator.link
        assert link.welcome is not None
        self._tally.lateness.record(time.monotonic() - self._begins)
        viewing = Viewing(link, link.welcome.origin, self._title, self)
        try:
            try:
                await viewing.ask(
                    messages.Ask(0, self._title.path, request.hold_s, self._counted, request.home)
                )
            finally:
                self._count_request(viewing.outcome)
            await self._download(viewing)
            left_s = self._begins + request.hold_s - time.monotonic()
            self._tally.overrun.record(-left_s)
            await asyncio.sleep(max(0.0, left_s))
        except (Denied, Undelivered) as error:
            generator.tally.failed += 1
            generator.tally.corrupt += isinstance(error, Corrupt)
            if len(generator.problems) < 10 or str(error) in generator.problems:
                generator.problems[str(error)] = generator.problems.get(str(error), 0) + 1
        finally:
            viewing.release()
        if outcomes.LOCAL < viewing.outcome < outcomes.NO_COPY:
            generator.tally.slot_seconds += max(
                0.0,
                min(self._slot_until, generator.ends)
                - max(self._begins, generator.zero + generator.warmup_s),
            )

    def _count_request(self, outcome: int) -> None:
        tally, title = self._tally, self._request.title
        _count(tally.title_requests, title)
        if outcome >= outcomes.PULLED:
            _count(tally.title_losses, title)
        name = outcomes.NAMES[outcome]
        if outcome >= outcomes.NO_COPY:
            tally.rejections[name] = tally.rejections.get(name, 0) + 1
            name = "rejected"
        setattr(tally, name, getattr(tally, name) + 1)

    async def _download(self, viewing: Viewing) -> None:
        """A viewing longer than its title starts it again; one that ends within a piece is rounded."""
        title, rate = self._title, self._request.rate
        laps, rest = divmod(rate * self._request.hold_s / title.size + 1e-9, 1)
        for stop in [title.pieces] * int(laps) + [max(round(rest * title.pieces), not laps)]:
            async with aclosing(viewing.pieces(0, stop)) as pieces:
                async for piece in pieces:
                    self._arrived(len(piece))
                    # A box paces its own sending; the origin and the viewer's own box do not.
                    early_s = self._begins + (self._received - len(piece)) / rate - time.monotonic()
                    if early_s > 0.01:
                        await asyncio.sleep(early_s)

    def _arrived(self, length: int) -> None:
        now, tally = time.monotonic(), self._tally
        if self._plays_from is None:
            tally.start_delay.record(now - self._begins)
            self._plays_from = now + self._generator.buffer_s
        late_s = now - self._plays_from - self._received / self._request.rate
        if late_s > 0:
            tally.stalls += 1
            tally.stalls_after_moves += self._was_moved
            self._plays_from += late_s + self._generator.buffer_s
        self._received += length
        tally.viewer_bytes += length


def _count(counts: dict[int, int], key: int) -> None:
    counts[key] = counts.get(key, 0) + 1
