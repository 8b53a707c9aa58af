"""An access log has a row for each response. A request, to us, is the first response of a viewing."""

import re
from collections.abc import Sequence

import numpy as np

from boxfleet_wire.units import show_seconds
from client.traces.ledger import Batch, Ledger
from client.traces.names import Names, Numbering
from client.traces.packages import path_of, titles_of
from client.traces.rows import Rows

_DEFAULT_GAP_S = 1800.0
_STATUS_CLASSES = {"0": "failed requests", "1": "not downloads", "3": "redirects and 'not modified' answers"}
_FROM_THE_START = re.compile(r"(?:bytes=)?0(?:-.*)?")


def downloads(batch: Batch, ledger: Ledger) -> Batch:
    """The successful GETs, with paths for titles, a `viewer`, and `partial` on possible follow-ups."""
    cells, count = batch.cells, len(batch.lines)

    def column(role: str, default: str = "") -> Sequence[str]:
        return cells.get(role) or [default] * count

    kept, paths, partial = [], [], []
    rows = zip(batch.lines, cells["title"], column("method", "GET"), column("status", "200"), strict=True)
    for row, (line, target, method, status) in enumerate(rows):
        target, status = target.strip(), status.strip()[:3]
        if " " in target and (words := target.split(" ", 1))[0].isupper():  # a whole request line
            method, target = words[0], words[1].rpartition(" HTTP/")[0] or words[1]
        if len(status) != 3 or not status.isdecimal():
            ledger.broken("the status cannot be read", line, status)
        elif status[0] != "2":
            ledger.passed_over(_STATUS_CLASSES.get(status[0], "failed requests"), [line])
        elif not method.strip().isalpha():
            ledger.broken("the method cannot be read", line, method)
        elif status == "204" or method.strip().upper() != "GET":
            ledger.passed_over("not downloads", [line])
        else:
            path, is_segment = path_of(target.partition("?")[0]) if target not in ("", "-") else ("", False)
            kept.append(row)
            paths.append(path)
            partial.append("partial" * (is_segment or status == "206"))

    chosen: dict[str, Sequence[str]] = {role: [texts[row] for row in kept] for role, texts in cells.items()}
    if "client" not in cells and "range" in cells:  # with no viewer to follow, a range from 0 is a new one
        partial = [
            "" if _FROM_THE_START.fullmatch(start.strip()) else mark
            for start, mark in zip(chosen["range"], partial, strict=True)
        ]
    clients, agents = column("client"), column("agent")
    viewers = [clients[row].strip() + agents[row].strip() for row in kept]
    return Batch(
        [batch.lines[row] for row in kept], chosen | {"title": paths, "partial": partial, "viewer": viewers}
    )


def keep_first_responses(rows: Rows, gap_s: float | None, ledger: Ledger, *, has_clients: bool) -> None:
    """Leaves one row a viewing, and as each title's size the most bytes that one viewing took.

    A whole file always begins a viewing. A range, playlist or segment begins one only if that viewer has
    not asked for that title within the gap.
    """
    gap_s = gap_s or _DEFAULT_GAP_S
    _merge_packages(rows)
    columns = rows.columns
    order = np.lexsort((columns["partial"], columns["time"], columns["viewer"], columns["title"]))
    rows.take(order)
    del order
    follows = columns.pop("partial")
    follows[0] = False
    for name in ("viewer", "title"):
        follows[1:] &= columns[name][1:] == columns[name][:-1]
    follows[1:] &= np.diff(columns["time"]) <= gap_s
    del columns["viewer"]

    lines = columns.pop("line")[follows]
    ledger.passed_over("further ranges or segments of a viewing", np.sort(lines)[:10].tolist(), len(lines))
    starts = np.flatnonzero(~follows)
    sizes = np.add.reduceat(columns.pop("size"), starts) if "size" in columns else None
    rows.take(starts)
    note = "Read as an access log: a title is a path without its query string, or an HLS or DASH package"
    if sizes is not None:
        columns["size"] = sizes
        note += ", and its size is the most bytes sent in one viewing"
    ledger.notes.append(note + ".")
    if len(lines):
        who = "one client" if has_clients else "anyone, since the log names no clients,"
        ledger.notes.append(
            f"Ranges or segments of a title asked for by {who} less than {show_seconds(gap_s)} apart "
            "are one viewing (--viewing-gap)."
        )


def _merge_packages(rows: Rows) -> None:
    paths = Names(rows.names, np.arange(len(rows.names)))
    packages = list(titles_of(paths))
    if not any(packages):
        return
    numbering = Numbering()
    numbers = numbering.number([package or path for package, path in zip(packages, paths, strict=True)])
    rows.columns["partial"] |= np.array([package is not None for package in packages])[rows.columns["title"]]
    rows.columns["title"] = numbers[rows.columns["title"]]
    rows.names, rows.keys = numbering.finish()
