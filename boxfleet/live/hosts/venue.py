"""Connecting to the machines of a hosts file, and making a testbed of them."""

import hashlib
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Final

import msgspec

from boxfleet.live.children import Children
from boxfleet.live.fleet import box_name
from boxfleet.live.hosts import reach
from boxfleet.live.hosts.connection import Connection
from boxfleet.live.hosts.file import HostsFile
from boxfleet.live.hosts.machine import RemoteMachine
from boxfleet.live.hosts.zones import in_zones_of_hosts
from boxfleet.live.jobs import HOST
from boxfleet.live.staging import StagedRun
from boxfleet.live.testbed import Testbed, TestbedFacts
from boxfleet.live.venue import Say, Venue
from boxfleet.results.folder import check_writable
from boxfleet.scenario import Scenario
from boxfleet.scenario.lines import refuse_lines
from boxfleet.scenario.settings import DEFAULT_BOXES
from boxfleet_wire.errors import BoxfleetError, InputError

_PINGS: Final = 3  # by which a host's clock is set against ours


@dataclass
class RemoteTestbed(Testbed):
    machines: Sequence[RemoteMachine]
    speedup: float

    def survey(self) -> TestbedFacts:
        names = [box_name(box, len(self.boxes)) for box in range(len(self.boxes))]
        hosts = [
            {
                "ssh": machine.host.ssh,
                "address": machine.address,
                "roles": list(machine.host.roles),
                "boxes": [name for name, own in zip(names, self.boxes, strict=True) if own is machine],
                "round_trip_s": machine.round_trip_s,
            }
            for machine in self.machines
        ]
        note = "The boxes' uplinks and the titles' rates changed with --speedup, but the real lines did not."
        return TestbedFacts({"hosts": hosts}, [note] * (self.speedup != 1))


class RemoteHosts(Venue):
    def __init__(self, file: HostsFile, logs: Path | None) -> None:
        self._file, self._logs = file, logs
        self.identity = hashlib.sha256(msgspec.json.encode(file)).hexdigest()[:16]

    def fit(self, scenario: Scenario) -> Scenario:
        """A scenario that leaves the number of boxes at its default gets the file's."""
        refuse_lines(scenario, "--hosts, whose lines are real,")
        boxes = self._file.boxes
        if scenario.boxes != boxes and (scenario.boxes != DEFAULT_BOXES or scenario.box_groups):
            raise InputError(
                f"the hosts file has {boxes:,} boxes, and the scenario {scenario.boxes:,}; "
                f"give --boxes {boxes}"
            )
        if scenario.speedup is None and (scenario.trace or scenario.media):
            scenario = scenario.replace(speedup=1)  # real lines would not speed up with it
        return in_zones_of_hosts(scenario.replace(boxes=boxes), self._file)

    @contextmanager
    def open(self, staged: StagedRun, say: Say) -> Iterator[Testbed]:
        if self._logs is not None:
            check_writable(self._logs)
        with Children("error") as children:
            connections: list[Connection] = []
            try:
                for host in self._file.hosts:
                    log = (self._logs or children.scratch) / (re.sub(r"[^\w.@-]", "_", host.ssh) + ".log")
                    connections.append(Connection(children, host, self._file.ssh_config, log))
                while unready := [each for each in connections if each.pongs < _PINGS]:
                    say(f"{unready[0].host.ssh}: {unready[0].status}")
                    children.listen(0.1)
                machines = [RemoteMachine(children, connection) for connection in connections]
                say("checking that the hosts reach each other")
                _check_reach(children, machines)
                yield _testbed(children, machines, staged.speedup)
            finally:
                for connection in connections:
                    connection.leave()
                for connection in connections:
                    connection.wait()


def _testbed(children: Children, machines: Sequence[RemoteMachine], speedup: float) -> Testbed:
    def with_role(role: str) -> list[RemoteMachine]:
        return [machine for machine in machines if role in machine.host.roles]

    boxes = [machine for machine in machines for _ in range(machine.host.boxes)]
    (origin,), (tracker,) = with_role("origin"), with_role("tracker")
    return RemoteTestbed(children, origin, tracker, with_role("viewers"), boxes, machines, speedup)


def _check_reach(children: Children, machines: Sequence[RemoteMachine]) -> None:
    """Every host must reach those that have servers."""
    triers = {machine: machine.start("the check of its network", reach.__name__) for machine in machines}
    for machine, trier in triers.items():
        trier.tell((machine.listen if machine.host.servers else HOST, machine.host.first_port or 0))
    ports = {machine: children.hear(trier) for machine, trier in triers.items()}
    servers = [machine for machine in machines if machine.host.servers]
    for trier in triers.values():
        trier.tell([(server.address, ports[server]) for server in servers])
    for machine, trier in triers.items():
        for server, trouble in zip(servers, children.hear(trier), strict=True):
            if trouble:
                raise BoxfleetError(
                    f"host {machine.host.ssh} cannot reach host {server.host.ssh} at {server.address}, port "
                    f"{ports[server]}: {trouble}; check its `address`, and `first_port` against its firewall"
                )
    for trier in triers.values():
        trier.kill()
    while not all(trier.ended for trier in triers.values()):  # so that their ports are free again
        children.listen(0.1)
