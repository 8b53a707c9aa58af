"""Making a testbed of an emulated network."""

import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import cycle
from typing import Final

from boxfleet.live.children import Children
from boxfleet.live.emulation.measuring import measure_lines
from boxfleet.live.emulation.network import EmulatedNetwork
from boxfleet.live.staging import StagedRun
from boxfleet.live.testbed import LinkCounts, Testbed, TestbedFacts
from boxfleet.live.venue import Say, Venue
from boxfleet.scenario import Scenario
from boxfleet_wire.errors import InputError
from client.load.schedule import Scheduled

_MOST_BOXES: Final = 200  # each is a process of about 50 MB
_MOST_ZONES: Final = 50  # as are each one's viewers


@dataclass
class EmulatedTestbed(Testbed):
    network: EmulatedNetwork
    say: Say

    def survey(self) -> TestbedFacts:
        self.say("measuring the lines")
        return measure_lines(self.children, self.network)

    def with_addresses(self, viewings: list[Scheduled]) -> list[Scheduled]:
        turns = {zone: cycle(addresses) for zone, addresses in self.network.viewer_addresses.items()}
        return [each._replace(address=next(turns[each.zone or ""])) for each in viewings]

    def link_counts(self) -> LinkCounts:
        return {zone: town.entered() for zone, town in self.network.towns.items()}

    def slow(self, box: int, share: float) -> None:
        self.network.slow(box, share)


class Emulation(Venue):
    identity = "emulated"

    def fit(self, scenario: Scenario) -> Scenario:
        if sys.platform != "linux":
            raise InputError("--emulate needs Linux, for its network namespaces")
        if scenario.boxes > _MOST_BOXES:
            raise InputError(
                f"--emulate gives each box a process, so it takes up to {_MOST_BOXES} boxes, "
                f"not {scenario.boxes:,}; lower --boxes, or simulate it"
            )
        if len(scenario.zones) > _MOST_ZONES:
            raise InputError(
                f"--emulate gives each zone's viewers a process, so it takes up to {_MOST_ZONES} zones, "
                f"not {len(scenario.zones):,}; use fewer, or simulate it"
            )
        return scenario

    @contextmanager
    def open(self, staged: StagedRun, say: Say) -> Iterator[Testbed]:
        say("making the network")
        scenario, counts = staged.prepared.scenario, Counter(zone or "" for zone in staged.viewer_zones())
        downlink = scenario.downlink and scenario.downlink * staged.speedup
        box_zones = [box.zone for box in staged.boxes]
        zone_viewers = {zone.name: counts[zone.name] for zone in scenario.zones}
        with Children("error") as children:
            network = EmulatedNetwork(children, staged.lines, downlink, counts[""], box_zones, zone_viewers)
            viewers = [host for zone, host in network.viewer_hosts.items() if counts[zone]]
            hosts = network.origin, network.tracker, viewers or [network.viewers], network.boxes
            yield EmulatedTestbed(children, *hosts, network, say)
            network.wires.check()
