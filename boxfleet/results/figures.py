"""How a result's figures are written, on the terminal and in a report."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Final, NamedTuple

from boxfleet.units import show_rate, show_seconds

if TYPE_CHECKING:
    from boxfleet.results.result import Result

Row = tuple[str, str, str]  # of a summary: name, value, meaning
GAP: Final[Row] = ("", "", "")


def percent(share: float | None) -> str:
    if share is None:
        return "-"
    return f"{share:.2%}" if 0.00005 <= share < 0.00995 else f"{share:.1%}"


def with_interval(share: float, half_width: float | None) -> str:
    text = percent(share)
    decimals = len(text.partition(".")[2]) - 1
    return text + ("" if half_width is None else f" ± {half_width:.{decimals}%}")


def class_loss(entry: dict[str, Any]) -> str:
    return "-" if entry["loss"] is None else with_interval(entry["loss"], (entry["ci95"] or {}).get("loss"))


def show_count(count: float) -> str:
    return f"{count:,.0f}" if count == int(count) or abs(count) >= 1000 else f"{count:.4g}"


def bit_rate(bits_s: float) -> str:
    return show_rate(bits_s / 8)


class QualityWords(NamedTuple):
    name: str
    meaning: str
    show: Callable[[float], str]


QUALITY: Final = {
    "rebuffering": QualityWords("Rebuffering", "time stalled, over time stalled and played", percent),
    "stalled_viewings": QualityWords("Stalled viewings", "had at least one stall", percent),
    "start_delay_s": QualityWords("Start delay", "from asking to playing, on average", show_seconds),
    "mean_bit_s": QualityWords("Mean bit rate", "of what was played", bit_rate),
    "switches_per_minute": QualityWords("Switches", "of rendition, in a minute of play", "{:.2f}".format),
}
_SHOWN: Final = {"origin_p95_bit_s": bit_rate} | {name: words.show for name, words in QUALITY.items()}


def figure(name: str, value: float | None, half_width: float | None = None) -> str:
    """A value of the measure with this name."""
    show = _SHOWN.get(name, percent)
    if value is None:
        return "-"
    if show is percent:
        return with_interval(value, half_width)
    return show(value) + (f" ± {show(half_width)}" if half_width else "")


def measure_of(result: "Result", name: str) -> float | None:
    """The mean of any measure that a result's `by_run` has."""
    value: float | None = result.quality[name] if name in QUALITY else getattr(result, name)
    return value


def ratio(result: "Result", name: str) -> str:
    """Any measure that is a mean over runs, with its confidence interval."""
    return figure(name, measure_of(result, name), (result.ci95 or {}).get(name))
