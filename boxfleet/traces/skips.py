"""Accounts for every row that does not become a request, and for every assumption."""

import bisect
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from boxfleet.arrays import Column
from boxfleet.traces import limits
from boxfleet.traces.model import Skip
from boxfleet_wire.errors import InputError

_LINES_SHOWN = 10
_EXAMPLE_LENGTH = 80
_ROWS_TO_GIVE_UP_EARLY = 50_000


@dataclass
class Batch:
    """Some rows of any text format, as columns of text by role: time, title, size, status and so on."""

    lines: Sequence[int]
    cells: dict[str, Sequence[str]]
    numbers: dict[str, Column] = field(default_factory=dict)  # columns that are read already


class SkipLog:
    """Numbers lines in one run through all files, but reports each by its place in its own file."""

    def __init__(self, broken_share: float | None) -> None:
        self.notes: list[str] = []
        self.kept = 0
        self._skips: dict[str, Skip] = {}
        self._lost_cells: dict[str, Skip] = {}  # by role
        self._broken_share = limits.BROKEN_SHARE if broken_share is None else broken_share
        self._handful = limits.HANDFUL_OF_ROWS if broken_share is None else 0
        self._files: list[str] = []
        self._lines_before: list[int] = []  # by file
        self._last_line = 0

    @property
    def skips(self) -> list[Skip]:
        skips = sorted(self._skips.values(), key=lambda skip: (not skip.broken, -skip.rows, skip.reason))
        return list(map(self._by_file, skips))

    @property
    def skipped(self) -> int:
        return sum(skip.rows for skip in self._skips.values())

    def begin_file(self, name: str) -> None:
        self._files.append(name)
        self._lines_before.append(self._last_line)

    def running_numbers(self, lines: Sequence[int]) -> NDArray[np.uint32]:
        """Turns line numbers of the present file into the running numbers that `taken_back` takes."""
        self._last_line = max(self._last_line, self._lines_before[-1] + lines[-1])
        return np.array(lines, np.uint32) + np.uint32(self._lines_before[-1])

    def broken(self, reason: str, line: int, text: str) -> None:
        """A row that could not be read."""
        self._record(self._skips, reason, line, text, broken=True)

    def passed_over(self, reason: str, line: int) -> None:
        """A row that was understood, and is not a request."""
        self._record(self._skips, reason, line, "", broken=False)

    def lost_cell(self, role: str, line: int, text: str) -> None:
        """A cell that could not be read, in a row that can do without it."""
        self._record(self._lost_cells, role, line, text, broken=True)

    def taken_back(self, reason: str, lines: NDArray[np.uint32], *, broken: bool = False) -> None:
        """Rows that were kept at first, and turned out not to be requests."""
        if len(lines):
            first = np.sort(np.partition(lines, min(_LINES_SHOWN, len(lines) - 1))[:_LINES_SHOWN])
            self._skips[reason] = Skip(reason, broken, len(lines), first.tolist())
            self.kept -= len(lines)

    def _record(self, skips: dict[str, Skip], reason: str, line: int, text: str, *, broken: bool) -> None:
        skip = skips.get(reason) or skips.setdefault(
            reason, Skip(reason, broken, example=text[:_EXAMPLE_LENGTH])
        )
        skip.rows += 1
        if len(skip.lines) < _LINES_SHOWN:
            skip.lines.append(self._lines_before[-1] + line)
            self._last_line = max(self._last_line, skip.lines[-1])

    def _by_file(self, skip: Skip) -> Skip:
        files = [bisect.bisect_left(self._lines_before, line) - 1 for line in skip.lines]
        return replace(
            skip,
            lines=[line - self._lines_before[file] for line, file in zip(skip.lines, files, strict=True)],
            files=[name for file in files if (name := self._files[file])],
        )

    def lost_cells(self) -> list[str]:
        return [
            f"Rows whose {role} cannot be read ({skip.rows:,}, such as {skip.example!r} on "
            f"{self._by_file(skip).where(1)}) count without it. {_advice(role)}."
            for role, skip in sorted(self._lost_cells.items())
        ]

    def check(self, *, finished: bool) -> None:
        """Refuses a file with too many broken rows. One that is nearly all broken is refused early."""
        skips = self.skips
        broken = sum(skip.rows for skip in skips if skip.broken)
        rows = self.kept + self.skipped
        if rows > limits.MOST_ROWS:
            raise InputError(f"more than the limit of {limits.MOST_ROWS:,} rows; use a part of it")
        if finished:
            tolerated = max(min(self._handful, self.kept), self._broken_share * rows) if self.kept else 0
        else:
            tolerated = max(_ROWS_TO_GIVE_UP_EARLY, self._broken_share * rows, 0.9 * rows)
        if broken > tolerated:
            worst = skips[0]
            example = f" ({worst.example!r})" if worst.example else ""
            raise InputError(
                f"{broken:,} of {'' if finished else 'the first '}{rows:,} rows cannot be read, "
                f"such as {worst.where(1)}: {worst.reason}{example}. {_advice(worst.reason)}"
                + ("; --max-broken 1 skips them all" if self.kept else "")
            )
        if finished and not self.kept:
            raise InputError(
                f"no requests in {rows:,} rows; most are {skips[0].reason}" if rows else "it has no rows"
            )


def _advice(reason: str) -> str:
    flags = {
        "time": "--time-column, --time-unit and --date-order",
        "title": "--title-column",
        "views": "--views-column and --decimal",
        "cells": "--delimiter",
        "log": "--trace-format, or give --log-format",
    }
    for role in ("size", "duration", "runtime"):
        flags[role] = f"--{role}-column (which may be 'none') and --decimal"
    return "Check " + next((flag for word, flag in flags.items() if word in reason.split()), "--trace-format")
