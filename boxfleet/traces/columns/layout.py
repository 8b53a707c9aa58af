"""Decides which column has which role. If the names and first rows leave doubt, it asks for a flag."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field

from boxfleet.log_formats import LogFormat
from boxfleet.scenario.settings import Settings
from boxfleet.traces.columns import role_checks, roles
from boxfleet.traces.columns.addresses import address_in, wants_addresses
from boxfleet.traces.columns.numbers import looks_numeric
from boxfleet.traces.columns.role_checks import mostly
from boxfleet.traces.columns.roles import FLAGGED, chosen, words_of
from boxfleet.traces.urls import names_a_package_file
from boxfleet_wire.errors import InputError

ROWS_TO_JUDGE_BY = 200
_TABLE_ROLES = ("title", "views", "size", "duration", "runtime")
_LONGEST_USUAL_TITLE_S = 4 * 3600
_LONG_TITLE_S = 3000


@dataclass
class BatchLayout:
    """What a format says about the batches that it gives."""

    format: str
    header: Sequence[str]
    places: dict[str, int]  # by role
    is_log: bool = False  # a row is a response, and not yet a viewing
    units: dict[str, str] = field(default_factory=dict)  # by role, where one is known
    likely_mark: str | None = "."  # the decimal mark, if the cells do not tell
    notes: list[str] = field(default_factory=list)

    @property
    def key(self) -> int:
        """The column that usually begins with a digit in a row of data, and in no other row."""
        return self.places["time"] if "time" in self.places else self.places["views"]

    @property
    def names(self) -> dict[str, str]:
        return {role: self.header[place].strip() for role, place in self.places.items() if role != "extra"}

    def note_columns(self) -> None:
        """Adds a note on the columns used, unless their names say it all."""
        used = {role: name for role, name in self.names.items() if role in (*FLAGGED, "address")}
        if any(name.lower() != role for role, name in used.items()):
            listed = ", ".join(f"{role} from {name!r}" for role, name in used.items())
            self.notes.insert(0, f"Columns: {listed}.")


class Sample:
    """A header and the first rows below it."""

    def __init__(self, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
        self.header, self._rows = header, rows[:ROWS_TO_JUDGE_BY]
        self.objections: dict[tuple[str, int], str] = {}  # by role and column

    def column(self, place: int | None) -> list[str]:
        return [row[place].strip() for row in self._rows if place is not None and place < len(row)]

    @functools.cached_property
    def dated(self) -> list[int]:
        """The columns that could say when a request came."""
        return [
            place
            for place, name in enumerate(self.header[:100])
            if role_checks.holds_dates(cells := self.column(place))
            and not role_checks.objection_to_time(words_of(name), cells, dates_elsewhere=False)
            and not {"id", "size", "bytes"} & set(words_of(name))
        ]

    def suits(self, role: str, place: int) -> bool:
        name, objection = self.header[place], None
        if role == "title":
            objection = role_checks.objection_to_title(self.column(place))
        elif role == "time":
            objection = role_checks.objection_to_time(
                words_of(name), self.column(place), dates_elsewhere=bool(self.dated)
            )
        if objection:
            self.objections[role, place] = f"{name.strip()!r} {objection}"
        return not objection


def layout_of(
    name: str, sample: Sample, reading: Settings, expect: str | None, format: LogFormat | None = None
) -> BatchLayout:
    """With a time the file is a trace; with views, a popularity table."""
    format = format or roles.format_marked_by(sample.header)
    layout = BatchLayout(
        format.name if format else name, sample.header, _assign(sample, reading, expect, format)
    )
    places = layout.places

    def cells(role: str) -> list[str]:
        return sample.column(places.get(role))

    if not mostly(cells("time"), role_checks.CLOCK):
        places.pop("date", None)
    for role, shape in (("status", r"[0-5]\d\d(\.0)?"), ("method", "get|head|post|put|options")):
        if not format and not mostly(role_checks.filled(cells(role)), shape):
            places.pop(role, None)
    layout.is_log = "time" in places and bool(
        format or "status" in places or "method" in places or mostly(cells("title"), names_a_package_file)
    )
    unwanted = ["sent"] * bool(reading.size_column)
    if not layout.is_log:
        unwanted = [role for role in places if role not in (*FLAGGED, "date")]
    elif not reading.duration_column and (format or mostly(cells("title"), r"([a-z]+ )?(/|\w+://).*")):
        unwanted += ["duration", "runtime"]  # in a server's log that is how long the response took
    viewers = _address_columns(layout, sample, reading, format) if wants_addresses(reading) else {}
    for role in unwanted:
        places.pop(role, None)
    places |= viewers

    if format:
        layout.units["taken"] = format.taken_unit
        return layout
    layout.units = {role: unit for role, name in layout.names.items() if (unit := roles.unit_in(name, role))}
    _settle_play_times(layout, sample, reading)
    if "time" in places and not layout.is_log and not reading.time_column:
        _refuse_dated_table(layout, sample)
    return layout


def _assign(
    sample: Sample, reading: Settings, expect: str | None, format: LogFormat | None
) -> dict[str, int]:
    header = sample.header
    found = roles.candidates(header, reading, format, sample.suits)
    header_text = _listed(header)
    for role in FLAGGED:
        if (choice := chosen(reading, role)) and choice.lower() != "none" and role not in found:
            raise InputError(f"--{role}-column {choice}: no such column among {header_text}")
    if "title" not in found and sum(map(bool, header)) == 2 and len(found) == 1:
        others = [place for place, name in enumerate(header) if name and [place] not in found.values()]
        found["title"] = [place for place in others if sample.suits("title", place)]
    if "time" in found and "views" in found:
        if format or (reading.time_column and not reading.views_column):
            del found["views"]
        elif expect == "requests":
            raise InputError(
                f"the column {header[found['views'][0]]!r} makes this a table of counts, for --popularity; "
                "if each row is one request, give --views-column none"
            )
    if "views" in found:
        found = {role: found[role] for role in _TABLE_ROLES if role in found}
    counted = "views" in found or (expect == "views" and "time" not in found)
    for role in ("title", "views" if counted else "time"):
        if not found.get(role):
            objections = [text for (of, _), text in sample.objections.items() if of == role]
            cause = f"{objections[0]}, and no other" if objections else "no"
            other = ", or --views-column for a popularity table" * (role == "time" and expect is None)
            raise InputError(
                f"{cause} column is named like the {role} among {header_text}; "
                f"choose it with --{role}-column{other}"
            )
    for role in FLAGGED:
        if len(found.get(role, ())) > 1:
            rivals = " and ".join(f"{place + 1} ({header[place].strip()!r})" for place in found[role][:5])
            raise InputError(f"columns {rivals} could each be the {role}; choose with --{role}-column")
    return {role: places[0] for role, places in found.items()}


def _listed(header: Sequence[str]) -> str:
    return ", ".join(repr(name.strip()[:40]) for name in header[:30])


def _address_columns(
    layout: BatchLayout, sample: Sample, reading: Settings, format: LogFormat | None
) -> dict[str, int]:
    """By role, the columns that say where a viewer is. A table's `client` may be a kind of device."""
    places = layout.places
    if "time" not in places:
        return {}
    if choice := reading.address_column:
        if not (named := roles.by_flag(sample.header, choice)):
            raise InputError(f"--address-column {choice}: no such column among {_listed(sample.header)}")
        return {"address": named[0]}
    found = {role: places[role] for role in ("forwarded",) if role in places}
    if format and "client" in places:
        return found | {"address": places["client"]}
    for place in roles.by_address_name(sample.header):
        if place not in found.values() and mostly(role_checks.filled(sample.column(place)), address_in):
            return found | {"address": place}
    return found


def _settle_play_times(layout: BatchLayout, sample: Sample, reading: Settings) -> None:
    places, names = layout.places, layout.names
    summed = {*roles.WATCH_WORDS, "watchtime"} & set(words_of(names.get("duration", "")))
    if "views" in places and summed and not reading.duration_column:
        del places["duration"]
        layout.notes.append(
            f"{names['duration']!r} is taken for a sum over all views, and is not used; "
            "if it is a title's length, give --runtime-column."
        )
    bare = [role for role in ("runtime", "duration") if role in places and role not in layout.units]
    usual = role_checks.median_of(sample.column(places[bare[0]])) if bare else 0
    if reading.duration_unit:
        layout.units |= dict.fromkeys(bare, reading.duration_unit)
    elif usual > _LONG_TITLE_S:
        in_ms = usual > _LONGEST_USUAL_TITLE_S
        layout.units |= dict.fromkeys(bare, "ms" if in_ms else "s")
        layout.notes.append(
            f"Values like {usual:,.15g} in {names[bare[0]]!r} are read as {'milli' * in_ms}seconds; "
            "--duration-unit changes that."
        )
    for role in bare if not reading.duration_unit else ():
        if "runtime" in words_of(names[role]) and mostly(sample.column(places[role]), r"\d\d?:\d\d"):
            layout.notes.append(
                f"{names[role]!r} is read as minutes:seconds; for hours, give --duration-unit h."
            )
    if "time" in places and "duration" not in places and not layout.is_log and not reading.duration_column:
        hints = {*roles.WATCH_WORDS, "play", "duration", "length"}
        for place, name in enumerate(sample.header):
            if place not in places.values() and hints & set(words_of(name)):
                layout.notes.append(f"If {name.strip()!r} is a viewing's play time, give --duration-column.")


def _refuse_dated_table(layout: BatchLayout, sample: Sample) -> None:
    """One row a title, with a day and a number that has no role, is likelier a table than a trace."""
    titles, times = sample.column(layout.places["title"]), sample.column(layout.places["time"])
    timed = "date" in layout.places or mostly(times, lambda cell: ":" in cell or looks_numeric(cell))
    if timed or len(titles) < 3 or len(set(titles)) < len(titles):
        return
    for place, name in enumerate(sample.header):
        if place not in layout.places.values() and mostly(sample.column(place), looks_numeric):
            raise InputError(
                f"it has one row a title, so {layout.names['time']!r} may date the titles; "
                f"give --views-column if a column such as {name.strip()!r} counts views, "
                "or --time-column if each row is a request"
            )
