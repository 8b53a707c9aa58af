"""The rows of a summary that only a live run has."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Final

from boxfleet.results.figures import GAP, Row, bit_rate, figure, percent
from boxfleet.units import show_bytes, show_seconds
from client.load.tally import LATE_S

if TYPE_CHECKING:
    from boxfleet.results.result import Result

_MOST_BOXES: Final = 8
_NOTICED_REBUFFERING: Final = 0.001


def live_rows(result: "Result", live: dict[str, Any]) -> Iterator[Row]:
    yield from _box_rows(live.get("by_box", []))
    if live.get("lines"):
        yield from (GAP, ("Lines", "", "as measured before the run"))
        yield from map(line_row, live["lines"])
    yield GAP
    yield from _playback(result, live)


def stalling_boxes(boxes: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """The worst first."""
    stalling = [box for box in boxes if (box["rebuffering"] or 0) >= _NOTICED_REBUFFERING]
    return sorted(stalling, key=lambda box: -box["rebuffering"])


def _box_rows(boxes: list[dict[str, Any]]) -> Iterator[Row]:
    if stalling := stalling_boxes(boxes):
        yield from (GAP, ("By box", "", f"rebuffering, on {len(stalling):,} of {len(boxes):,} boxes"))
    for box in stalling[:_MOST_BOXES]:
        stalled, rate = percent(box["stalled_viewings"]), figure("mean_bit_s", box["mean_bit_s"])
        meaning = f"{stalled} of its {box['viewings']:,} viewings stalled on it; it played {rate}"
        yield f"  {box['box']}", percent(box["rebuffering"]), meaning


def line_row(line: dict[str, Any]) -> Row:
    measured, (first, *others) = line["measured"], line["of"]
    owners = first + f" and {len(others):,} more" * bool(others)
    meaning = f"round trip {show_seconds(measured['round_trip_s'])}, loss {percent(measured['packet_loss'])}"
    return f"  {owners}", bit_rate(measured["bit_s"]) if measured["bit_s"] else "-", meaning


def _playback(result: "Result", live: dict[str, Any]) -> Iterator[Row]:
    yield "Failed", f"{result.failed:,}", "viewers who did not get all their bytes"
    yield "Corrupt", f"{result.corrupt:,}", "viewers who got wrong bytes"
    if live.get("late_share") is not None:
        yield (
            "Late segments",
            percent(live["late_share"]),
            f"of {live['segments']:,} came over {LATE_S:g} s late",
        )
    yield "Stalls", f"{live['stalls']:,}", "times that a player had nothing to play"
    for name, key in (
        ("First bytes", "start_delay_s"),
        ("Move gap", "handover_gap_s"),
        ("Lateness", "lateness_s"),
    ):
        if live[key]["median"] is not None:
            late = " of the generator" * (key == "lateness_s")
            meaning = f"median{late}; 99% within {show_seconds(live[key]['p99'])}"
            yield name, show_seconds(live[key]["median"]), meaning
    if "throughput_bytes_s" in live:
        yield "Throughput", f"{show_bytes(live['throughput_bytes_s'])}/s", "to viewers"
    if count := live.get("origin_count"):
        taken = count["viewers_took"] + count["boxes_took"]
        more = count["origin_sent"] - taken  # such as the playlists, which the tracker takes
        verdict = f"{show_bytes(abs(more))} {'more' if more > 0 else 'less'} than" if more else "just what"
        yield (
            "Origin's count",
            show_bytes(count["origin_sent"]),
            f"sent in all, {verdict} viewers and boxes took",
        )
    if live.get("on_time") is False:
        yield "On time", "no", "this machine could not keep up, so the figures above are off"
