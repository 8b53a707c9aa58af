"""What the readers take and give."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from client.workload import Floats, Ints


@dataclass(frozen=True, kw_only=True)
class Reading:
    """How to read a file. What is left out is found from the file itself."""

    trace_format: str | None = None
    time_column: str | None = None
    title_column: str | None = None
    size_column: str | None = None
    duration_column: str | None = None
    views_column: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    time_unit: str | None = None
    viewing_gap: float | None = None
    max_broken: float | None = None


@dataclass
class Skip:
    """Rows left out for one reason. Broken ones could not be read; the others are not new requests."""

    reason: str
    broken: bool
    rows: int = 0
    lines: list[int] = field(default_factory=list)  # the first few
    example: str = ""


@dataclass(frozen=True, repr=False, eq=False)
class Trace:
    """A request trace or, without times, a popularity table. Titles are in order of views, most first."""

    format: str
    rows: int  # of data, skipped ones included
    names: Sequence[str]
    views: Floats  # by title, as are the next two, where 0 stands for not known
    sizes: Ints | None = None
    durations: Floats | None = None
    times: Floats | None = None  # by request, as are the next two; seconds from the first, ascending
    ranks: Ints | None = None  # the position of the request's title in `names`
    holds: Floats | None = None  # seconds watched, or 0
    skips: Sequence[Skip] = ()
    assumptions: Sequence[str] = ()

    @property
    def titles(self) -> int:
        return len(self.names)

    @property
    def requests(self) -> int | None:
        return None if self.times is None else len(self.times)

    @property
    def span_s(self) -> float | None:
        return None if self.times is None else float(self.times[-1])

    @property
    def skipped(self) -> int:
        return sum(skip.rows for skip in self.skips)

    def notes(self) -> list[str]:
        """What a result that rests on this file should say about it."""
        notes = list(self.assumptions)
        for skip in self.skips:
            lines = ", ".join(map(str, skip.lines)) + (", ..." if skip.rows > len(skip.lines) else "")
            where = f" (line {lines})" if skip.broken else ""
            notes.append(
                f"Skipped {skip.rows:,} {'row' if skip.rows == 1 else 'rows'}: {skip.reason}{where}."
            )
        return notes

    def __repr__(self) -> str:
        return f"Trace(format={self.format!r}, requests={self.requests}, titles={self.titles})"
