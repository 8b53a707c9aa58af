"""Playing a staged workload from child processes, and judging whether they kept up."""

import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import cycle
from typing import Any, Final, NamedTuple

from boxfleet.live.children import Child, Children
from boxfleet.live.fleet import need_descriptors
from boxfleet.live.jobs import LAGS, LoadJob, LoadProgress
from boxfleet.live.staging import StagedRun
from boxfleet.live.testbed import Machine
from boxfleet.results.result import Result, make_result
from boxfleet.serving.process import raise_descriptor_limit
from boxfleet.units import show_seconds
from boxfleet_wire import limits
from client.load.schedule import Scheduled
from client.load.tally import Breakdown, Tally

Progress = Callable[[float, str], None]  # the share that is done, and a few words

_REQUESTS_PER_PROCESS_S: Final = 400
_MOST_PROCESSES: Final = 64
_LEAD_S: Final = 0.1
# Being this late, as a share of a title's play time, holds slots long enough to show in the loss.
_TOLERATED_LATENESS: Final = 0.05
# A sound machine starts some requests this late. That is excused, unless a whole title plays in less.
_JITTER_S: Final = 0.05
_TOLERATED_LAG_S: Final = (0.1, 0.5)  # that share again, but within these bounds
_MOSTLY: Final = 0.95  # of the time, a process must be no further behind than that


class Lag(NamedTuple):
    """How far a process's event loop was behind. A slow line makes it wait, and so never shows here."""

    seconds: float
    process: str


@dataclass
class Played:
    """One run."""

    tally: Tally
    elapsed_s: float
    lag: Lag  # the worst
    problems: Counter[str] = field(default_factory=Counter)


def processes_for(stage: StagedRun, shares: int, asked: int | None) -> int:
    workload, stripes = stage.prepared.workload, stage.prepared.scenario.segments
    span = max(workload.span, 1e-9)
    sockets = (
        int(1.5 * stripes * min(len(workload), workload.holds.sum() / span) / shares)
        + limits.SPARE_DESCRIPTORS
    )
    by_rate = round(stripes * stage.fetches * stage.speedup / span / shares / _REQUESTS_PER_PROCESS_S)
    count = asked or max(1, min(4, by_rate), min(_MOST_PROCESSES, -(-sockets // raise_descriptor_limit())))
    need_descriptors(sockets // count, "a load generator")
    return count


class Players:
    def __init__(self, children: Children, machines: Sequence[Machine], count: int) -> None:
        """At least `count` processes, and as many on each machine."""
        self._children = children
        self._workers = {
            machine.start("a load generator", "load"): machine
            for _ in range(-(-count // len(machines)))
            for machine in machines
        }

    def play(
        self,
        job: LoadJob,
        progress: Progress,
        settle: Callable[[], None],
        events: Iterable[tuple[float, Callable[[], None]]] = (),
        start_at: float | None = None,
        fleet: Callable[[], Sequence[Child]] = list,
    ) -> Played:
        """`events` are things to do at set times; `start_at` is in Unix time.

        `fleet` gives the other processes that must keep up for the measurement to count.
        """
        children, workers, due = self._children, self._workers, deque(events)
        for number, (worker, requests) in enumerate(self._deal(job.requests).items()):
            worker.tell(job._replace(requests=requests, counted_share=job.counted_share * (number == 0)))
        for worker in workers:
            children.hear(worker)
        self._lags(fleet())  # those of starting up do not count
        lead_s = _LEAD_S + max(machine.round_trip_s for machine in workers.values())
        zero = time.monotonic() + max(lead_s, 0.0 if start_at is None else start_at - time.time())
        for worker, machine in workers.items():
            worker.tell(zero + machine.clock_offset_s)
        latest = dict.fromkeys(workers, LoadProgress(0, 0, 0, 0, False))
        while not all(each.done for each in latest.values()):
            children.listen(min(0.25, zero + due[0][0] - time.monotonic()) if due else 0.25)
            while due and zero + due[0][0] <= time.monotonic():
                due.popleft()[1]()
            for worker in workers:
                while worker.inbox:
                    latest[worker] = worker.inbox.popleft()
            done = (time.monotonic() - zero) / max(job.board.ends, 1e-9)
            progress(min(1.0, max(0.0, done)), _in_words(*map(sum, zip(*latest.values(), strict=True))))
        played = Played(Tally(), time.monotonic() - zero, max(self._lags([*workers, *fleet()])))
        settle()
        for worker in workers:
            worker.tell(None)
        for worker in workers:
            tally, problems = children.hear(worker)
            played.tally.add(tally)
            played.problems.update(problems)
        return played

    def _deal(self, viewings: Sequence[Scheduled]) -> dict[Child, list[Scheduled]]:
        """A viewer watches from a machine in its zone, or else from one in none, or else from any."""
        dealt: dict[Child, list[Scheduled]] = {worker: [] for worker in self._workers}
        by_zone: dict[str, list[Child]] = {}
        for worker, machine in self._workers.items():
            by_zone.setdefault(machine.zone, []).append(worker)
        turns = {zone: cycle(workers) for zone, workers in by_zone.items()}
        others = turns.get("") or cycle(dealt)
        for viewing in viewings:
            dealt[next(turns.get(viewing.zone or "", others))].append(viewing)
        return dealt

    def _lags(self, processes: Sequence[Child]) -> list[Lag]:
        for child in processes:
            child.tell(LAGS)
        return [Lag(self._children.hear(child).quantile(_MOSTLY) or 0.0, child.name) for child in processes]


def _in_words(started: int, watching: int, requests: int, lost: int, done: int) -> str:
    return f"{started:,} viewings, {watching:,} watching, " + (
        f"loss {lost / requests:.1%}" if requests else "warming up"
    )


def _complete(tally: Tally, stage: StagedRun) -> None:
    """Work out what no viewer could count alone."""
    tally.slot_seconds *= stage.speedup
    for each in (tally, *tally.by_class.values()):
        each.waits, each.waited_s = each.waits.scaled(stage.speedup), each.waited_s * stage.speedup
    for quality in (tally.quality, *tally.by_box.values()):
        quality.scale(stage.speedup, 1 / stage.scale)
    faster = stage.scale * stage.speedup
    tally.origin_bit_s = {step: rate / faster for step, rate in tally.origin_bit_s.items()}
    if stage.prepared.scenario.has_uplinks:
        tally.slot_seconds = tally.uplink_bytes / (stage.prepared.stream_rate * stage.scale)
    if stage.prepared.is_watched_in_part:
        # Boxes report their fills in sum, so these are shared out as the bytes that pulling viewers watched.
        pulled = tally.pulled_through if tally.pulled_through.positions else tally.watched
        tally.from_origin.add(pulled.scaled_to(tally.origin_fill_bytes))
    else:
        tally.watched, tally.from_origin = Breakdown(), Breakdown()
    tally.pulled_through = Breakdown()


def _fell_behind(total: Tally, lag: Lag, play_s: float) -> list[str]:
    """Why the machine could not keep up, if so. Late downloads are no sign of that: they are a result."""
    late_s, tolerated_s, notes = total.lateness.quantile(0.99) or 0.0, _TOLERATED_LATENESS * play_s, []
    if late_s > max(tolerated_s, min(_JITTER_S, play_s)):
        notes.append(f"The generator fell behind: 1 request in 100 started over {show_seconds(late_s)} late.")
    if lag.seconds > min(max(tolerated_s, _TOLERATED_LAG_S[0]), _TOLERATED_LAG_S[1]):
        notes.append(
            f"The machine fell behind: for 1 moment in 20, {lag.process} was over "
            f"{show_seconds(lag.seconds)} late with its work."
        )
    if notes:
        notes.append("For figures to trust, use a longer --duration, smaller titles or a smaller fleet.")
    return notes


def live_result(stage: StagedRun, runs: Sequence[Played], notes: Sequence[str] = (), **live: Any) -> Result:
    total, problems = Tally(), Counter[str]()
    for run in runs:
        _complete(run.tally, stage)
        total.add(run.tally)
        problems.update(run.problems)
    play_s, lag = float(stage.durations.mean()), max(run.lag for run in runs)
    behind = _fell_behind(total, lag, play_s)
    notes = [*stage.notes, *notes, *behind]
    if 2 * total.interrupted > total.served + total.pulled > 0 and not stage.prepared.faults:
        notes.append(
            "Most viewers who were sent to a box got nothing there. Can they reach its --advertise address?"
        )
    notes += [f"{count:,} viewers failed: {problem}." for problem, count in problems.most_common(3)]
    measured_s = max(stage.span_s - stage.warmup_s, play_s) * len(runs)
    live = {
        "on_time": not behind,
        "lag_s": lag.seconds,
        "throughput_bytes_s": total.viewer_bytes / measured_s,
        "elapsed_s": sum(run.elapsed_s for run in runs),
        "speedup": stage.speedup,
        **live,
    }
    tallies = [run.tally for run in runs]
    return make_result(stage.prepared.scenario, tallies, stage.prepared, live=live, notes=notes)
