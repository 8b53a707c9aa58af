"""Making a testbed of an emulated network."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Final

from boxfleet.live.children import Children
from boxfleet.live.emulation.measuring import measure_lines
from boxfleet.live.emulation.network import EmulatedNetwork
from boxfleet.live.staging import StagedRun
from boxfleet.live.testbed import Testbed, TestbedFacts
from boxfleet.live.venue import Say, Venue
from boxfleet.scenario import Scenario
from boxfleet_wire.errors import InputError
from client.load.schedule import Scheduled

_MOST_BOXES: Final = 200  # each is a process of about 50 MB


@dataclass
class EmulatedTestbed(Testbed):
    network: EmulatedNetwork
    say: Say

    def survey(self) -> TestbedFacts:
        self.say("measuring the lines")
        return measure_lines(self.children, self.network)

    def with_addresses(self, viewings: list[Scheduled]) -> list[Scheduled]:
        addresses = self.network.viewer_addresses
        return [each._replace(address=addresses[at % len(addresses)]) for at, each in enumerate(viewings)]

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
        return scenario

    @contextmanager
    def open(self, staged: StagedRun, say: Say) -> Iterator[Testbed]:
        say("making the network")
        downlink = staged.prepared.scenario.downlink
        with Children("error") as children:
            network = EmulatedNetwork(
                children, staged.lines, downlink and downlink * staged.speedup, len(staged.prepared.workload)
            )
            hosts = network.origin, network.tracker, [network.viewers], network.boxes
            yield EmulatedTestbed(children, *hosts, network, say)
            network.wires.check()
