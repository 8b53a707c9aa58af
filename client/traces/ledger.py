"""Accounts for every row that does not become a request, and for every assumption."""

from collections.abc import Sequence
from dataclasses import dataclass

from boxfleet_wire.errors import InputError
from client.traces import limits
from client.traces.model import Skip

_LINES_SHOWN = 10
_EXAMPLE_LENGTH = 80
_ROWS_TO_GIVE_UP_EARLY = 50_000


@dataclass
class Batch:
    """Some rows of any text format, as columns of text by role: time, title, size, status and so on."""

    lines: Sequence[int]
    cells: dict[str, Sequence[str]]


class Ledger:
    def __init__(self, broken_share: float | None) -> None:
        self.notes: list[str] = []
        self.kept = 0
        self._skips: dict[str, Skip] = {}
        self._broken_share = limits.BROKEN_SHARE if broken_share is None else broken_share
        self._handful = limits.HANDFUL_OF_ROWS if broken_share is None else 0

    @property
    def skips(self) -> list[Skip]:
        return sorted(self._skips.values(), key=lambda skip: (not skip.broken, -skip.rows, skip.reason))

    @property
    def skipped(self) -> int:
        return sum(skip.rows for skip in self._skips.values())

    def broken(self, reason: str, line: int, text: str) -> None:
        """A row that could not be read."""
        skip = self._record(reason, [line], 1, broken=True)
        skip.example = skip.example or text[:_EXAMPLE_LENGTH]

    def passed_over(self, reason: str, lines: Sequence[int], rows: int | None = None) -> None:
        """Rows that were understood, and are not requests."""
        if rows := len(lines) if rows is None else rows:
            self._record(reason, lines, rows, broken=False)

    def _record(self, reason: str, lines: Sequence[int], rows: int, *, broken: bool) -> Skip:
        skip = self._skips.get(reason) or self._skips.setdefault(reason, Skip(reason, broken))
        skip.rows += rows
        skip.lines += map(int, lines[: _LINES_SHOWN - len(skip.lines)])
        return skip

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
                f"such as line {worst.lines[0]}: {worst.reason}{example}. {_advice(worst.reason)}"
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
        "size": "--size-column (which may be 'none') and --decimal",
        "duration": "--duration-column (which may be 'none') and --decimal",
        "views": "--views-column and --decimal",
        "cells": "--delimiter",
    }
    return "Check " + next((flag for word, flag in flags.items() if word in reason.split()), "--trace-format")
