"""One run of a fleet on emulated lines, with what a scenario cannot say: proxies, gateways and households."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Final, NamedTuple

from benchmarks.lines import desk, household, throttle
from boxfleet import Result, Scenario
from boxfleet.live.children import Child
from boxfleet.live.emulation.venue import EmulatedTestbed, Emulation
from boxfleet.live.fleet import LaunchedFleet
from boxfleet.live.jobs import HOST, SETTLE_S, LoadJob, Target
from boxfleet.live.playing import Players, live_result
from boxfleet.live.run import open_fleet
from boxfleet.live.staging import StagedRun, stage
from boxfleet.workload.prepare import prepare
from boxfleet.workload.sources import read_sources
from boxfleet_wire import limits
from client.load.schedule import Scheduled

_BOX_PORT: Final = 8082
_POOR_SHARES: Final = (0.3, 0.6, 0.9)  # of its rendition's rate, for each poor viewer in turn

Event = tuple[float, Callable[[], None]]


@dataclass(frozen=True)
class Trial:
    scenario: Scenario
    changes: Sequence[tuple[float, float]] = ()  # when the last quarter's lines change, and to what share
    by_proxy: bool = False  # a proxy in front of each of those boxes is what changes, and not its line
    gateway: str = ""  # "carry" or "redirect"
    is_auto: bool = False
    origin_only: bool = False
    poor_every: int = 0  # one viewer in so many has a line below its rendition, and is left out of the result
    uploads_at: Sequence[float] = ()  # by a household, each time at the next box
    upload_s: int = 20


class Seen(NamedTuple):
    result: Result
    origin_load: float  # by the origin's own count, which also sees what a gateway takes
    looks: list[desk.Look]  # timed from the run's start
    uploads: list[list[int]]  # the bytes of each second


@dataclass
class _Setting:
    trial: Trial
    staged: StagedRun
    testbed: EmulatedTestbed
    proxies: dict[int, Child] = field(default_factory=dict)
    households: list[Child] = field(default_factory=list)

    @property
    def changing(self) -> range:
        return range(len(self.staged.boxes) * 3 // 4, len(self.staged.boxes))

    def put_proxies(self) -> None:
        for box in self.changing:
            host = self.testbed.network.boxes[box]
            host.listen, host.next_port = HOST, lambda: _BOX_PORT
            self.proxies[box] = proxy = host.start("a proxy", throttle.__name__)
            job = throttle.ThrottleJob(host.address, _BOX_PORT, self.staged.lines[box].rate)
            self.testbed.children.ask(proxy, job)

    def change(self, share: float) -> None:
        for box in self.changing:
            if self.proxies:
                self.testbed.children.ask(self.proxies[box], share * self.staged.lines[box].rate)
            else:
                self.testbed.slow(box, share)

    def events(self) -> list[Event]:
        events: list[Event] = [(at, partial(self.change, share)) for at, share in self.trial.changes]
        for number, at in enumerate(self.trial.uploads_at):
            home = self.testbed.boxes[number].start("a household", household.__name__)
            sink = self.testbed.tracker.address, desk.SINK_PORT
            upload = household.HouseholdUpload(sink, self.trial.upload_s, ("bbr", "cubic")[number % 2])
            events.append((at, partial(home.tell, upload)))
            self.households.append(home)
        return events

    def split_off_poor(self, job: LoadJob) -> tuple[LoadJob, list[Event]]:
        """They watch from a process of their own. Gives the job of the others."""
        every, staged = self.trial.poor_every, self.staged
        poor: list[Scheduled] = job.requests[::every]
        rates = sorted(each.rate for each in staged.prepared.scenario.renditions)
        self.testbed.network.limit_viewers(
            {
                each.address: rates[each.stretches[0].rendition] * _POOR_SHARES[number % len(_POOR_SHARES)]
                for number, each in enumerate(poor)
            }
        )
        viewers = self.testbed.viewers[0].start("the poor viewers", "load")
        self.testbed.children.ask(viewers, job._replace(requests=poor, counted_share=0))
        others = [each for number, each in enumerate(job.requests) if number % every]
        return job._replace(requests=others), [(0.0, lambda: viewers.tell(time.monotonic()))]


def run_trial(trial: Trial) -> Seen:
    staged = stage(prepare(trial.scenario), synthetic=True, may_shrink=False)
    boxes = [box._replace(uplink=limits.AUTO_UPLINK) if trial.is_auto else box for box in staged.boxes]
    with Emulation().open(staged, lambda _: None) as testbed:
        children, setting = testbed.children, _Setting(trial, staged, testbed)
        if trial.by_proxy:
            setting.put_proxies()
        fleet = LaunchedFleet(testbed, [[box] for box in range(len(boxes))], boxes)
        players = Players(children, testbed.viewers, 1)
        paths = open_fleet(fleet, testbed, staged, read_sources(trial.scenario), lambda *_: None)
        address, clerk = testbed.tracker.address, testbed.tracker.start("the desk", desk.__name__)
        children.ask(
            clerk,
            desk.DeskJob(address, fleet.tracker_url, fleet.admin_token, trial.gateway, trial.origin_only),
        )
        requests = testbed.with_addresses(staged.requests(slice(None)))
        job = staged.load_job(Target(fleet.tracker_url, fleet.admin_token, None), paths, requests)
        job = job._replace(gateway=f"http://{address}:{desk.GATEWAY_PORT}" if trial.gateway else None)
        job, events = setting.split_off_poor(job) if trial.poor_every else (job, [])

        began, sent_in_warmup = list[float](), list[int]()
        events += [
            (0.0, lambda: began.append(time.monotonic())),
            (staged.warmup_s, lambda: sent_in_warmup.append(fleet.origin_sent())),
            *setting.events(),
        ]
        events.sort(key=lambda event: event[0])
        settle = partial(fleet.settle, SETTLE_S)
        played = players.play(job, lambda *_: None, settle, events, fleet=fleet.unstruck)
        origin_bytes = fleet.origin_sent() - sent_in_warmup[0]
        looks = [look._replace(at=look.at - began[0]) for look in children.ask(clerk)]
        uploads = list(map(children.hear, setting.households))
    origin_load = origin_bytes / played.tally.viewer_bytes
    return Seen(live_result(staged, [played]), origin_load, looks, uploads)
