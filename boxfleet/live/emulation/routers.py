"""Routers, and the links that make a town of each zone.

    a town's router:   core -------- townN   of the core router, with the origin and the tracker
                       across ------ townN   of the exchange, which leads only to the other towns

So `across` carries all that passes between towns, and nothing else. Neither link has a limit or a delay.
"""

from collections import Counter
from collections.abc import Iterable
from ipaddress import IPv4Network
from typing import Final

from boxfleet.live.children import Children
from boxfleet.live.emulation.namespaces import Namespace
from boxfleet.live.emulation.shaping import PACKET_BYTES, PAYLOAD_BYTES

ROUTER: Final = "10.77.255.254"  # every router's address, as its own hosts know it
# A link has only two ends, and each is told the other's. A lost ARP packet would cost a second.
ROUTER_MAC: Final = "02:00:00:00:00:02"
_NEXT_ROUTER: Final = "10.77.255.253"  # whichever is at the far end of a link


class District:
    """A router, and the addresses behind it. Number 0 is the core, and the others are towns."""

    def __init__(self, router: Namespace, number: int) -> None:
        self.router, self.number = router, number
        self.hosts = IPv4Network(f"10.77.{number}.0/24")
        self.viewers = IPv4Network(f"10.{78 + number}.0.0/16")

    def entered(self) -> Counter[str]:
        """What the kernel has counted coming into this town from the others."""
        size, packets = self.router.received("across")
        payload = size - packets * (PACKET_BYTES - PAYLOAD_BYTES)
        return Counter(bytes=size, packets=packets, payload_bytes=max(0, payload))


def make_router(children: Children, sibling: Namespace | None = None) -> Namespace:
    router = Namespace(children, sibling)
    router.forward_packets()
    router.apply("ip", ["link set lo up", f"address add {ROUTER} dev lo"])
    return router


def make_towns(children: Children, core: District, count: int) -> list[District]:
    if not count:
        return []
    exchange = make_router(children, core.router)
    towns = [District(make_router(children, core.router), number + 1) for number in range(count)]
    for town in towns:
        others = [network for each in towns if each is not town for network in (each.hosts, each.viewers)]
        for hub, device, networks in (core.router, "core", ["default"]), (exchange, "across", others):
            port = f"town{town.number}"
            cable = f"link add {port} type veth peer name {device} netns {town.router.pid}"
            hub.apply("ip", [cable, *_routes(port, (town.hosts, town.viewers))])
            town.router.apply("ip", _routes(device, networks))
    return towns


def _routes(device: str, networks: Iterable[object]) -> list[str]:
    return [
        f"link set {device} address {ROUTER_MAC} up",
        f"neigh add {_NEXT_ROUTER} lladdr {ROUTER_MAC} dev {device}",
        *(f"route add {network} via {_NEXT_ROUTER} dev {device} onlink" for network in networks),
    ]
