"""Groups a log's responses into viewings. A viewing is all that one player fetched of one title."""

import itertools
from collections import Counter, defaultdict

import numpy as np

from boxfleet.arrays import Bools, Column
from boxfleet.scenario.settings import Settings
from boxfleet.traces import grouped
from boxfleet.traces.rows import Rows
from boxfleet.traces.skips import SkipLog
from boxfleet.traces.viewings import packages
from boxfleet.traces.viewings.packages import FileKind
from boxfleet.traces.viewings.titles import sort_into_titles
from boxfleet.traces.viewings.watched import find_watched
from boxfleet.units import show_seconds

_DEFAULT_GAP_S = 1800.0
_START_UP_S = 5.0  # from a player's request for the master playlist to its first for a rendition


def to_viewings(rows: Rows, reading: Settings, skips: SkipLog, *, has_clients: bool) -> None:
    """Leaves one row a viewing, and in `rows.watched` what each of them watched.

    A whole file always begins a viewing. A range, playlist or segment begins one only if that viewer has
    not asked for that title within the gap.
    """
    gap_s = reading.viewing_gap or _DEFAULT_GAP_S
    columns = rows.columns
    is_video = sort_into_titles(rows, reading, skips)
    begins = _mark_beginnings(rows, gap_s, has_clients=has_clients)
    if _join_masters(rows, begins):
        begins = _mark_beginnings(rows, gap_s, has_clients=has_clients)
    del columns["viewer"]
    begins = _separate_players(rows, begins)
    begins = _drop_idle(rows, begins, skips)

    lines = columns.pop("line")
    skips.taken_back("further ranges or segments of a viewing", lines[~begins])
    del lines
    skips.notes.append(
        "Read as an access log: a title is a path without its query string, or an HLS or DASH package."
    )
    if not begins.all():
        who = "one client" if has_clients else "anyone, since the log names no clients,"
        skips.notes.append(
            f"Ranges or segments of a title asked for by {who} less than {show_seconds(gap_s)} apart "
            "are one viewing (--viewing-gap)."
        )
    watched = find_watched(columns, begins, len(rows.names), reading.segment_duration, skips.notes)
    for name in set(columns) - {"time", "title", "duration", "runtime", "zone"}:
        del columns[name]
    rows.take(begins)
    rows.sizes = watched.sizes
    if is_video and "duration" not in columns and watched.tells_more:
        rows.watched = watched


def _mark_beginnings(rows: Rows, gap_s: float, *, has_clients: bool) -> Bools:
    """Sorts the rows by title, viewer and time, and marks those that begin a viewing."""
    columns = rows.columns
    continues = columns["ranged"] | (columns["kind"] != FileKind.SINGLE)
    if not has_clients and "offset" in columns:  # with no viewer to follow, a range from 0 is a new one
        continues &= (columns["offset"] != 1) | (columns["kind"] != FileKind.SINGLE)
    columns["continues"] = continues
    del continues
    rows.take(np.lexsort([columns[name] for name in ("kind", "continues", "time", "viewer", "title")]))
    begins: Bools = grouped.changes(columns["title"], columns["viewer"]) | ~columns.pop("continues")
    begins[1:] |= np.diff(columns["time"]) > gap_s
    return begins


def _join_masters(rows: Rows, begins: Bools) -> bool:
    """Names do not always tell which master playlist leads to which renditions. What players ask for does:
    a package joins another if most of its viewings come straight after one of the other."""
    columns = rows.columns
    starts = np.flatnonzero(begins)
    starts = starts[columns["kind"][starts] != FileKind.SINGLE]
    has_segments, has_playlist = np.zeros((2, len(rows.names)), np.bool_)
    has_segments[columns["title"][np.isin(columns["kind"], (FileKind.VIDEO, FileKind.AUDIO))]] = True
    has_playlist[columns["title"][columns["kind"] == FileKind.PLAYLIST]] = True
    titles, viewers, times = (columns[name][starts] for name in ("title", "viewer", "time"))
    order = np.lexsort((rows.keys[titles], has_segments[titles], times, viewers))
    order = order[np.isin(viewers[order], viewers[order][~grouped.changes(viewers[order])])]

    votes: dict[int, Counter[int]] = defaultdict(Counter)
    seen = zip(viewers[order].tolist(), times[order].tolist(), titles[order].tolist(), strict=True)
    for _, viewings in itertools.groupby(seen, lambda viewing: viewing[0]):
        visits = [(time, title, str(rows.names[title])) for _, time, title in viewings]
        for at, (time, title, name) in enumerate(visits):
            for then, master, master_name in reversed(visits[max(at - 8, 0) : at + 4]):
                deeper = name.count("/") > master_name.count("/")
                if has_segments[master] or not (has_segments[title] or deeper):
                    leads = 0 <= time - then <= _START_UP_S and packages.extends(master_name, name)
                else:
                    leads = then <= time and packages.could_lead(master_name, name, has_playlist[title])
                if leads:
                    votes[title][master] += 1
                    break
    joined = np.arange(len(rows.names), dtype=np.int32)
    counts = np.bincount(titles, minlength=len(joined))
    for title, masters in votes.items():
        master, count = masters.most_common(1)[0]
        if 2 * count > counts[title]:
            joined[title] = master
    if (joined == np.arange(len(joined))).all():
        return False
    columns["title"] = joined[joined][columns["title"]]
    return True


def _separate_players(rows: Rows, begins: Bools) -> Bools:
    """Several players may look like one viewer, as behind a proxy. Each shows by asking for the first
    playlist again and then for the first segment."""
    columns = rows.columns
    starts = np.flatnonzero(begins)
    lengths = np.diff(starts, append=len(begins))
    # In a log without fractions of seconds any of a player's playlists may stand first; all come once each.
    opens = (columns["kind"] == FileKind.PLAYLIST) & (
        columns["track"] == columns["track"][starts].repeat(lengths)
    )
    numbered = (columns["kind"] == FileKind.VIDEO) & (columns["serial"] > 0)
    lowest = grouped.smallest(columns["title"][numbered], columns["serial"][numbered], len(rows.names))
    first = numbered & (columns["serial"] == lowest[columns["title"]])
    again = np.minimum(*(np.add.reduceat(marks, starts, dtype=np.int32) for marks in (opens, first))) > 1
    if not again.any():
        return begins
    order = np.arange(len(begins), dtype=np.int32)
    for start, length in zip(starts[again].tolist(), lengths[again].tolist(), strict=True):
        own = slice(start, start + length)
        times, kinds, serials = (columns[name][own] for name in ("time", "kind", "serial"))
        players = _players(times, kinds, serials, opens[own], first[own])
        by_player = np.argsort(players, kind="stable")
        order[own], begins[own] = start + by_player, grouped.changes(players[by_player])
    rows.take(order)
    return begins


def _players(times: Column, kinds: Column, serials: Column, opens: Bools, first: Bools) -> Column:
    """Each row's player. A segment goes to the player that most recently fetched the one before it."""
    places = np.unique(serials, return_inverse=True)[1]
    players = np.zeros(len(times), np.int32)
    order = np.lexsort((places, kinds, times))
    awaiting: dict[tuple[int, int], list[int]] = defaultdict(list)  # by kind and place
    opened: list[int] = []  # rows of playlists that no first segment has followed yet
    count = player = 0
    last_opened = -np.inf
    for row, kind, place in zip(order.tolist(), kinds[order].tolist(), places[order].tolist(), strict=True):
        if opens[row] and times[row] - last_opened >= 1:  # some players ask twice at once
            opened.append(row)
            last_opened = times[row]
        elif first[row] and opened:
            players[opened.pop()] = player = count
            count += 1
            awaiting[FileKind.AUDIO, place].append(player)
        elif awaiting[kind, place]:
            player = awaiting[kind, place].pop()
        if kind in (FileKind.VIDEO, FileKind.AUDIO):
            awaiting[kind, place + 1].append(player)
        players[row] = player
    return players


def _drop_idle(rows: Rows, begins: Bools, skips: SkipLog) -> Bools:
    """Where the log has a title's segments, a player that fetched none of them watched nothing."""
    columns = rows.columns
    starts = np.flatnonzero(begins)
    plays = np.logical_or.reduceat(np.isin(columns["kind"], (FileKind.VIDEO, FileKind.AUDIO)), starts)
    titles = columns["title"][starts]
    idle = ~plays & grouped.largest(titles, plays, len(rows.names))[titles]
    if not idle.any():
        return begins
    dropped: Bools = idle.repeat(np.diff(starts, append=len(begins)))
    skips.taken_back("playlists that no segment followed", columns["line"][dropped])
    rows.take(~dropped)
    return begins[~dropped]
