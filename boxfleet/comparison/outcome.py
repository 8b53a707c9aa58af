"""A finished grid, as rows, CSV, JSON and HTML."""

import csv
import io
import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from boxfleet.comparison.grid import Point, show_value
from boxfleet.result import COUNTS, Result
from boxfleet.summary import percent, ratio
from boxfleet_wire.files import write_whole

SCHEMA = 1
# What a spreadsheet would run as a formula, or turn into a number, a date or a truth value.
_NOT_TEXT_TO_A_SPREADSHEET = re.compile(
    r"\s*[-=+@'#].*|[\t\r].*|(?=.*\d)(?:[\W\d]|[ap]m|e|t|z|(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*+)++"
    r"|true|false",
    re.IGNORECASE | re.DOTALL,
)


@dataclass(frozen=True, repr=False)
class Comparison:
    """One result for each point of the grid. A point lacks an axis that its policies have no use for."""

    axes: dict[str, list[Any]]
    points: list[Point]
    results: list[Result]
    left_out: list[str]
    resumed: int = field(default=0, compare=False)  # runs taken from an earlier attempt

    def rows(self) -> list[dict[str, Any]]:
        """One flat row a cell, as in results.csv; `pandas.DataFrame` takes them as they are."""
        return [self._place(point) | _measures(result) for point, result in self._cells()]

    def to_dict(self) -> dict[str, Any]:
        """The document in results.json."""
        cells = [{"point": point, **result.to_dict()} for point, result in self._cells()]
        return {"schema": SCHEMA, "axes": self.axes, "results": cells, "left_out": self.left_out}

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Writes results.csv, titles.csv, results.json and report.html."""
        from boxfleet.comparison.report import render

        titles = [
            self._place(point) | title for point, result in self._cells() for title in result.title_loss
        ]
        Path(folder).mkdir(parents=True, exist_ok=True)
        write_whole(Path(folder, "results.json"), json.dumps(self.to_dict(), indent=2).encode() + b"\n")
        write_whole(Path(folder, "results.csv"), _csv(self.rows()))
        write_whole(Path(folder, "titles.csv"), _csv(titles))
        write_whole(Path(folder, "report.html"), render(self).encode(errors="replace"))

    def _cells(self) -> Iterator[tuple[Point, Result]]:
        return zip(self.points, self.results, strict=True)

    def _place(self, point: Point) -> dict[str, Any]:
        return {axis: point.get(axis) for axis in self.axes}

    def __repr__(self) -> str:
        rows = [[*self.axes, "origin load", "loss", "floor", "moves/request"]]
        for point, result in self._cells():
            floor = "-" if result.floor is None else percent(result.floor)
            rows.append(
                [*labels(self.axes, point), ratio(result, "origin_load"), ratio(result, "loss"), floor]
            )
            rows[-1].append(f"{moves_per_request(result):.2f}")
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        aligns = "<" * len(self.axes) + ">>>>"
        return "\n".join(
            "   ".join(
                f"{text:{align}{width}}" for text, align, width in zip(row, aligns, widths, strict=True)
            )
            for row in rows
        )

    def _repr_html_(self) -> str:
        from boxfleet.comparison.report import render_in_frame

        return render_in_frame(self)


def labels(axes: Mapping[str, Any], point: Point) -> list[str]:
    return [show_value(axis, point[axis]) if axis in point else "-" for axis in axes]


def moves_per_request(result: Result) -> float:
    return result.moves / max(result.requests, 1)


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
    }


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
