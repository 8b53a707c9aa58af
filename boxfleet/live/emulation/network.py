"""The emulated network: each host has a line to a router. The machine's own network is not touched.

    origin, tracker:   eth0 -------------------------------- portN
    a box:             eth0 -- homeN [bridge] modemN ~~~~~~~ portN    of the router
    the viewers:       eth0 -------------------------------- portN

A box's rate is limited at `modemN`, so that its packets queue beyond its own host, as in a home. The wire
from there may delay and lose them. Each viewer has an address, whose rate is limited at the viewers' port.

With zones, each has a router of its own for its boxes and its viewers; see routers.py.
"""

from collections.abc import Mapping, Sequence
from typing import Final

from boxfleet.live.children import Child, Children
from boxfleet.live.emulation import shaping
from boxfleet.live.emulation.namespaces import Namespace
from boxfleet.live.emulation.routers import ROUTER, ROUTER_MAC, District, make_router, make_towns
from boxfleet.live.emulation.wires import Wires
from boxfleet.live.testbed import DiskSpace, Machine
from boxfleet.scenario.lines import RealLine

_MOST_VIEWER_ADDRESSES: Final = 8192  # of one zone; later viewers take them again
_HOST_MAC: Final = "02:00:00:00:00:01"


class EmulatedHost(Machine):
    def __init__(self, children: Children, district: District, number: int, disk: DiskSpace) -> None:
        super().__init__(children)
        self.namespace, self.district = Namespace(children, district.router), district
        self.number, self.disk = number, disk
        self.address = self.listen = str(district.hosts[number])

    def start(self, name: str, role: str, inherits: Sequence[int] = ()) -> Child:
        return self.children.start(name, role, inherits, self.namespace.inside)


class EmulatedNetwork:
    def __init__(
        self,
        children: Children,
        lines: Sequence[RealLine],
        downlink: float | None,
        viewers: int,
        box_zones: Sequence[str] = (),
        zone_viewers: Mapping[str, int] = {},
    ) -> None:
        """`lines` and `box_zones` have each box's, and `downlink` is each viewer's rate.

        `zone_viewers` has every zone, with the number of its viewers. The other `viewers` are in none.
        """
        self._children, self.lines, self.downlink = children, lines, downlink
        core, self._disk = District(make_router(children), 0), Machine(children).disk
        self.towns = dict(zip(zone_viewers, make_towns(children, core, len(zone_viewers)), strict=True))
        # The kernel passes packets on in batches, which is cheaper. But htb and netem take a batch for one.
        self._batching = "gso_max_segs 1" if downlink or any(line.packet_loss for line in lines) else ""
        self.wires = Wires(children, core.router)
        self.origin, self.tracker = self._add_host(core, 1), self._add_host(core, 2)
        self.boxes = [
            self._add_host(self.towns.get(zone, core), number, line)
            for number, (line, zone) in enumerate(zip(lines, box_zones or [""] * len(lines), strict=True), 4)
        ]
        self.viewer_hosts: dict[str, EmulatedHost] = {}  # by zone, as are their addresses
        self.viewer_addresses: dict[str, list[str]] = {}
        for zone, count in {"": max(viewers, 1), **zone_viewers}.items():
            if count:
                self._add_viewers(zone, self.towns.get(zone, core), count)
        self.viewers = self.viewer_hosts[""]

    def _add_host(self, district: District, number: int, line: RealLine | None = None) -> EmulatedHost:
        host, router = EmulatedHost(self._children, district, number, self._disk), district.router
        port, to_host = f"port{number}", f"type veth peer name eth0 netns {host.namespace.pid}"
        if line is None:
            links = [f"link add {port} {to_host}"]
        else:
            home, modem, bridge = f"home{number}", f"modem{number}", f"bridge{number}"
            self.wires.lay(router, modem, port, line)
            router.apply("tc", [shaping.one_line(modem, line.rate)])
            links = [f"link add {home} {to_host}", f"link add {bridge} up type bridge"]
            links += [f"link set {device} master {bridge} up" for device in (home, modem)]
        router.apply(
            "ip",
            [
                *links,
                f"link set {port} address {ROUTER_MAC} up",
                f"route add {host.address} dev {port}",
                f"neigh add {host.address} lladdr {_HOST_MAC} dev {port}",
            ],
        )
        host.namespace.apply(
            "ip",
            [
                "link set lo up",
                f"link set eth0 address {_HOST_MAC} {self._batching} up",
                f"address add {host.address} peer {ROUTER} dev eth0",
                f"neigh add {ROUTER} lladdr {ROUTER_MAC} dev eth0",
                f"route add default via {ROUTER}",
            ],
        )
        return host

    def _add_viewers(self, zone: str, district: District, count: int) -> None:
        host = self.viewer_hosts[zone] = self._add_host(district, 3)
        host.zone, numbers = zone, range(min(count, _MOST_VIEWER_ADDRESSES))
        addresses = self.viewer_addresses[zone] = [str(district.viewers[number + 1]) for number in numbers]
        host.namespace.apply("ip", [f"route add local {district.viewers} dev lo"])
        district.router.apply("ip", [f"route add {district.viewers} via {host.address}"])
        if self.downlink:
            self.limit_viewers(dict.fromkeys(addresses, self.downlink), zone)

    def limit_viewers(self, rates: Mapping[str, float], zone: str = "") -> None:
        """Give the lines of the viewers at these addresses a rate each. It can be done once for a zone."""
        host = self.viewer_hosts[zone]
        host.district.router.apply("tc", shaping.a_line_each(f"port{host.number}", rates))

    def slow(self, box: int, share: float) -> None:
        host, rate = self.boxes[box], share * self.lines[box].rate
        host.district.router.apply("tc", [shaping.one_line(f"modem{host.number}", rate)])
