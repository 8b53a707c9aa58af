"""Which column holds what, by its name or by a flag."""

import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from boxfleet_wire.errors import InputError
from client.traces.model import Reading

# By role, the best name first. Names are compared without case, spaces, punctuation and units.
_NAMES = {
    "time": "timestamp time ts datetime timeiso8601 timelocal starttime startedat start eventtime "
    "requestedat edgestarttimestamp epoch unixtime msec createdat arrivaltime arrival requesttime "
    "when t date day",
    "date": "date day",
    "title": "title videotitle titleid contentid videoid objectid objid assetid itemid movieid mediaid video "
    "videoname filmname moviename contentname assetname "
    "content movie film asset object item programme program episode url uri path csuristem requesturi "
    "clientrequesturi clientrequestpath requesturl requestpath file filename key request name id",
    "size": "size filesize objectsize objsize contentlength sccontentlen bytes bodybytessent bytessent "
    "scbytes edgeresponsebytes responsesize",
    "duration": "duration playtime runtime watchtime watched viewtime",
    "views": "views viewcount totalviews plays playcount hits requests downloads streams count popularity "
    "weight share frequency",
    "status": "status statuscode scstatus responsecode responsestatus httpstatus edgeresponsestatus "
    "response code",
    "method": "method requestmethod csmethod httpmethod clientrequestmethod verb",
    "client": "client clientip cip remoteaddr remoteip ip ipaddress userid user session sessionid host",
    "agent": "useragent httpuseragent csuseragent clientrequestuseragent agent",
    "taken": "timetaken",
    "range": "scrangestart rangestart range httprange",
}
# Failing that, a longer name that has one of these words.
_WORDS = {
    "time": {"timestamp", "time", "date", "datetime"},
    "title": {"title", "url", "uri", "path"},
    "views": {"views", "plays", "hits"},
}
_TIME_UNITS = {
    written: unit
    for unit, spellings in {
        "s": "s sec secs second seconds",
        "ms": "ms msec millis milliseconds",
        "us": "us micros microseconds",
        "ns": "ns nanos nanoseconds",
        "min": "min mins minutes",
        "h": "h hrs hours",
    }.items()
    for written in spellings.split()
}
_SIZE_UNITS = {unit: unit for unit in ("b", "bytes", "kb", "mb", "gb", "tb", "kib", "mib", "gib", "tib")}
_UNITS = {"time": _TIME_UNITS, "duration": _TIME_UNITS, "size": _SIZE_UNITS}
FLAGGED = ("time", "title", "size", "duration", "views")
ACCESS_ROLES = ("status", "method", "client", "agent", "taken", "range")


@dataclass
class Layout:
    """What a format says about the batches that it gives."""

    format: str
    places: dict[str, int]  # by role
    units: dict[str, str] = field(default_factory=dict)  # by role, where the header names one
    likely_mark: str | None = "."  # the decimal mark, if the cells do not tell

    @property
    def key(self) -> int:
        """The column that usually begins with a digit in a row of data, and in no other row."""
        return self.places["time"] if "time" in self.places else self.places["views"]


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name[:200]).lower())


@functools.lru_cache(maxsize=4096)
def plain_name(name: str) -> str:
    """One spelling for Title, TITLE and " title", and for durationMs and duration_ms."""
    return "_".join(_words(name))


def _keys(name: str, role: str) -> set[str]:
    """The forms under which a column answers: whole, without a unit or remark, and the end of a.b.c."""
    words = _words(re.sub(r"[(\[].*", "", name[:200]))
    if len(words) > 1 and words[-1] in (*_UNITS.get(role, ()), "utc"):
        words = words[: -2 if words[-2] == "in" else -1]
    return {"".join(_words(name)), "".join(words), "".join(_words(name.rpartition(".")[2]))}


def chosen(reading: Reading, role: str) -> str | None:
    choice: str | None = getattr(reading, f"{role}_column") if role in FLAGGED else None
    return choice


def _by_flag(header: Sequence[str], choice: str) -> list[int]:
    exact = [place for place, name in enumerate(header) if name.strip() == choice]
    wanted = "".join(_words(choice)) or choice
    loose = [place for place, name in enumerate(header) if "".join(_words(name)) == wanted]
    numbered = [int(choice) - 1] if choice.isdecimal() and 1 <= int(choice[:9]) <= len(header) else []
    return exact or loose or numbered


def candidates(header: Sequence[str], reading: Reading) -> dict[str, list[int]]:
    """By role, the columns that fit it best. No column gets two roles."""
    found: dict[str, list[int]] = {}
    for role in FLAGGED:
        if (choice := chosen(reading, role)) and choice.lower() != "none":
            found[role] = _by_flag(header, choice)

    def free() -> list[tuple[int, str]]:
        taken = {place for places in found.values() for place in places}
        return [(place, name) for place, name in enumerate(header) if place not in taken]

    for role, names in _NAMES.items():
        if not chosen(reading, role):
            keys = [(place, _keys(name, role)) for place, name in free()]
            fits = ([place for place, forms in keys if name in forms] for name in names.split())
            found[role] = next(filter(None, fits), [])
    for role, words in _WORDS.items():
        if not chosen(reading, role) and not found[role]:
            found[role] = [place for place, name in free() if words & set(_words(name))]
    return {role: places for role, places in found.items() if places}


def assign(header: Sequence[str], reading: Reading, expect: str | None) -> dict[str, int]:
    """The column of each role. With a time the file is a trace; with views, a popularity table."""
    found = candidates(header, reading)
    shown = ", ".join(repr(name.strip()[:40]) for name in header[:30])
    for role in FLAGGED:
        if (choice := chosen(reading, role)) and choice.lower() != "none" and role not in found:
            raise InputError(f"--{role}-column {choice}: no such column among {shown}")
    if "title" not in found and sum(map(bool, header)) == 2 and len(found) == 1:
        found["title"] = [
            place for place, name in enumerate(header) if name and [place] not in found.values()
        ]
    if "time" in found and "views" in found:
        if reading.time_column and not reading.views_column:
            del found["views"]
        elif expect == "requests":
            raise InputError(
                f"the column {header[found['views'][0]]!r} makes this a table of counts, for --popularity; "
                "if each row is one request, give --views-column none"
            )
    if "views" in found:
        found = {role: found[role] for role in ("title", "views", "size", "duration") if role in found}
    for role in (
        "title",
        "views" if "views" in found or (expect == "views" and "time" not in found) else "time",
    ):
        if not found.get(role):
            other = ", or --views-column for a popularity table" * (role == "time" and expect is None)
            raise InputError(
                f"no column is named like the {role} among {shown}; choose it with --{role}-column{other}"
            )
    for role in FLAGGED:
        if len(found.get(role, ())) > 1:
            rivals = " and ".join(f"{place + 1} ({header[place].strip()!r})" for place in found[role][:5])
            raise InputError(f"columns {rivals} could each be the {role}; choose with --{role}-column")
    return {role: places[0] for role, places in found.items()}


def layout_of(
    format: str, header: Sequence[str], rows: Sequence[Sequence[str]], reading: Reading, expect: str | None
) -> Layout:
    """The layout of a table with this header and these first rows."""
    places = assign(header, reading, expect)

    def mostly(role: str, pattern: str) -> bool:
        place = places.get(role)
        cells = [row[place].strip() for row in rows[:200] if place is not None and place < len(row)]
        return 2 * sum(bool(re.fullmatch(pattern, cell)) for cell in cells) > len(cells)

    if not mostly("time", r"(?i)\d\d?:\d\d[\d:.,]*\s*([ap]m)?\s*(z|utc|[-+][\d:]+)?"):
        places.pop("date", None)
    for role, pattern in (("status", r"[0-5]\d\d(\.0)?"), ("method", r"(?i)get|head|post|put|options")):
        if not mostly(role, pattern):
            places.pop(role, None)
    if "status" not in places and "method" not in places:
        places = {role: place for role, place in places.items() if role not in ACCESS_ROLES}
    elif not reading.duration_column and mostly("title", r"([A-Z]+ )?(/|\w+://).*"):
        places.pop("duration", None)  # in a server's log that is how long the response took
    units = {
        role: unit
        for role, known in _UNITS.items()
        if role in places
        and len(words := _words(header[places[role]])) > 1
        and (unit := known.get(words[-1]))
    }
    return Layout(format, places, units)


def describe(header: Sequence[str], layout: Layout) -> list[str]:
    """A note on the columns used, unless their names say it all."""
    used = {role: header[place].strip() for role, place in layout.places.items() if role in FLAGGED}
    if all(name.lower() == role for role, name in used.items()):
        return []
    return ["Columns: " + ", ".join(f"{role} from {name!r}" for role, name in used.items()) + "."]
