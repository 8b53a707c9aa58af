"""What each viewing of an access log watched, and what that shows of its title: size, length and ladder."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from boxfleet.arrays import Bools, Floats, Ints
from boxfleet.ladders import Ladders, Stretches, places_within
from boxfleet.traces import grouped
from boxfleet.traces.rows import Watched
from boxfleet.traces.viewings.packages import FileKind
from boxfleet.traces.viewings.segment_runs import Paces, Runs, Table, Tracks, find_runs
from boxfleet.units import show_seconds

_ROWS_AT_ONCE = 1 << 18  # whole titles are worked on together, in about this many rows
_USUAL_SEGMENT_S = 6.0
_SEGMENTS_TO_TRUST = 30  # a title needs this many timed segments to get a pace of its own
_FILE_STEPS = 1 << 20  # positions in a single file are rounded to this many equal steps
_NEARLY_ALL = 0.98  # some servers count headers, so whole responses differ a little
_MOST_REFETCHING = 4  # a viewing of more than this many times the largest response shows a larger file

_Columns = TypeVar("_Columns", Runs, Tracks, Paces)


def find_watched(
    columns: Table, begins: Bools, titles: int, segment_s: float | None, notes: list[str]
) -> Watched:
    """`columns` are in the order of title, viewing and time, and `begins` marks each viewing's first row."""
    sizes, reported_s = np.zeros(titles, np.int64), np.zeros(titles)
    all_runs, all_tracks, all_paces, shares = [], [], [], []
    tracks_so_far = guessed_sizes = 0
    for first, rows in _batches_of_titles(columns, begins):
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
            reported_s[own] = grouped.medians(rows["title"][told], rows["segment_s"][told], count).round(3)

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
    durations = grouped.largest(run_titles, played.stops, titles)
    stretches = _completed(
        [played.rows(played.renditions >= 0), *shares],
        durations[columns["title"][begins]],
        lengths[columns["title"][begins]],
    )
    return Watched(sizes if sizes.any() else None, durations, ladders, stretches)


def _batches_of_titles(columns: Table, begins: Bools) -> Iterator[tuple[int, Table]]:
    """Yields a few whole titles at a time: the first one's number, and their rows, renumbered from it."""
    titles, viewings = columns["title"], 0
    cuts = np.unique(np.searchsorted(titles, titles[::_ROWS_AT_ONCE])).tolist()
    for start, stop in itertools.pairwise([*cuts, len(titles)]):
        rows = {name: column[start:stop] for name, column in columns.items()}
        rows.setdefault("size", np.zeros(stop - start, np.int64))
        rows["title"] = rows["title"] - titles[start]
        rows["viewing"] = begins[start:stop].cumsum() + (viewings - 1)
        viewings = int(rows["viewing"][-1]) + 1
        yield int(titles[start]), rows


def _joined(batches: Sequence[_Columns]) -> _Columns:
    columns: list[Any] = [np.concatenate(column) for column in zip(*batches, strict=True)]
    return type(batches[0])(*columns)


def _sizes(rows: Table, titles: int) -> tuple[Ints, int]:
    """The sum of each title's files, and how many single files have a size that is only a lower bound."""
    firsts, file = grouped.distinct(rows["title"], rows["track"], rows["serial"])
    files, sent = len(firsts), rows["size"]
    whole = grouped.largest(file, np.where(rows["ranged"], 0, sent), files)
    if "total" in rows:
        totals = rows["total"] * (~rows["ranged"] | (rows["total"] > sent))  # not a range's Content-Length
        stated = grouped.largest(file, totals, files)
        whole = np.where(stated > 0, stated, whole)
    sizes, doubtful = whole, np.zeros(files, np.bool_)
    if rows["ranged"].any():
        pairs, pair = grouped.distinct(file, rows["viewing"])
        fetched = grouped.largest(file[pairs], grouped.sums(pair, sent, len(pairs)).astype(np.int64), files)
        if "offset" in rows:
            reach = grouped.largest(file, (rows["offset"] - 1 + sent) * (rows["offset"] > 0), files)
            fetched = np.where(reach > 0, reach, fetched)
            doubtful = _NEARLY_ALL * reach > whole
        doubtful |= fetched > _MOST_REFETCHING * whole
        doubtful |= _NEARLY_ALL * grouped.largest(file, sent, files) > whole
        sizes = np.where(doubtful, fetched, whole)
    guessed = int((doubtful & (rows["kind"][firsts] == FileKind.SINGLE)).sum())
    return grouped.sums(rows["title"][firsts], sizes, titles).astype(np.int64), guessed


def _shares_of_files(rows: Table, sizes: Ints) -> Stretches:
    """What viewings took of single files. Ranges that the log does not place follow on from the start."""
    single = np.flatnonzero((rows["kind"] == FileKind.SINGLE) & (sizes[rows["title"]] > 0))
    viewing, sent, size = rows["viewing"][single], rows["size"][single], sizes[rows["title"][single]]
    offset = grouped.before(grouped.changes(viewing), sent)
    if "offset" in rows:
        offset = np.where(
            rows["offset"][single] > 0, rows["offset"][single] - 1, offset * rows["ranged"][single]
        )
    starts = np.minimum(offset / size * _FILE_STEPS, _FILE_STEPS - 1).astype(np.int64)
    ends = (offset + np.where(rows["ranged"][single] | (sent > 0), sent, size)) / size
    stops = np.maximum(
        np.ceil(np.where(ends >= _NEARLY_ALL, 1, ends) * _FILE_STEPS).astype(np.int64), starts + 1
    )

    # All viewings are laid along one axis, so that one pass merges the ranges that touch or overlap.
    starts, stops = starts + viewing * 2 * _FILE_STEPS, stops + viewing * 2 * _FILE_STEPS
    order = np.argsort(starts)
    starts, reach = starts[order], np.maximum.accumulate(stops[order])
    apart = starts > np.append(-1, reach[:-1])[: len(starts)]
    lengths = reach[np.roll(apart, -1)] - starts[apart]
    viewing, starts = np.divmod(starts[apart], 2 * _FILE_STEPS)
    delays = grouped.before(grouped.changes(viewing), lengths)
    return Stretches(
        viewing,
        np.zeros_like(viewing),
        starts / _FILE_STEPS,
        (starts + lengths) / _FILE_STEPS,
        delays / _FILE_STEPS,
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
    enough = grouped.sums(paces.titles, paces.segments, len(own)) >= _SEGMENTS_TO_TRUST
    enough &= np.bincount(paces.titles, minlength=len(own)) >= 3
    differs = enough & (own > 0) & (np.abs(own - usual) > 0.15 * usual)
    seconds: Floats = np.where(reported_s > 0, reported_s, np.where(differs, own, usual))[titles]
    return seconds


def _paces(paces: Paces, titles: int) -> Floats:
    """Seconds a segment, by title. Pauses and bursts are left out by their distance from the median."""
    middle = grouped.medians(paces.titles, paces.seconds / paces.segments, titles, paces.segments**2)
    expected = middle[paces.titles] * paces.segments
    tick = 1.0 if (paces.seconds % 1 == 0).all() else 0.0  # many logs count whole seconds
    steady = np.abs(paces.seconds - expected) <= np.maximum(0.2 * expected, tick)
    micros = grouped.sums(paces.titles, np.rint(paces.seconds * 1e6) * steady, titles)
    found = micros / 1e6 / np.maximum(grouped.sums(paces.titles, paces.segments * steady, titles), 1)
    rounded: Floats = np.where(np.abs(found - np.rint(found)) < 0.02 * found, np.rint(found), found.round(4))
    return rounded


def _ladders(tracks: Tracks, segment_s: Floats) -> tuple[Ladders, Ints]:
    """The ladders, and each track's rendition. Without sizes a title has none, and its audio is -1."""
    sized = grouped.largest(tracks.titles, tracks.segment_bytes, len(segment_s)) > 0
    order = np.lexsort((tracks.segment_bytes, tracks.is_audio, tracks.titles))
    order = order[sized[tracks.titles[order]]]
    counts = np.bincount(tracks.titles[order], minlength=len(segment_s))
    renditions = -tracks.is_audio.astype(np.int64)
    renditions[order] = places_within(counts)
    rates = np.maximum(tracks.segment_bytes[order] / segment_s[tracks.titles[order]], 1)
    ladders = Ladders(np.append(0, counts.cumsum()), segment_s * sized, rates, tracks.is_audio[order])
    return ladders, renditions


def _completed(found: Sequence[Stretches], durations: Floats, segment_s: Floats) -> Stretches:
    """Joins the stretches, unsorted. A viewing that has none gets its title's first segment, or its file."""
    bare = np.ones(len(durations), np.bool_)
    for stretches in found:
        bare[stretches.viewings] = False
    viewings = np.flatnonzero(bare)
    zeros = np.zeros(len(viewings))
    stops = np.where(durations[viewings] > 0, segment_s[viewings], 1.0)
    rest = Stretches(viewings, np.zeros_like(viewings), zeros, stops, zeros)
    return Stretches.end_to_end([*found, rest])
