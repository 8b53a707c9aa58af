"""A finished grid, as rows, CSV, JSON and HTML."""

import csv
import html
import io
import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from boxfleet.comparison.caveats import caveats
from boxfleet.comparison.cells import CellResults, class_names, floor_headings, labels, moves_per_request
from boxfleet.comparison.contests import from_first
from boxfleet.comparison.grid import Point
from boxfleet.results.result import COUNTS, Result
from boxfleet.results.summary import class_loss, percent, printable, ratio
from boxfleet_wire import outcomes
from boxfleet_wire.util.atomic_write import write_whole

SCHEMA = 1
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
        """Writes results.csv, titles.csv, results.json and report.html.

        Results that have origin load by rendition and by position add renditions.csv and positions.csv.
        """
        from boxfleet.comparison.report import render

        Path(folder).mkdir(parents=True, exist_ok=True)
        write_whole(Path(folder, "results.json"), json.dumps(self.to_dict(), indent=2).encode() + b"\n")
        write_whole(Path(folder, "results.csv"), _csv(self.rows()))
        write_whole(Path(folder, "titles.csv"), _csv(self._entries("title_loss")))
        for name in ("rendition", "position"):
            if rows := self._entries(f"by_{name}"):
                write_whole(Path(folder, f"{name}s.csv"), _csv(rows))
        write_whole(Path(folder, "report.html"), render(self).encode(errors="replace"))

    def _cells(self) -> Iterator[tuple[Point, Result]]:
        return zip(self.points, self.results, strict=True)

    def _entries(self, name: str) -> list[dict[str, Any]]:
        """The entries in that list of every result, each after its cell's place in the grid."""
        return [self._place(point) | row for point, result in self._cells() for row in getattr(result, name)]

    def _differences(self) -> list[dict[str, float | None]]:
        """By cell, from the first policy that met the same requests."""
        rows: list[dict[str, float | None]] = [{} for _ in self.results]
        for measure in ("origin_load", "loss"):
            gaps = from_first(self, measure)
            for cell, row in enumerate(rows):
                row[f"{measure}_difference"], row[f"{measure}_difference_ci95"] = gaps.get(cell, (None, None))
        return rows

    def _place(self, point: Point) -> dict[str, Any]:
        return {axis: point.get(axis) for axis in self.axes}

    def __repr__(self) -> str:
        floors, gaps = floor_headings(self), from_first(self, "origin_load")
        classes = class_names(self)
        headings = ["origin load", *["against first"] * bool(gaps), "loss", *classes, *floors.values()]
        rows = [[*self.axes, *headings, "moves/request"]]
        for cell, (point, result) in enumerate(self._cells()):
            row = [*labels(self.axes, point), ratio(result, "origin_load")]
            if gaps:
                row.append(str(gaps.get(cell, "")))
            row.append(ratio(result, "loss"))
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
