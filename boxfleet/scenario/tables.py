"""The tables of a scenario that only a file or Python can give. A bare time counts title durations."""

from typing import Annotated, Any

from boxfleet.scenario import values
from boxfleet.scenario.values import Setting, Table, choice, number, whole
from boxfleet_wire.errors import InputError

MOST_BOXES = 10_000_000
MOST_TITLES = 10_000_000
MOST_SLOTS = 100_000
MOST_LOAD = 1000
MOST_RENDITIONS = 32
FAULTS = ("kill-box", "freeze-box", "restart-box", "slow-box", "restart-tracker")


def _packet_loss(value: Any) -> float:
    try:
        return float(number(0, 0.5)(value))
    except InputError:
        raise InputError(f"{value!r} is not a share from 0 to 50%; write it like 0.01 or '1%'") from None


class BoxGroup(Table, frozen=True, kw_only=True):
    """Boxes of one kind. What a group leaves out, it takes from the scenario."""

    count: Annotated[int, Setting(whole(1, MOST_BOXES))]
    slots: Annotated[int | None, Setting(whole(1, MOST_SLOTS))] = None
    uplink: Annotated[int | None, Setting(values.rate)] = None
    storage: Annotated[int | str | None, Setting(values.storage)] = None
    real_uplink: Annotated[int | None, Setting(values.rate)] = None
    delay: Annotated[float, Setting(values.seconds_up_to(2, "40ms"))] = 0.0
    packet_loss: Annotated[float, Setting(_packet_loss)] = 0.0
    zone: Annotated[str | None, Setting(values.label)] = None


class Zone(Table, frozen=True, kw_only=True):
    """A town or a network. `share` is of the viewers; `taste` of its viewings follow a ranking of its own."""

    name: Annotated[str, Setting(values.label)]
    share: Annotated[float | None, Setting(number(0, 1))] = None
    networks: Annotated[tuple[str, ...], Setting(values.networks)] = ()
    taste: Annotated[float, Setting(number(0, 1))] = 0.0


class RenditionShare(Table, frozen=True, kw_only=True):
    """One bit rate of every title, and the share of viewers who draw it."""

    rate: Annotated[int, Setting(values.rate)]
    share: Annotated[float, Setting(number(0, 1))]


class TitleClass(Table, frozen=True, kw_only=True):
    """Equally popular titles whose number grows with the fleet: the paper's alpha_i and nu_i."""

    titles_per_box: Annotated[float, Setting(number(0, MOST_TITLES, above=True))]
    weight: Annotated[float, Setting(number(0, 1e12, above=True))] = 1.0


class FlashCrowd(Table, frozen=True, kw_only=True):
    """Extra `load` on the title of one rank (by default the last) for a while."""

    at: Annotated[float | str, Setting(values.moment)]
    length: Annotated[float | str, Setting(values.moment)]
    load: Annotated[float, Setting(number(0, MOST_LOAD, above=True))]
    rank: Annotated[int | None, Setting(whole(1, MOST_TITLES))] = None


class DailyCycle(Table, frozen=True, kw_only=True):
    """The request rate starts `swing` below its mean and is as far above it half a period later."""

    period: Annotated[float | str, Setting(values.moment)] = "24h"
    swing: Annotated[float, Setting(number(0, 1))] = 0.5


def _count_or_share(value: Any) -> int | float:
    if isinstance(value, float) or (isinstance(value, str) and not value.strip().isdecimal()):
        try:
            return float(number(0, 1, above=True)(value))
        except InputError:
            raise InputError(f"{value!r} is neither a count like 3 nor a share like 0.2 or '20%'") from None
    return int(whole(1, MOST_BOXES)(value))


class Fault(Table, frozen=True, kw_only=True):
    """Without `down_for` a box stays killed or slow, and anything else is back after one title duration."""

    kind: Annotated[str, Setting(choice(*FAULTS))]
    at: Annotated[float | str, Setting(values.moment)]
    boxes: Annotated[int | float, Setting(_count_or_share)] = 1
    down_for: Annotated[float | str | None, Setting(values.moment)] = None
    to: Annotated[float | None, Setting(number(0, 1, above=True))] = None  # the share of its rate left


class Churn(Table, frozen=True, kw_only=True):
    """Each running box is killed at `rate` a title duration, and returns with its cache."""

    rate: Annotated[float, Setting(number(0, 100))]
    down_for: Annotated[float | str, Setting(values.moment)] = 1.0
