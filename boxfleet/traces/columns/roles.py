"""Finds the columns that could have each role (time, title, size), by name, log format or flag."""

import functools
import re
from collections.abc import Callable, Sequence

from boxfleet.log_formats import LOG_FORMATS, LogFormat
from boxfleet.scenario.settings import Settings

_BYTES_SENT = "bytes bodybytessent bytessent scbytes edgeresponsebytes responsesize responsebytes sentbytes"
# By role, the best name first. Names are compared without case, spaces, punctuation and units.
_NAMES = {
    "time": "timestamp time ts datetime timeiso8601 timelocal starttime startedat start eventtime "
    "requestedat edgestarttimestamp epoch unixtime msec createdat arrivaltime arrival requesttime "
    "when t date day",
    "date": "date day",
    "title": "title videotitle titleid contentid videoid objectid objid assetid itemid movieid mediaid video "
    "videoname filmname moviename contentname assetname "
    "content movie film asset object item programme program episode url uri path csuristem csuri requesturi "
    "clientrequesturi clientrequestpath requesturl requestpath file filename key request name id",
    "size": f"size filesize objectsize objsize contentlength sccontentlen {_BYTES_SENT}",
    # How long a viewing lasts, and then how long its title does.
    "duration": "playtime playduration playingtime watchtime watchduration watched viewtime viewduration "
    "viewingtime timewatched secondswatched watchedseconds played duration runtime",
    "runtime": "videoduration videolength contentduration titleduration titlelength mediaduration "
    "assetduration runtime duration",
    "views": "views viewcount totalviews plays playcount hits requests downloads streams count popularity "
    "weight share frequency",
    "status": "status statuscode scstatus responsecode responsestatus httpstatus edgeresponsestatus "
    "httpstatuscode response code",
    "method": "method requestmethod csmethod httpmethod clientrequestmethod verb",
    "client": "client clientip cip remoteaddr remoteip ip ipaddress userid user session sessionid host",
    "agent": "useragent httpuseragent csuseragent clientrequestuseragent requestuseragent agent",
    "forwarded": "xforwardedfor httpxforwardedfor csxforwardedfor forwardedfor xff forwarded httpforwarded "
    "xrealip httpxrealip trueclientip cfconnectingip httpcfconnectingip",
    "cmcd": "cmcdsid cmcdsession httpcmcdsession cmcd argcmcd sid",
    "query": "csuriquery querystring query args requesturi clientrequesturi request",
    "range": "contentrange senthttpcontentrange scrangestart rangestart range httprange csrange",
    "sent": _BYTES_SENT,  # where the size is that of the whole file
    "taken": "timetaken",
    "extra": "extra",  # the rest of a line, with any headers that the server was told to add
}
# Failing that, a longer name that has one of these words.
_WORDS = {
    "time": {"timestamp", "time", "date", "datetime", "unix", "epoch"},
    "title": {"title", "url", "uri", "path"},
    "views": {"views", "plays", "hits"},
}
_VIEWER_WORDS = {"client", "viewer", "user", "remote", "source", "src", "c", "clientip"}
_SERVER_WORDS = {
    "server",
    "edge",
    "origin",
    "upstream",
    "backend",
    "proxy",
    "destination",
    "dest",
    "dst",
    "s",
}
WATCH_WORDS = {"watch", "watched", "viewed", "viewing", "view", "played"}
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
_UNITS = {"time": _TIME_UNITS, "duration": _TIME_UNITS, "runtime": _TIME_UNITS, "size": _SIZE_UNITS}
FLAGGED = ("time", "title", "size", "duration", "runtime", "views")


def words_of(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name[:200]).lower())


@functools.lru_cache(maxsize=4096)
def plain_name(name: str) -> str:
    """One spelling for Title, TITLE and " title", and for durationMs and duration_ms."""
    return "".join(words_of(name))


def unit_in(name: str, role: str) -> str | None:
    words = words_of(name)
    return _UNITS.get(role, {}).get(words[-1]) if len(words) > 1 else None


@functools.lru_cache(maxsize=4096)
def _keys(name: str, role: str) -> set[str]:
    """The spellings that match a column: its whole name, that without a unit or remark, and c of a.b.c."""
    words = words_of(re.sub(r"[(\[].*", "", name[:200]))
    if len(words) > 1 and words[-1] in (*_UNITS.get(role, ()), "utc"):
        words = words[: -2 if words[-2] == "in" else -1]
    return {plain_name(name), "".join(words), plain_name(name.rpartition(".")[2])}


def chosen(reading: Settings, role: str) -> str | None:
    choice: str | None = getattr(reading, f"{role}_column") if role in FLAGGED else None
    return choice


def by_flag(header: Sequence[str], choice: str) -> list[int]:
    exact = [place for place, name in enumerate(header) if name.strip() == choice]
    loose = [place for place, name in enumerate(header) if plain_name(name) == (plain_name(choice) or choice)]
    numbered = [int(choice) - 1] if choice.isdecimal() and 1 <= int(choice[:9]) <= len(header) else []
    return exact or loose or numbered


def by_address_name(header: Sequence[str]) -> list[int]:
    """The columns that could hold a viewer's address, the likeliest first. Those of servers cannot."""
    words = [set(words_of(name)) for name in header]
    places = [place for place, own in enumerate(words) if not own & _SERVER_WORDS]
    return sorted(places, key=lambda place: not words[place] & _VIEWER_WORDS)


def format_marked_by(header: Sequence[str]) -> LogFormat | None:
    names = set(map(plain_name, header))
    marked = (
        each for each in LOG_FORMATS if each.marks and names.issuperset(map(plain_name, each.marks.split()))
    )
    return next(marked, None)


def candidates(
    header: Sequence[str],
    reading: Settings,
    format: LogFormat | None = None,
    suits: Callable[[str, int], bool] = lambda role, place: True,
) -> dict[str, list[int]]:
    """By role, the columns that fit it best. No column gets two roles. `suits` may turn a guess down."""
    found: dict[str, list[int]] = {}
    for role in FLAGGED:
        if (choice := chosen(reading, role)) and choice.lower() != "none":
            found[role] = by_flag(header, choice)

    def free() -> list[tuple[int, str]]:
        taken = {place for places in found.values() for place in places}
        return [(place, name) for place, name in enumerate(header) if place not in taken]

    def is_open(role: str) -> bool:
        return not chosen(reading, role) and not found.get(role)

    format = format or format_marked_by(header)
    for role, fields in format.fields.items() if format else ():
        if is_open(role):
            places = {plain_name(name): place for place, name in free()}
            found[role] = [places[name] for name in map(plain_name, fields.split()) if name in places][:1]
    for role, names in _NAMES.items():
        if is_open(role):
            keys = [(place, _keys(name, role)) for place, name in free()]
            fits = (
                [place for place, forms in keys if name in forms and suits(role, place)]
                for name in names.split()
            )
            found[role] = next(filter(None, fits), [])
    for role, words in _WORDS.items():
        if is_open(role):
            found[role] = [
                place for place, name in free() if words & set(words_of(name)) and suits(role, place)
            ]
    if is_open("views") and not found.get("time"):  # a table of hours watched tells popularity too
        watched = [place for place, name in enumerate(header) if WATCH_WORDS & set(words_of(name))]
        found["views"] = [place for place in watched if place not in found.get("title", ())]
        if found["views"] == found.get("duration"):
            del found["duration"]
    return {role: places for role, places in found.items() if places}
