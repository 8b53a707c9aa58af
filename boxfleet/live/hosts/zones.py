"""Making a scenario's boxes agree with the zones that a hosts file gives their machines."""

from itertools import groupby

from msgspec.structs import replace

from boxfleet.live.hosts.file import HostsFile
from boxfleet.scenario import Scenario
from boxfleet.scenario.boxes import groups_of
from boxfleet.scenario.values import suggestion
from boxfleet_wire.errors import InputError


def in_zones_of_hosts(scenario: Scenario, file: HostsFile) -> Scenario:
    """The scenario has as many boxes as the file. Without zones, it takes no notice of the file's."""
    names, placed = [zone.name for zone in scenario.zones], [host for host in file.hosts if host.zone]
    if not (names and placed):
        return scenario
    for host in placed:
        if host.zone and host.zone not in names:
            advice = suggestion(host.zone, names)
            raise InputError(f"host {host.ssh}: the scenario has no zone {host.zone!r}; {advice}")
    hosts, groups = [host for host in file.hosts for _ in range(host.boxes)], []
    for number, (host, group) in enumerate(zip(hosts, groups_of(scenario), strict=True), start=1):
        if host.zone and group.zone not in (None, host.zone):
            raise InputError(
                f"host {host.ssh} is in {host.zone!r}, and box_groups puts its box {number} in "
                f"{group.zone!r}; list the hosts and the groups in the same order"
            )
        groups.append(replace(group, zone=host.zone or group.zone))
    runs = [replace(group, count=len(list(alike))) for group, alike in groupby(groups)]
    return scenario.replace(box_groups=runs)
