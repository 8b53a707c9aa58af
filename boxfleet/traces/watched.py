"""What each viewing of an access log watched, and what that shows of its title: size, length and ladder."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from boxfleet.arrays import Bools, Floats, Ints
from boxfleet.ladders import Ladders, Stretches, places_within
from boxfleet.traces import groups
from boxfleet.traces.packages import FileKind
from boxfleet.traces.segments import Paces, Runs, Table, Tracks, find_runs
from boxfleet.units import show_seconds

_ROWS_AT_ONCE = 1 << 18  # whole titles are worked on together, in about this many rows
_USUAL_SEGMENT_S = 6.0
_SEGMENTS_TO_TRUST = 30  # of a title's own pace, before it may differ from the log's
_PARTS = 1 << 20  # a single file's stretches are counted in these parts of it
_NEARLY_ALL = 0.98  # some servers count headers, so whole responses differ a little
_MOST_REFETCHING = 4  # a viewing of more than this many times the largest response shows a larger file

_Columns = TypeVar("_Columns", Runs, Tracks, Paces)


@dataclass(frozen=True)
class Watched:
    """By title and by viewing, as they are numbered in the rows."""

    sizes: Ints | None
    durations: Floats  # 0 where the log does not tell; stretches then count shares of the title
    ladders: Ladders
    stretches: Stretches

    @property
    def tells_more(self) -> bool:
        """Whether anyone watched other than a whole title of unknown length."""
        return bool(self.durations.any() or (self.stretches.stops - self.stretches.starts < 1).any())


def find_watched(
    columns: Table, begins: Bools, titles: int, segment_s: float | None, notes: list[str]
) -> Watched:
    """`columns` are in the order of title, viewing and time, and `begins` marks each viewing's first row."""
    sizes, reported_s = np.zeros(titles, np.int64), np.zeros(titles)
    all_runs, all_tracks, all_paces, shares = [], [], [], []
    tracks_so_far = guessed_sizes = 0
    for first, rows in _slabs(columns, begins):
        count = int(rows["title"][-1]) + 1
        own = slice(first, first + count)
        sizes[own], guessed = _sizes(rows, count)
        guessed_sizes += guessed
        runs, tracks, paces = find_runs(rows, count)
        all_runs.append(runs._replace(tracks=runs.tracks + tracks_so_far))
        all_tracks.append(tracks._replace(titles=tracks.titles + first))
        all_paces.append(paces._replace(titles=paces.titles + first))
        tracks_so_far += len(tracks.titles)
        shares.append(_shares_of_files(rows, sizes[own]))
        if "segment_s" in rows:
            told = (rows["kind"] == FileKind.VIDEO) & (rows["segment_s"] > 0)
            reported_s[own] = groups.medians(rows["title"][told], rows["segment_s"][told], count).round(3)

    runs, tracks, paces = _joined(all_runs), _joined(all_tracks), _joined(all_paces)
    del all_runs
    if guessed_sizes:
        notes.append(
            f"The log gives no size for titles that were only fetched in ranges ({guessed_sizes:,}), "
            "so each is taken to end where its viewings did."
        )
    lengths = np.zeros(titles)
    if len(tracks.titles):
        lengths[tracks.titles] = segment_s or _segment_seconds(paces, reported_s, tracks.titles, notes)
        notes.append("A package is taken to end with the last segment that anyone fetched.")
    ladders, renditions = _ladders(tracks, lengths)
    run_titles = tracks.titles[runs.tracks]
    seconds = lengths[run_titles]
    played = Stretches(
        runs.viewings,
        renditions[runs.tracks],
        runs.starts * seconds,
        (runs.starts + runs.lengths) * seconds,
        runs.delays * seconds,
    )
    durations = groups.largest(run_titles, played.stops, titles)
    stretches = _completed(
        [played.rows(played.renditions >= 0), *shares],
        durations[columns["title"][begins]],
        lengths[columns["title"][begins]],
    )
    return Watched(sizes if sizes.any() else None, durations, ladders, stretches)


def _slabs(columns: Table, begins: Bools) -> Iterator[tuple[int, Table]]:
    """Some whole titles at a time: the first one's number, and their rows with titles counted from it."""
    titles, viewings = columns["title"], 0
    cuts = np.unique(np.searchsorted(titles, titles[::_ROWS_AT_ONCE])).tolist()
    for start, stop in itertools.pairwise([*cuts, len(titles)]):
        rows = {name: column[start:stop] for name, column in columns.items()}
        rows.setdefault("size", np.zeros(stop - start, np.int64))
        rows["title"] = rows["title"] - titles[start]
        rows["viewing"] = begins[start:stop].cumsum() + (viewings - 1)
        viewings = int(rows["viewing"][-1]) + 1
        yield int(titles[start]), rows


def _joined(parts: Sequence[_Columns]) -> _Columns:
    columns: list[Any] = [np.concatenate(column) for column in zip(*parts, strict=True)]
    return type(parts[0])(*columns)


def _sizes(rows: Table, titles: int) -> tuple[Ints, int]:
    """The sum of each title's files, and how many single files have a size that is only a lower bound."""
    firsts, file = groups.distinct(rows["title"], rows["track"], rows["serial"])
    files, sent = len(firsts), rows["size"]
    whole = groups.largest(file, np.where(rows["ranged"], 0, sent), files)
    if "total" in rows:
        totals = rows["total"] * (~rows["ranged"] | (rows["total"] > sent))  # not a range's Content-Length
        stated = groups.largest(file, totals, files)
        whole = np.where(stated > 0, stated, whole)
    sizes, doubtful = whole, np.zeros(files, np.bool_)
    if rows["ranged"].any():
        pairs, pair = groups.distinct(file, rows["viewing"])
        fetched = groups.largest(file[pairs], groups.sums(pair, sent, len(pairs)).astype(np.int64), files)
        if "offset" in rows:
            reach = groups.largest(file, (rows["offset"] - 1 + sent) * (rows["offset"] > 0), files)
            fetched = np.where(reach > 0, reach, fetched)
            doubtful = _NEARLY_ALL * reach > whole
        doubtful |= fetched > _MOST_REFETCHING * whole
        doubtful |= _NEARLY_ALL * groups.largest(file, sent, files) > whole
        sizes = np.where(doubtful, fetched, whole)
    guessed = int((doubtful & (rows["kind"][firsts] == FileKind.SINGLE)).sum())
    return groups.sums(rows["title"][firsts], sizes, titles).astype(np.int64), guessed


def _shares_of_files(rows: Table, sizes: Ints) -> Stretches:
    """What viewings took of single files. Ranges that the log does not place follow on from the start."""
    single = np.flatnonzero((rows["kind"] == FileKind.SINGLE) & (sizes[rows["title"]] > 0))
    viewing, sent, size = rows["viewing"][single], rows["size"][single], sizes[rows["title"][single]]
    offset = groups.before(groups.changes(viewing), sent)
    if "offset" in rows:
        offset = np.where(
            rows["offset"][single] > 0, rows["offset"][single] - 1, offset * rows["ranged"][single]
        )
    starts = np.minimum(offset / size * _PARTS, _PARTS - 1).astype(np.int64)
    ends = (offset + np.where(rows["ranged"][single] | (sent > 0), sent, size)) / size
    stops = np.maximum(np.ceil(np.where(ends >= _NEARLY_ALL, 1, ends) * _PARTS).astype(np.int64), starts + 1)

    # On one line, viewing after viewing, ranges that touch or overlap run together.
    starts, stops = starts + viewing * 2 * _PARTS, stops + viewing * 2 * _PARTS
    order = np.argsort(starts)
    starts, reach = starts[order], np.maximum.accumulate(stops[order])
    apart = starts > np.append(-1, reach[:-1])[: len(starts)]
    lengths = reach[np.roll(apart, -1)] - starts[apart]
    viewing, starts = np.divmod(starts[apart], 2 * _PARTS)
    delays = groups.before(groups.changes(viewing), lengths)
    return Stretches(
        viewing, np.zeros_like(viewing), starts / _PARTS, (starts + lengths) / _PARTS, delays / _PARTS
    )


def _segment_seconds(paces: Paces, reported_s: Floats, titles: Ints, notes: list[str]) -> Floats:
    """For these titles, a segment's play time: as players reported it, or by the pace at which they asked."""
    usual = float(_paces(paces._replace(titles=np.zeros_like(paces.titles)), 1)[0])
    source = "by the pace of the requests"
    if reported_s.any():
        usual, source = float(np.median(reported_s[reported_s > 0])), "as players reported"
    elif not usual:
        usual, source = _USUAL_SEGMENT_S, "which is a guess, since the requests show no pace"
    notes.append(f"A segment usually plays for {show_seconds(usual)}, {source} (--segment-duration).")
    own = _paces(paces, len(reported_s))
    enough = groups.sums(paces.titles, paces.segments, len(own)) >= _SEGMENTS_TO_TRUST
    enough &= np.bincount(paces.titles, minlength=len(own)) >= 3
    differs = enough & (own > 0) & (np.abs(own - usual) > 0.15 * usual)
    seconds: Floats = np.where(reported_s > 0, reported_s, np.where(differs, own, usual))[titles]
    return seconds


def _paces(paces: Paces, titles: int) -> Floats:
    """Seconds a segment, by title. Pauses and bursts are left out by their distance from the median."""
    middle = groups.medians(paces.titles, paces.seconds / paces.segments, titles, paces.segments**2)
    expected = middle[paces.titles] * paces.segments
    tick = 1.0 if (paces.seconds % 1 == 0).all() else 0.0  # many logs count whole seconds
    steady = np.abs(paces.seconds - expected) <= np.maximum(0.2 * expected, tick)
    micros = groups.sums(paces.titles, np.rint(paces.seconds * 1e6) * steady, titles)
    found = micros / 1e6 / np.maximum(groups.sums(paces.titles, paces.segments * steady, titles), 1)
    rounded: Floats = np.where(np.abs(found - np.rint(found)) < 0.02 * found, np.rint(found), found.round(4))
    return rounded


def _ladders(tracks: Tracks, segment_s: Floats) -> tuple[Ladders, Ints]:
    """The ladders, and each track's rendition. Without sizes a title has none, and its audio is -1."""
    sized = groups.largest(tracks.titles, tracks.segment_bytes, len(segment_s)) > 0
    order = np.lexsort((tracks.segment_bytes, tracks.is_audio, tracks.titles))
    order = order[sized[tracks.titles[order]]]
    counts = np.bincount(tracks.titles[order], minlength=len(segment_s))
    renditions = -tracks.is_audio.astype(np.int64)
    renditions[order] = places_within(counts)
    rates = np.maximum(tracks.segment_bytes[order] / segment_s[tracks.titles[order]], 1)
    return Ladders(
        np.append(0, counts.cumsum()), segment_s * sized, rates, tracks.is_audio[order]
    ), renditions


def _completed(parts: Sequence[Stretches], durations: Floats, segment_s: Floats) -> Stretches:
    """All rows, in no order. A viewing without any gets its title's first segment, or else all of it."""
    bare = np.ones(len(durations), np.bool_)
    for part in parts:
        bare[part.viewings] = False
    viewings = np.flatnonzero(bare)
    zeros = np.zeros(len(viewings))
    stops = np.where(durations[viewings] > 0, segment_s[viewings], 1.0)
    rest = Stretches(viewings, np.zeros_like(viewings), zeros, stops, zeros)
    return Stretches.end_to_end([*parts, rest])
