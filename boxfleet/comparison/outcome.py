"""A finished grid, as rows, CSV, JSON and HTML."""

import csv
import html
import io
import json
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from boxfleet.comparison.caveats import caveats
from boxfleet.comparison.cells import (
    CellResults,
    byte_measures,
    class_names,
    floor_headings,
    in_words,
    labels,
    moves_per_request,
    ranked_by,
)
from boxfleet.comparison.contests import from_first
from boxfleet.comparison.grid import Point
from boxfleet.results.figures import QUALITY, class_loss, measure_of, percent, ratio
from boxfleet.results.result import COUNTS, Result
from boxfleet.results.summary import printable
from boxfleet_wire import outcomes
from boxfleet_wire.util.atomic_write import write_whole

SCHEMA = 1
_QUALITY_HEADINGS = {"rebuffering": "rebuffering", "stalled_viewings": "stalled", "mean_bit_s": "bit rate"}
_Entries = Callable[[Result], list[dict[str, Any]]]
# What a spreadsheet would run as a formula, or turn into a number, a date or a truth value.
_NOT_TEXT_TO_A_SPREADSHEET = re.compile(
    r"\s*[-=+@'#].*|[\t\r].*|(?=.*\d)(?:[\W\d]|[ap]m|e|t|z|(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*+)++"
    r"|true|false",
    re.IGNORECASE | re.DOTALL,
)


@dataclass(frozen=True, repr=False)
class Comparison(CellResults):
    """One result for each point of the grid. A point lacks an axis that its policies have no use for."""

    resumed: int = field(default=0, compare=False)  # runs taken from an earlier attempt

    def rows(self) -> list[dict[str, Any]]:
        """One flat row a cell, as in results.csv; `pandas.DataFrame` takes them as they are."""
        rows = [
            self._place(point) | _measures(result) | gaps | _admissions(result)
            for (point, result), gaps in zip(self._cells(), self._differences(), strict=True)
        ]
        columns = dict.fromkeys(column for row in rows for column in row)
        return [columns | row for row in rows]

    def to_dict(self) -> dict[str, Any]:
        """The document in results.json."""
        cells = [
            {"point": point, **result.to_dict(), **gaps}
            for (point, result), gaps in zip(self._cells(), self._differences(), strict=True)
        ]
        deployed = {"tracker": self.tracker, "caches": self.caches} if self.tracker else {}
        return {"schema": SCHEMA, "axes": self.axes, "results": cells, "left_out": self.left_out, **deployed}

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Writes results.csv, results.json, report.html, and a CSV file for each breakdown that there is.

        Those are titles.csv, origin_rate.csv, renditions.csv, positions.csv, zones.csv and boxes.csv.
        """
        from boxfleet.comparison.report import render

        Path(folder).mkdir(parents=True, exist_ok=True)
        write_whole(Path(folder, "results.json"), json.dumps(self.to_dict(), indent=2).encode() + b"\n")
        write_whole(Path(folder, "results.csv"), _csv(self.rows()))
        write_whole(Path(folder, "titles.csv"), _csv(self._entries(lambda result: result.title_loss)))
        breakdowns: dict[str, _Entries] = {
            "origin_rate": _origin_rates,
            "renditions": lambda result: result.by_rendition,
            "positions": lambda result: result.by_position,
            "zones": lambda result: [{"zone": name, **entry} for name, entry in result.by_zone.items()],
            "boxes": lambda result: (result.live or {}).get("by_box", []),
        }
        for name, entries in breakdowns.items():
            if rows := self._entries(entries):
                write_whole(Path(folder, f"{name}.csv"), _csv(rows))
        write_whole(Path(folder, "report.html"), render(self).encode(errors="replace"))

    def _cells(self) -> Iterator[tuple[Point, Result]]:
        return zip(self.points, self.results, strict=True)

    def _entries(self, of: _Entries) -> list[dict[str, Any]]:
        """Those entries of every result, each after its cell's place in the grid."""
        return [self._place(point) | row for point, result in self._cells() for row in of(result)]

    def _differences(self) -> list[dict[str, float | None]]:
        """By cell, from the first policy that met the same requests."""
        rows: list[dict[str, float | None]] = [{} for _ in self.results]
        for measure in ("origin_load", "loss", *["cost"] * self.has_zones):
            gaps = from_first(self, measure)
            for cell, row in enumerate(rows):
                row[f"{measure}_difference"], row[f"{measure}_difference_ci95"] = gaps.get(cell, (None, None))
        return rows

    def _place(self, point: Point) -> dict[str, Any]:
        return {axis: point.get(axis) for axis in self.axes}

    def __repr__(self) -> str:
        floors, gaps = floor_headings(self), from_first(self, ranked_by(self))
        lead, *parts = byte_measures(self)
        classes = class_names(self)
        quality = [
            name for name in _QUALITY_HEADINGS if name == "rebuffering" or _is_telling(self.results, name)
        ]
        headings = [
            in_words(lead),
            *["against first"] * bool(gaps),
            *map(in_words, parts),
            *map(_QUALITY_HEADINGS.__getitem__, quality),
        ]
        headings += ["loss", *classes, *floors.values()]
        rows = [[*self.axes, *headings, "moves/request"]]
        for cell, (point, result) in enumerate(self._cells()):
            row = [*labels(self.axes, point), ratio(result, lead)]
            if gaps:
                row.append(str(gaps.get(cell, "")))
            row += [ratio(result, name) for name in (*parts, *quality, "loss")]
            row += [class_loss(result.by_class[name]) if name in result.by_class else "-" for name in classes]
            row += [percent(getattr(result, name)) for name in floors]
            rows.append([*row, f"{moves_per_request(result):.2f}"])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        aligns = "<" * len(self.axes) + ">" * (len(headings) + 1)
        table = "\n".join("   ".join(map("{:{}{}}".format, row, aligns, widths)) for row in rows)
        warnings = "\n".join(map(printable, caveats(self)))
        return f"{table}\n\n{warnings}" if warnings else table

    def _repr_html_(self) -> str:
        """The report in a frame, so that it does not touch a notebook's own styles."""
        from boxfleet.comparison.report import render

        page = html.escape(render(self))
        return f'<iframe srcdoc="{page}" style="width:100%;height:700px;border:0"></iframe>'


def _is_telling(results: Sequence[Result], measure: str) -> bool:
    """Whether the terminal's table, which has little room, should show it."""
    return any(result.live for result in results) or (
        measure != "mean_bit_s" and any(result.quality[measure] for result in results)
    )


def _origin_rates(result: Result) -> list[dict[str, Any]]:
    rate = result.origin_rate or {"bit_s": []}
    return [
        {"from_s": step * rate["step_s"], "origin_bit_s": each} for step, each in enumerate(rate["bit_s"])
    ]


def _measures(result: Result) -> dict[str, Any]:
    ci95 = result.ci95 or {}
    return {
        "origin_load": result.origin_load,
        "origin_load_ci95": ci95.get("origin_load"),
        "loss": result.loss,
        "loss_ci95": ci95.get("loss"),
        "floor": result.floor,
        "slot_use": result.slot_use,
        **{name: getattr(result, name) for name in COUNTS},
        **{f"bytes_{name}": count for name, count in result.bytes.items()},
        "viewings": result.viewings,
        "origin_floor": result.origin_floor,
        "late_share": (result.live or {}).get("late_share"),
        **{
            column: value
            for name in ("origin_p95_bit_s", *QUALITY, "crossing", "cost")
            for column, value in ((name, measure_of(result, name)), (f"{name}_ci95", ci95.get(name)))
        },
        "cost_floor": result.cost_floor,
    }


def _admissions(result: Result) -> dict[str, Any]:
    def waits(prefix: str, found: Mapping[str, Any] | None) -> dict[str, Any]:
        times = {f"{prefix}wait_{name}": (found or {}).get(name) for name in ("mean_s", "p99_s")}
        return {f"{prefix}waited": found["requests"] if found else 0, **times}

    columns: dict[str, Any] = {
        f"rejected_{cause}": result.rejections.get(cause, 0) for cause in outcomes.NAMES[outcomes.NO_COPY :]
    }
    columns |= waits("", result.waits)
    for name, entry in result.by_class.items():
        columns |= {f"class_{name}_{key}": entry[key] for key in ("requests", "rejected", "loss")}
        columns[f"class_{name}_loss_ci95"] = (entry["ci95"] or {}).get("loss")
        columns |= waits(f"class_{name}_", entry["waits"])
    return columns | {f"counter_{name}": count for name, count in result.counters.items()}


def _csv(rows: Sequence[Mapping[str, Any]]) -> bytes:
    def cell(key: str, value: Any) -> Any:
        if not isinstance(value, str) or ("." in key and re.fullmatch(r"-?\d+\.?\d*", value)):
            return value  # an option's value from a flag is text, and may be meant as a number
        return "'" + value if _NOT_TEXT_TO_A_SPREADSHEET.fullmatch(value) else value

    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerows(list(row) for row in rows[:1])
    writer.writerows([cell(key, value) for key, value in row.items()] for row in rows)
    # Excel needs the mark to read accents; without any, scripts are spared it.
    return text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig", "replace")
