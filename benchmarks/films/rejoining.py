"""A tracker is killed and started again, and a large fleet of full boxes comes back to it.

The boxes only speak the protocol, but list real chunks of the catalogue, each box some of every film. The
smaller job has a tenth of the boxes and a tenth of the films.
"""

import asyncio
import json
import math
import random
import signal
import sys
import time
from collections import Counter
from pathlib import Path
from typing import Final

from benchmarks.films import outlines
from benchmarks.films.chunks import CHUNKS_PER_FILM, first_path, holdings
from benchmarks.films.figures import Figure, report
from benchmarks.films.film import Film
from benchmarks.films.fleet import Fleet, Server, fleet_state
from benchmarks.films.http_client import Failure, ask_once
from benchmarks.films.protocol_boxes import write_rows
from benchmarks.harness import Needs, cpu_ms, peak_memory_mb, state_needs
from benchmarks.ports import is_listening
from boxfleet.serving.process import run_loop
from boxfleet_wire import limits

_COPIES_PER_CHUNK: Final = 6  # on average, which makes a catalogue of about 1,000 films at full size
_PROBE_S: Final = 0.1  # between two new viewers
_POLL_S: Final = 0.5  # between two requests for /api/v1/fleet
_PATIENCE_S: Final = 180.0
_SAMPLES: Final = 100


class _Held:
    """Which box has which chunk."""

    def __init__(self, boxes: int, copies: int, films: int) -> None:
        self._by_box = [holdings(box, copies, films) for box in range(boxes)]
        self._chance = random.Random(0)

    def sample(self) -> tuple[str, list[int]]:
        """The path of a segment in some held chunk, and the boxes that have it."""
        its = self._chance.choice(self._by_box)
        place = self._chance.choice(its[film := self._chance.choice(list(its))])
        holders = [box for box, held in enumerate(self._by_box) if place in held.get(film, ())]
        return first_path(Film(film), place), holders


class _Onlooker:
    """It asks a tracker for redirects from when that listens, and for its state from when it is ready."""

    def __init__(self, tracker: Server, held: _Held, boxes: int) -> None:
        self._tracker, self._held, self._boxes = tracker, held, boxes
        self.redirects_s: list[float] = []
        self.polls_s: list[float] = []
        self.failures = Counter[str]()
        self.all_back_at = math.inf

    async def watch(self, linger_s: float) -> None:
        """Until so long after all the boxes are back. A slow answer does not put off the next question."""
        deadline = time.monotonic() + _PATIENCE_S
        async with asyncio.TaskGroup() as tasks:
            polling = tasks.create_task(self._poll())
            while time.monotonic() < min(deadline, self.all_back_at + linger_s):
                tasks.create_task(self._ask(f"watch/{self._held.sample()[0]}", 307, self.redirects_s))
                await asyncio.sleep(_PROBE_S)
            polling.cancel()

    async def _ask(self, path: str, status: int, times_s: list[float]) -> bytes | None:
        """The body, if the answer has this status. A failure's time is recorded like any other."""
        began = time.monotonic()
        try:
            answer = await ask_once(f"{self._tracker.url}/{path}")
            if answer.status != status:
                raise Failure(f"HTTP {answer.status}: {answer.body[:100].decode().strip()}")
            return answer.body
        except Failure as failure:
            self.failures[f"/{path.partition('/')[0]}: {failure}"] += 1
            return None
        finally:
            times_s.append(time.monotonic() - began)

    async def _poll(self) -> None:
        while not await asyncio.to_thread(self._tracker.has, "readyz"):
            await asyncio.sleep(_PROBE_S)
        while True:
            state = await self._ask("api/v1/fleet", 200, self.polls_s)
            if state is not None and json.loads(state)["boxes_up"] == self._boxes:
                self.all_back_at = min(self.all_back_at, time.monotonic())
            await asyncio.sleep(_POLL_S)


async def _count_missed(tracker: Server, boxes: Server, held: _Held) -> int:
    """How many of some requests for held chunks go to anything but a holder."""
    missed = 0
    for path, holders in (held.sample() for _ in range(_SAMPLES)):
        location = (await ask_once(f"{tracker.url}/watch/{path}")).location
        missed += not location.startswith(tuple(f"{boxes.url}/box/{box}/" for box in holders))
    return missed


def _figures(prepared: Path, count: int, copies: int, linger_s: float) -> list[Figure]:
    films = math.ceil(max(count / _COPIES_PER_CHUNK, 1) * copies / CHUNKS_PER_FILM)
    outlines.prepare(prepared, [Film(number) for number in range(films)])
    held = _Held(count, copies, films)
    with Fleet() as fleet:
        write_rows(rows := fleet.folder / "rows", films)
        first = fleet.tracker(origin := fleet.catalogue_origin(prepared, films))
        boxes = fleet.stand_in("protocol_boxes", tracker=first.url, boxes=count, copies=copies, rows=rows)
        fleet.wait_until("the boxes to join", lambda: fleet_state(first)["boxes_up"] == count, _POLL_S)
        time.sleep(limits.SNAPSHOT_S + 1)
        fleet.stop(first.process, signal.SIGKILL)

        began, tracker = time.monotonic(), fleet.launch_tracker(origin, first.port)
        fleet.wait_until("the tracker to listen", lambda: is_listening(tracker.port))
        run_loop((onlooker := _Onlooker(tracker, held, count)).watch(linger_s))
        fleet.check()
        if onlooker.failures:
            print(f"while {count:,} boxes rejoined, requests met {dict(onlooker.failures)}", file=sys.stderr)
        state, meanwhile = fleet_state(tracker), boxes.json("counts")
        missed = run_loop(_count_missed(tracker, boxes, held))
        time.sleep(_POLL_S)  # for the orders that are on their way
        orders = boxes.json("counts")
        return [
            Figure("films in the catalogue", films),
            Figure("until all boxes are back", onlooker.all_back_at - began, "s", most=60),
            Figure(f"tracker's peak memory, {linger_s:g} s later", peak_memory_mb(tracker.pid), "MB", 1500),
            Figure("tracker's CPU until then", cpu_ms(tracker.pid) / 1000, "s"),
            Figure("longest redirect", max(onlooker.redirects_s), "s", most=1),
            Figure("longest answer of /api/v1/fleet", max(onlooker.polls_s), "s"),
            Figure("requests that failed", onlooker.failures.total(), most=0),
            Figure("boxes lost again", state["boxes_lost"], most=0),
            Figure("copies ordered evicted", orders["evictions"], most=0),
            Figure("copies ordered again from their holder", orders["refills"], most=0),
            Figure("fills ordered meanwhile", meanwhile["fills"]),
            Figure("copies miscounted", abs(count * copies + meanwhile["fills"] - state["copies"]), most=0),
            Figure(f"of {_SAMPLES} held chunks, not served by a holder", missed, most=0),
            Figure("fills ordered for those", orders["fills"] - meanwhile["fills"], most=0),
        ]


def measure(prepared: Path, boxes: int, copies: int, linger_s: float) -> bool:
    state_needs("rejoining", Needs(memory_gb=4, disk_gb=1.5, descriptors=1024))
    counts = max(1, boxes // 10), boxes
    tenth, full = (f"{count:,} boxes of {copies:,} chunks" for count in counts)
    found = (_figures(prepared, count, copies, linger_s) for count in counts)
    return report("a tracker restarting", (tenth, full), *found)
