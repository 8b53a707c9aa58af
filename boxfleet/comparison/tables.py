"""The report's smaller tables. Each has a row for every cell, and is left out if it would say nothing."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from boxfleet.comparison.cells import CellResults, labels
from boxfleet.results.breakdown import entry_name
from boxfleet.results.figures import QUALITY, class_loss, percent, ratio, show_count
from boxfleet.results.live_rows import line_row, stalling_boxes
from boxfleet.results.result import Result
from boxfleet.results.zones import zone_label
from boxfleet.units import show_seconds

Texts = dict[str, str]  # by column


class ReportTable(NamedTuple):
    title: str
    columns: list[str]
    rows: list[tuple[list[str], list[str]]]  # a cell's labels and figures


def tables(comparison: CellResults) -> Iterator[ReportTable]:
    kinds: dict[str, Callable[[Result], Texts]] = {
        "Cost by zone": lambda result: _zones(result, "cost"),
        "Origin load by zone": lambda result: _zones(result, "origin_load"),
        "Crossing by zone": lambda result: _zones(result, "crossing"),
        "What viewers got, and the origin's peak": _quality,
        "Boxes that stalled their viewers most, by rebuffering": _worst_boxes,
        "Lines, as measured before the run": _lines,
        "Loss by class": lambda result: {name: class_loss(entry) for name, entry in result.by_class.items()},
        "Waits": _waits,
        "Rejected requests, by cause": lambda result: {
            cause.replace("_", " "): percent(count / result.requests)
            for cause, count in result.rejections.items()
        },
        "Policy counters": lambda result: {
            name: show_count(count) for name, count in result.counters.items()
        },
        "Origin load by rendition": lambda result: _loads(result.by_rendition),
        "Origin load by position": lambda result: _loads(result.by_position),
    }
    for title, texts_of in kinds.items():
        texts = list(map(texts_of, comparison.results))
        if columns := list(dict.fromkeys(column for cell in texts for column in cell)):
            rows = [
                (labels(comparison.axes, point), [cell.get(column, "-") for column in columns])
                for point, cell in zip(comparison.points, texts, strict=True)
            ]
            yield ReportTable(title, columns, rows)


def _zones(result: Result, measure: str) -> Texts:
    return {zone_label(name): percent(entry[measure]) for name, entry in result.by_zone.items()}


def _quality(result: Result) -> Texts:
    texts = {words.name: ratio(result, measure) for measure, words in QUALITY.items()}
    return texts | {"Origin's 95th percentile": ratio(result, "origin_p95_bit_s")}


def _worst_boxes(result: Result) -> Texts:
    boxes = stalling_boxes((result.live or {}).get("by_box", []))
    places = ("worst", "second", "third", "fourth")
    return {
        place: f"{box['box']}: {percent(box['rebuffering'])}"
        for place, box in zip(places, boxes, strict=False)
    }


def _lines(result: Result) -> Texts:
    rows = map(line_row, (result.live or {}).get("lines", []))
    return {owners.strip(): f"{rate}, {rest}" for owners, rate, rest in rows}


def _waits(result: Result) -> Texts:
    groups = {"": result.waits} | {f"{name}: ": entry["waits"] for name, entry in result.by_class.items()}
    texts = {}
    for prefix, waits in groups.items():
        if waits:
            texts[f"{prefix}share that waited"] = percent(waits["share"])
            texts[f"{prefix}mean"] = show_seconds(waits["mean_s"])
            texts[f"{prefix}99% within"] = show_seconds(waits["p99_s"])
    return texts


def _loads(entries: list[dict[str, Any]]) -> Texts:
    return {entry_name(entry): percent(entry["origin_load"]) for entry in entries if len(entries) > 1}
