"""Checking that the lines do what was asked. One line of each kind is measured, before the run."""

from collections.abc import Iterator
from typing import Any, Final, NamedTuple

from boxfleet.live.children import Children
from boxfleet.live.emulation import probe
from boxfleet.live.emulation.network import EmulatedNetwork
from boxfleet.live.fleet import box_name
from boxfleet.live.testbed import Machine, TestbedFacts
from boxfleet.scenario.lines import RealLine
from boxfleet.units import show_rate, show_seconds
from boxfleet_wire.errors import BoxfleetError

_TOLERANCE: Final = 0.15  # of a rate or a round trip
_TOLERATED_S: Final = 0.005
_MOST_PROBED_RATE: Final = 50e6  # bytes a second; a probe in Python cannot fill a faster line


class _Kind(NamedTuple):
    """Lines that are alike, and a path over one of them."""

    owners: list[str]
    line: RealLine
    sender: Machine
    receiver: str


def _kinds(network: EmulatedNetwork) -> list[_Kind]:
    kinds: dict[RealLine, _Kind] = {}
    for box, (line, host) in enumerate(zip(network.lines, network.boxes, strict=True)):
        kind = kinds.setdefault(line, _Kind([], line, host, network.viewers.address))
        kind.owners.append(box_name(box, len(network.boxes)))
    found = list(kinds.values())
    if network.downlink:
        found.append(
            _Kind(["viewers"], RealLine(network.downlink), network.origin, network.viewer_addresses[""][0])
        )
    return found


def measure_lines(children: Children, network: EmulatedNetwork) -> TestbedFacts:
    kinds = _kinds(network)
    receivers = {kind.receiver for kind in kinds}
    echoes = {address: network.viewers.start("an echo", probe.__name__) for address in receivers}
    senders = [kind.sender.start("a probe", probe.__name__) for kind in kinds]
    targets = {address: children.ask(echo, address) for address, echo in echoes.items()}
    for (_, line, _, receiver), sender in zip(kinds, senders, strict=True):
        rate = min(line.rate, _MOST_PROBED_RATE)
        sender.tell(probe.Probe(targets[receiver], rate, 2 * line.delay_s, line.packet_loss > 0))
    entries = [_entry(kind, children.hear(sender)) for kind, sender in zip(kinds, senders, strict=True)]
    for child in (*echoes.values(), *senders):
        child.kill()
    network.wires.check()
    notes = [note for entry in entries for note in _surprises(entry)]
    return TestbedFacts({"lines": entries, "impaired_by": network.wires.impaired_by}, notes)


def _entry(kind: _Kind, measured: dict[str, float | None]) -> dict[str, Any]:
    rate, delay_s, packet_loss = kind.line
    if measured["round_trip_s"] is None:
        raise BoxfleetError(f"the emulated line of {kind.owners[0]} carries nothing")
    if rate > _MOST_PROBED_RATE:
        measured["bit_s"] = None
    asked = {"bit_s": 8 * rate, "round_trip_s": 2 * delay_s, "packet_loss": packet_loss}
    return {"of": kind.owners, "asked": asked, "measured": measured}


def _surprises(entry: dict[str, Any]) -> Iterator[str]:
    asked, measured, name = entry["asked"], entry["measured"], f"The line of {entry['of'][0]}"
    expected = asked["bit_s"] * (1 - asked["packet_loss"])
    if measured["bit_s"] and abs(measured["bit_s"] - expected) > _TOLERANCE * expected:
        yield f"{name} carried {show_rate(measured['bit_s'] / 8)}, and not {show_rate(expected / 8)}."
    if (
        abs(measured["round_trip_s"] - asked["round_trip_s"])
        > _TOLERATED_S + _TOLERANCE * asked["round_trip_s"]
    ):
        yield (
            f"{name} had a round trip of {show_seconds(measured['round_trip_s'])}, "
            f"and not {show_seconds(asked['round_trip_s'])}."
        )
