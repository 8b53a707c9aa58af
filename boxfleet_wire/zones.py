"""Zones: the towns or networks between which bytes cost money, and which of them an address is in.

A zone is known everywhere by its name. The empty name stands for no zone.
"""

from collections.abc import Iterable, Mapping
from ipaddress import ip_address, ip_network


def crosses(source: str, destination: str) -> bool:
    """Whether bytes enter a zone from outside it. To what is in no zone, every box is equally near."""
    return bool(destination) and source != destination


class ZoneTable:
    """It is false if it has no zones."""

    def __init__(self, networks: Mapping[str, Iterable[str]], crossing_cost: float) -> None:
        """`networks` has the CIDR prefixes of each zone, already checked."""
        self.networks = {name: tuple(prefixes) for name, prefixes in networks.items()}
        self.names = tuple(networks)
        self.crossing_cost = crossing_cost  # of a byte that crosses, in bytes from the origin

        # By IP version and then by netmask, the zone of each network.
        self._zones: dict[int, dict[int, dict[int, str]]] = {4: {}, 6: {}}
        listed = [(ip_network(each), name) for name, prefixes in self.networks.items() for each in prefixes]
        for network, name in sorted(listed, key=lambda entry: -entry[0].prefixlen):
            alike = self._zones[network.version].setdefault(int(network.netmask), {})
            alike[int(network.network_address)] = name

    def __bool__(self) -> bool:
        return bool(self.names)

    def zone_of(self, address: str) -> str:
        """The zone with the longest prefix that holds the address. Any other text is in no zone."""
        if not self.names:
            return ""
        try:
            parsed = ip_address(address)
        except ValueError:
            return ""
        parsed = getattr(parsed, "ipv4_mapped", None) or parsed
        number = int(parsed)
        for netmask, zones in self._zones[parsed.version].items():
            if name := zones.get(number & netmask):
                return name
        return ""


NO_ZONES = ZoneTable({}, 0.0)
