"""The `tc` commands that give a line its rate. A rate is of TCP's payload, in bytes a second."""

from collections.abc import Iterator, Mapping
from typing import Final

PACKET_BYTES: Final = 1514  # of a full one, with its headers
PAYLOAD_BYTES: Final = 1448  # that TCP carries in a full packet
_BURST_S: Final = 0.005  # a timer may be this late without costing the line any of its rate
_QUEUE_S: Final = 0.2  # that a packet may wait in a home's modem before it is dropped
_LEAST_QUEUE_PACKETS: Final = 8


def queue_bytes(rate: float) -> int:
    """What a line of this rate can hold waiting."""
    return max(_LEAST_QUEUE_PACKETS * PACKET_BYTES, round(rate * _QUEUE_S))


def _rate_and_burst(rate: float) -> str:
    on_the_wire = rate * PACKET_BYTES / PAYLOAD_BYTES
    return f"rate {round(8 * on_the_wire)}bit burst {max(2 * PACKET_BYTES, round(on_the_wire * _BURST_S))}"


def one_line(device: str, rate: float) -> str:
    """Limits all that leaves by the device. It may be given again with another rate."""
    return f"qdisc replace dev {device} root handle 1: tbf {_rate_and_burst(rate)} limit {queue_bytes(rate)}"


def a_line_each(device: str, rates: Mapping[str, float]) -> Iterator[str]:
    """Limits what leaves by the device for each of these addresses, and nothing else."""
    sort = f"filter add dev {device} parent 1: prio 1 protocol ip"
    yield f"qdisc add dev {device} root handle 1: htb"
    # A packet is looked up by the last byte of its destination, and not tried against every address.
    yield f"{sort} handle 2: u32 divisor 256"
    yield f"{sort} u32 ht 800: match u32 0 0 hashkey mask 0xff at 16 link 2:"
    for number, (address, rate) in enumerate(rates.items(), 1):
        own, bucket = f"1:{number:x}", int(address.rpartition(".")[2])
        limit = f"htb {_rate_and_burst(rate)} quantum {PACKET_BYTES}"
        yield f"class add dev {device} parent 1: classid {own} {limit}"
        yield f"qdisc add dev {device} parent {own} bfifo limit {queue_bytes(rate)}"
        yield f"{sort} u32 ht 2:{bucket:x}: match ip dst {address}/32 flowid {own}"
