"""The emulated network: each host has a line to one router. The machine's own network is not touched.

    origin, tracker:   eth0 -------------------------------- portN
    a box:             eth0 -- homeN [bridge] modemN ~~~~~~~ portN    of the router
    the viewers:       eth0 -------------------------------- portN

A box's rate is limited at `modemN`, so that its packets queue beyond its own host, as in a home. The wire
from there may delay and lose them. Each viewer has an address, whose rate is limited at the viewers' port.
"""

from collections.abc import Mapping, Sequence
from ipaddress import IPv4Network
from typing import Final

from boxfleet.live.children import Child, Children
from boxfleet.live.emulation import shaping
from boxfleet.live.emulation.namespaces import Namespace
from boxfleet.live.emulation.wires import Wires
from boxfleet.live.testbed import DiskSpace, Machine
from boxfleet.scenario.lines import RealLine

_HOSTS: Final = IPv4Network("10.77.0.0/16")
_VIEWERS: Final = IPv4Network("10.78.0.0/16")
_ROUTER: Final = _HOSTS[-2]
_MOST_VIEWER_ADDRESSES: Final = 8192  # later viewers take them again
# A line has only two ends, and each is told the other's. A lost ARP packet would cost a second.
_HOST_MAC, _ROUTER_MAC = "02:00:00:00:00:01", "02:00:00:00:00:02"


class EmulatedHost(Machine):
    def __init__(self, children: Children, namespace: Namespace, number: int, disk: DiskSpace) -> None:
        super().__init__(children)
        self.namespace, self.number, self.disk = namespace, number, disk
        self.address = self.listen = str(_HOSTS[number])

    def start(self, name: str, role: str, inherits: Sequence[int] = ()) -> Child:
        return self.children.start(name, role, inherits, self.namespace.inside)


class EmulatedNetwork:
    def __init__(
        self, children: Children, lines: Sequence[RealLine], downlink: float | None, viewers: int
    ) -> None:
        """`lines` has each box's, and `downlink` is each viewer's rate."""
        self._children, self.lines, self.downlink = children, lines, downlink
        self._router, self._disk = Namespace(children), Machine(children).disk
        self._router.forward_packets()
        self._router.apply("ip", ["link set lo up", f"address add {_ROUTER} dev lo"])
        # The kernel passes packets on in batches, which is cheaper. But htb and netem take a batch for one.
        self._batching = "gso_max_segs 1" if downlink or any(line.packet_loss for line in lines) else ""
        self.wires = Wires(children, self._router)
        self.origin, self.tracker, self.viewers = (self._add_host(number) for number in (1, 2, 3))
        self.boxes = [self._add_host(number, line) for number, line in enumerate(lines, 4)]
        count = min(max(viewers, 1), _MOST_VIEWER_ADDRESSES)
        self.viewer_addresses = [str(_VIEWERS[number + 1]) for number in range(count)]
        self._add_viewers()

    def _add_host(self, number: int, line: RealLine | None = None) -> EmulatedHost:
        host = EmulatedHost(self._children, Namespace(self._children, self._router), number, self._disk)
        port, to_host = f"port{number}", f"type veth peer name eth0 netns {host.namespace.pid}"
        if line is None:
            links = [f"link add {port} {to_host}"]
        else:
            home, modem, bridge = f"home{number}", f"modem{number}", f"bridge{number}"
            self.wires.lay(modem, port, line)
            self._router.apply("tc", [shaping.one_line(modem, line.rate)])
            links = [f"link add {home} {to_host}", f"link add {bridge} up type bridge"]
            links += [f"link set {device} master {bridge} up" for device in (home, modem)]
        self._router.apply(
            "ip",
            [
                *links,
                f"link set {port} address {_ROUTER_MAC} up",
                f"route add {host.address} dev {port}",
                f"neigh add {host.address} lladdr {_HOST_MAC} dev {port}",
            ],
        )
        host.namespace.apply(
            "ip",
            [
                "link set lo up",
                f"link set eth0 address {_HOST_MAC} {self._batching} up",
                f"address add {host.address} peer {_ROUTER} dev eth0",
                f"neigh add {_ROUTER} lladdr {_ROUTER_MAC} dev eth0",
                f"route add default via {_ROUTER}",
            ],
        )
        return host

    def _add_viewers(self) -> None:
        host = self.viewers
        host.namespace.apply("ip", [f"route add local {_VIEWERS} dev lo"])
        self._router.apply("ip", [f"route add {_VIEWERS} via {host.address}"])
        if self.downlink:
            self.limit_viewers(dict.fromkeys(self.viewer_addresses, self.downlink))

    def limit_viewers(self, rates: Mapping[str, float]) -> None:
        """Give the lines of the viewers at these addresses a rate each. It can be done once."""
        self._router.apply("tc", shaping.a_line_each(f"port{self.viewers.number}", rates))

    def slow(self, box: int, share: float) -> None:
        modem = f"modem{self.boxes[box].number}"
        self._router.apply("tc", [shaping.one_line(modem, share * self.lines[box].rate)])
