"""Finds the runs of consecutive segments that each viewing fetched, and the track of each run.

A track is all the segments of one rendition. Positions count segments from the title's start.
"""

from typing import NamedTuple

import numpy as np

from boxfleet.arrays import Bools, Column, Floats, Ints
from boxfleet.traces import grouped
from boxfleet.traces.viewings.packages import FileKind

_MOST_TRACKS = 64  # a title with more has segments whose names follow no pattern
_SMALLEST_TIME_STEP = 50  # numbers that lie further apart are times or byte offsets
_HEADER_BYTES = 4096  # an init segment is smaller
_LATEST_START = 5000  # a title whose first known segment has a higher number does not count from 0

_COLUMNS = ("viewing", "title", "track", "kind", "serial", "offset", "ranged", "size", "time")

Table = dict[str, Column]


class Runs(NamedTuple):
    """Consecutive segments of one track in one viewing."""

    viewings: Ints
    tracks: Ints
    starts: Ints
    lengths: Ints
    delays: Ints  # in segments, from the viewing's start


class Tracks(NamedTuple):
    titles: Ints
    is_audio: Bools
    segment_bytes: Floats


class Paces(NamedTuple):
    """How long players took over some segments, once their buffers were full."""

    titles: Ints
    segments: Ints
    seconds: Floats


def _keep(rows: Table, kept: Bools) -> None:
    for name in rows:  # one by one, as a single title may have millions of rows
        rows[name] = rows[name][kept]


def find_runs(rows: Table, titles: int) -> tuple[Runs, Tracks, Paces]:
    """`rows` are in the order of viewing and time."""
    rows = _numbered(rows, titles)
    firsts, track = grouped.distinct(rows["title"], rows["track"])
    track_titles, viewing = rows["title"][firsts].astype(np.int64), rows["viewing"]
    position = _positions(track, rows.pop("serial"), track_titles, titles)
    segment_bytes = grouped.means(track, rows.pop("size"), len(firsts))
    is_audio = (rows["kind"][firsts] == FileKind.AUDIO) | _played_beside(
        viewing, track, position, segment_bytes
    )
    is_audio &= grouped.largest(track_titles, ~is_audio, titles)[track_titles]  # unless there is nothing else

    order = np.lexsort((track, position, rows["time"], is_audio[track], viewing))
    order = order[grouped.changes(viewing[order], track[order], position[order])]  # a retry adds nothing
    viewing, track, position, time = viewing[order], track[order], position[order], rows["time"][order]
    del rows, order
    offset = position - np.arange(len(position))  # stays the same while segments are consecutive
    starts = np.flatnonzero(grouped.changes(viewing, track, offset))
    lengths = np.diff(starts, append=len(track))
    delays = grouped.before(grouped.changes(viewing[starts], is_audio[track[starts]]), lengths)
    runs = Runs(viewing[starts], track[starts], position[starts], lengths, delays)

    starts = np.flatnonzero(grouped.changes(viewing, is_audio[track], offset))
    lasts = np.append(starts[1:], len(track))[: len(starts)] - 1
    paced = np.flatnonzero((lasts > starts) & ~is_audio[track[starts]])
    paced = paced[np.lexsort((-paced, (starts - lasts)[paced], viewing[starts[paced]]))]
    paced = paced[grouped.changes(viewing[starts[paced]])]  # each viewing's longest
    middles, lasts = ((starts + lasts) // 2)[paced], lasts[paced]
    paces = Paces(track_titles[track[lasts]], lasts - middles, time[lasts] - time[middles])
    return runs, Tracks(track_titles, is_audio, segment_bytes), paces


def _numbered(rows: Table, titles: int) -> Table:
    """Gives every segment a serial: its name's number, its byte offset, or else its turn in the viewing."""
    rows = {name: rows[name] for name in _COLUMNS if name in rows}
    _keep(rows, np.isin(rows["kind"], (FileKind.VIDEO, FileKind.AUDIO)))
    firsts, track = grouped.distinct(rows["title"], rows["track"])
    tracks, title = len(firsts), rows["title"]
    unordered = np.bincount(title[firsts], minlength=titles) > _MOST_TRACKS
    in_ranges = np.zeros(len(track), np.bool_)
    if rows["ranged"].any():  # a rendition may be one file, of which each range is a segment
        if "offset" in rows:
            in_ranges = (grouped.means(track, rows["offset"] > 1, tracks) > 0.4)[track]
        else:
            repeats = rows["ranged"].copy()
            repeats[grouped.distinct(rows["viewing"], track, rows["serial"])[0]] = False
            in_ranges = (grouped.means(track, repeats, tracks) > 0.6)[track]
        track = grouped.distinct(track, rows["serial"] * in_ranges)[1]
    serial = np.where(in_ranges, rows.get("offset", 0), rows["serial"]) - 1
    placed = in_ranges | (serial >= 0)
    unordered |= ~grouped.largest(title, placed, titles)
    usual = grouped.means(track, rows["size"], int(track.max(initial=0)) + 1)
    headers = in_ranges & (
        rows["size"] < np.maximum(0.02 * usual, np.minimum(usual / 4, _HEADER_BYTES))[track]
    )
    serial[unordered[title]] = -1
    rows |= {"track": np.where(unordered[title], rows["kind"], track), "serial": serial}
    del serial, track
    _keep(rows, unordered[title] | (placed & ~headers))
    if len(unknown := np.flatnonzero(rows["serial"] < 0)):
        is_audio = _alternating({name: rows[name][unknown] for name in rows}, titles)
        rows["kind"][unknown[is_audio]] = FileKind.AUDIO
        unknown = unknown[np.lexsort((rows["kind"][unknown], rows["viewing"][unknown]))]
        turns = grouped.changes(rows["viewing"][unknown], rows["kind"][unknown])
        rows["serial"][unknown] = grouped.before(turns, np.ones(len(unknown), np.int64))
    return rows


def _alternating(rows: Table, titles: int) -> Bools:
    """Marks the rows of a title's lightest track as audio, if its players keep alternating tracks."""
    title, track = rows["title"], rows["track"]
    restless = grouped.means(title, grouped.changes(track) & ~grouped.changes(rows["viewing"]), titles) > 0.4
    weight = grouped.means(track, rows["size"], int(track.max()) + 1)[track]
    lightest: Bools = (weight == grouped.smallest(title, weight, titles)[title]) & (weight > 0)
    return lightest & (restless[title] > 0)


def _positions(track: Ints, serial: Ints, track_titles: Ints, titles: int) -> Ints:
    firsts, segment = grouped.distinct(track, serial)
    track, serial = track[firsts], serial[firsts]
    title, begins = track_titles[track], grouped.changes(track)
    steps = np.diff(serial, prepend=0)
    usual = grouped.medians(title[~begins], steps[~begins], titles)[title]
    own = grouped.medians(track[~begins], steps[~begins], len(track_titles))[track]
    uneven = usual >= _SMALLEST_TIME_STEP
    unit = np.where(uneven, np.where(own > 0, own, usual), 1)
    steps = np.where(uneven & (steps < 2.5 * unit), 1, np.rint(steps / unit)).clip(1, _LATEST_START)
    steps[begins] = 0

    start = np.rint(serial[begins] / unit[begins])
    lowest = grouped.smallest(track_titles, start, titles)[track_titles]
    start -= np.where((lowest == 1) | (lowest > _LATEST_START), lowest, 0)
    start[start > _LATEST_START] = 0
    positions: Ints = (start[track] + grouped.before(begins, steps) + steps).astype(np.int64)[segment]
    return positions


def _played_beside(viewing: Ints, track: Ints, position: Ints, segment_bytes: Floats) -> Bools:
    """Marks the tracks that are fetched alongside a heavier one. They are audio, whatever their names."""
    by_weight = grouped.distinct(segment_bytes, np.arange(len(segment_bytes)))[1]
    firsts, pair = grouped.distinct(viewing, by_weight[track])
    counts = np.bincount(pair, minlength=len(firsts))
    lightest = grouped.changes(viewing[firsts])
    own = (lightest.cumsum(dtype=np.int32) - 1)[pair]
    viewings = int(lightest.sum())
    fetched = np.bincount(own, minlength=viewings)
    covered = np.bincount(own[grouped.distinct(own, position)[0]], minlength=viewings)
    light, others = counts[lightest], fetched - counts[lightest]
    beside = (others >= 2) & (light >= 0.6 * others) & (fetched >= 1.5 * covered)
    telling = fetched >= 4
    return grouped.means(track[firsts[lightest]][telling], beside[telling], len(segment_bytes)) > 0.5
