"""The rows of an access log: which are downloads, of what, and by whom."""

import functools
import re
from collections.abc import Iterator, Sequence

import numpy as np

from boxfleet.arrays import Bools, Column
from boxfleet.scenario.settings import Settings
from boxfleet.traces import urls
from boxfleet.traces.columns.addresses import first_address, forwarded_in_extra
from boxfleet.traces.columns.numbers import BLANKS
from boxfleet.traces.model import Trace
from boxfleet.traces.skips import Batch, SkipLog
from boxfleet.traces.title_numbering import hashes_of
from boxfleet.traces.viewings.packages import is_asset

_STATUS_CLASSES = {"1": "not downloads", "3": "redirects and 'not modified' answers"}
_NO_ANSWER = ("-", "-1", "0")
_DOWNLOADS_TO_JUDGE_BY = 5000
_TITLES_TO_JUDGE_BY = 50_000

# CMCD (CTA-5004), as it stands in a header, in a query string, or escaped once more by the server.
_SESSION = re.compile(r'sid(?:=|%(?:25)?3[Dd])(?:\\?"|%(?:25)?22|\\x22)?([\w.~-]+)')
_SEGMENT_MS = re.compile(r"(?:[,=]|%(?:25)?2[Cc])d(?:=|%(?:25)?3[Dd])(\d{1,6})")
_RANGE = re.compile(r"(?:^|bytes(?:[= +]|%20))(\d{1,13})(?:-\d*(?:/(\d{1,13}))?|$)")


class Responses:
    """Keeps the successful GETs, and adds these columns to their batch:

    viewer     a hash of who asked
    ranged     whether the answer was a range
    serial     the segment's number plus 1, or 0
    digits     how many digits that number was written with
    offset     the range's first byte plus 1, or 0
    total      the whole file's size, or 0
    segment_s  the segment's play time as the player reported it, or 0
    """

    def __init__(self, reading: Settings, skips: SkipLog) -> None:
        self._reading, self._skips = reading, skips
        self._names = urls.FileNames(reading)
        self._first_downloads: list[tuple[str, str]] = []

    def downloads(self, batch: Batch) -> Batch:
        cells, count = batch.cells, len(batch.lines)

        def column(role: str, default: str = "") -> Sequence[str]:
            return cells.get(role) or [default] * count

        kept, paths, queries, ranged = [], [], [], []
        rows = zip(cells["title"], column("method", "GET"), column("status", "200"), strict=True)
        for row, (target, method, status) in enumerate(rows):
            words = target.split()
            if len(words) == 3 and words[0] == "GET" and words[2][:5] == "HTTP/":  # the usual request line
                method, target, _ = words
            elif len(words) > 1 and words[0].isupper():
                method, target = words[0], target.split(None, 1)[1].rsplit(" HTTP/", 1)[0].strip()
            else:
                target = target.strip()
            if method != "GET" or status not in ("200", "206"):
                status = status.strip()[:3]
                if not self._is_download(batch.lines[row], target, method.strip() or "GET", status):
                    continue
            path, _, query = target.partition("?")
            kept.append(row)
            paths.append(path)
            queries.append(query)
            ranged.append(status == "206")

        lines = batch.lines
        if len(kept) < count:
            lines = [lines[row] for row in kept]
            cells = {role: [texts[row] for row in kept] for role, texts in cells.items()}
        if "query" in cells:
            own = (text.rpartition("?")[2].partition(" HTTP/")[0] for text in cells["query"])
            queries = [query or other for query, other in zip(queries, own, strict=True)]
        names, serials = self._names.of(paths, queries)
        room = _DOWNLOADS_TO_JUDGE_BY - len(self._first_downloads)
        self._first_downloads += zip(names[:room], queries, strict=False)
        numbers: dict[str, Column] = {"ranged": np.array(ranged, np.bool_)}
        numbers["digits"] = np.fromiter(map(len, serials), np.int8, len(serials))
        if numbers["digits"].any():
            numbers["serial"] = np.array([int(digits) + 1 if digits else 0 for digits in serials], np.int64)
        numbers |= _viewers(cells, queries) | _ranges(cells, numbers["ranged"])
        return Batch(lines, cells | {"title": names}, numbers)

    def _is_download(self, line: int, target: str, method: str, status: str) -> bool:
        if not target and not status:
            self._skips.passed_over("messages that are not requests", line)
        elif status not in _NO_ANSWER and (len(status) != 3 or not status.isdecimal()):
            self._skips.broken("the status cannot be read", line, status)
        elif status[0] != "2":
            self._skips.passed_over(_STATUS_CLASSES.get(status[0], "failed requests"), line)
        elif not method.isalpha():
            self._skips.broken("the method cannot be read", line, method)
        elif status == "204" or method.upper() != "GET":
            self._skips.passed_over("not downloads", line)
        else:
            return True
        return False

    def hints(self, trace: Trace) -> Iterator[str]:
        """Notes that name a flag, where the titles seem to be told apart by too much or too little."""
        if not self._reading.drop_from_path and 1 < (trace.views == 1).sum() >= 0.6 * trace.views.sum():
            yield from urls.token_hint(trace.names[-_TITLES_TO_JUDGE_BY:])
        requests = [(name, query) for name, query in self._first_downloads if not is_asset(name)]
        if not self._reading.keep_query:
            yield from urls.query_hint([request for request in requests if not urls.is_segment(request[0])])
        elif not any("?" in name for name in trace.names):
            yield f"No request has the key of --keep-query {self._reading.keep_query}."


def _viewers(cells: dict[str, Sequence[str]], queries: Sequence[str]) -> dict[str, Column]:
    """Identifies each viewer by CMCD's session id, or else by address (forwarded, if given) and agent."""
    blank = [""] * len(queries)
    extras = cells.get("extra", blank)
    addresses = list(map(functools.cache(first_address), cells.get("client", blank)))
    for texts, find in ((extras, forwarded_in_extra), (cells.get("forwarded", blank), first_address)):
        if any(texts):
            forwarded = map(functools.cache(find), texts)
            addresses = [first or own for first, own in zip(forwarded, addresses, strict=True)]
    viewers = [own + agent.strip() for own, agent in zip(addresses, cells.get("agent", blank), strict=True)]

    seconds = np.zeros(len(queries), np.float32)
    for texts, is_cmcd in ((extras, False), (queries, False), (cells.get("cmcd", blank), True)):
        for row, text in enumerate(texts if any(texts) else ()):
            if "sid" in text and (is_cmcd or texts is extras or "CMCD" in text or "cmcd" in text):
                if session := _SESSION.search(text):
                    viewers[row] = session[1]
                if length := _SEGMENT_MS.search(text):
                    seconds[row] = int(length[1]) / 1000
            elif is_cmcd and "=" not in text and text.strip().lower() not in BLANKS:
                viewers[row] = text.strip()  # a column of its own for the id
    viewer = {"viewer": hashes_of(viewers).astype(np.uint32)}
    return {**viewer, "segment_s": seconds} if seconds.any() else viewer


def _ranges(cells: dict[str, Sequence[str]], ranged: Bools) -> dict[str, Column]:
    texts = cells.get("range") or cells.get("extra")
    if not texts or not ranged.any():
        return {}
    offsets, totals = np.zeros((2, len(texts)), np.int64)
    for row in np.flatnonzero(ranged).tolist():
        if found := _RANGE.search(texts[row]):
            offsets[row], totals[row] = int(found[1]) + 1, int(found[2] or 0)
    return {name: values for name, values in (("offset", offsets), ("total", totals)) if values.any()}
