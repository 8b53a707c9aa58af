"""What the boxes' lines truly do, and which ways of running a scenario can make them do it."""

from collections.abc import Collection, Iterator
from typing import Final, NamedTuple

from boxfleet.scenario.boxes import box_specs, groups_of
from boxfleet.scenario.scenario import Scenario
from boxfleet_wire.errors import InputError

RATES: Final = ("real_uplink", "--downlink", "slow-box")  # the settings that limit the rate of a line


class RealLine(NamedTuple):
    rate: float  # bytes a second that the box can send
    delay_s: float = 0.0  # each way, as is the loss
    packet_loss: float = 0.0


def box_lines(scenario: Scenario, slot_rate: float) -> list[RealLine]:
    """One entry a box. Without `real_uplink`, a line carries just what its box declares."""
    return [
        RealLine(group.real_uplink or box.rate(slot_rate), group.delay, group.packet_loss)
        for box, group in zip(box_specs(scenario), groups_of(scenario), strict=True)
    ]


def line_settings(scenario: Scenario) -> Iterator[str]:
    """The settings about lines that the scenario uses, as a user writes them."""
    for name in ("real_uplink", "delay", "packet_loss"):
        if any(getattr(group, name) for group in scenario.box_groups):
            yield name
    if scenario.downlink:
        yield "--downlink"
    if any(fault.kind == "slow-box" for fault in scenario.faults):
        yield "slow-box"


def refuse_lines(scenario: Scenario, mode: str, honoured: Collection[str] = ()) -> None:
    """`mode` names a way of running the scenario, and can honour only the settings given."""
    if names := [name for name in line_settings(scenario) if name not in honoured]:
        raise InputError(
            f"{mode} cannot honour {' or '.join(names)}; "
            f"leave {'them' if names[1:] else 'it'} out, or use `boxfleet run --emulate`"
        )
