"""Sorts the files that an access log names into titles, and leaves out the assets of pages."""

import itertools
from collections import defaultdict

import numpy as np

from boxfleet.arrays import Bools
from boxfleet.scenario.settings import Settings
from boxfleet.traces import grouped
from boxfleet.traces.rows import Rows
from boxfleet.traces.skips import SkipLog
from boxfleet.traces.title_numbering import Names, Numbering, hashes_of
from boxfleet.traces.urls import is_segment, split_serial
from boxfleet.traces.viewings import packages
from boxfleet.traces.viewings.packages import FileKind

_VIDEO_SHARE = 0.05  # of the downloads of a site whose pages only surround its videos
_LARGEST_PAGE_BYTES = 100_000
_FILES_AT_ONCE = 65536


def sort_into_titles(rows: Rows, reading: Settings, skips: SkipLog) -> bool:
    """Adds the columns `kind` and `track`, numbers titles in place of files, and drops page assets.

    Returns whether this is a log of video.
    """
    columns = rows.columns
    columns.setdefault("serial", np.zeros(len(columns["title"]), np.int64))
    _split_joined_numbers(rows)
    names = Names(rows.names, np.arange(len(rows.names)))
    paths = [name.partition("?")[0] for name in names] if reading.keep_query else names
    numbering, track_keys = Numbering(), rows.keys
    kinds, serials = np.zeros(len(names), np.int8), np.zeros(len(names), np.int64)
    titles = np.zeros(len(names), np.int32)
    videos, assets = np.zeros((2, len(names)), np.bool_)
    found = enumerate(zip(names, paths, packages.titles_of(paths), strict=True))
    while batch := list(itertools.islice(found, _FILES_AT_ONCE)):
        title_names = []
        for file, (name, path, package) in batch:
            title_names.append(package + name[len(path) :] if package else name)
            if not package:
                videos[file], assets[file] = packages.is_video_file(path), packages.is_asset(path)
                continue
            kinds[file] = kind = packages.kind_in_package(path, package)
            if kind != FileKind.PLAYLIST and not is_segment(path):  # it still has its number
                track, digits = split_serial(path)
                track_keys[file], serials[file] = hashes_of([track])[0], int(digits or -1) + 1
        titles[batch[0][0] : batch[-1][0] + 1] = numbering.number(title_names)

    files = columns["title"]
    is_video, pages = _pages(rows, videos | (kinds != FileKind.SINGLE), assets)
    is_video |= bool(kinds.any())
    columns["kind"], columns["track"] = kinds[files], grouped.distinct(track_keys)[1].astype(np.int32)[files]
    if serials.any():
        columns["serial"] += serials[files]
    columns["title"], dropped = titles[files], pages[files]
    del files
    rows.names, rows.keys = numbering.finish()
    if dropped.any() and not reading.page_assets and not is_video:
        skips.notes.append(
            "The log has hardly any video, so pages, scripts and images count as titles (--page-assets skip)."
        )
    elif dropped.any() and reading.page_assets != "keep":
        skips.taken_back("page assets, such as scripts and images", columns["line"][dropped])
        skips.check(finished=True)
        rows.take(~dropped)
    return is_video


def _pages(rows: Rows, videos: Bools, assets: Bools) -> tuple[bool, Bools]:
    """Whether video is what the site serves, and its other files: by their endings, or by being tiny."""
    files, count = rows.columns["title"], len(videos)
    sizes = grouped.largest(files, rows.columns["size"], count) if "size" in rows.columns else np.zeros(count)
    downloads = np.bincount(files, minlength=count).astype(np.float64)
    unknown = ~videos & ~assets
    videos = videos & (downloads > 0)
    large = unknown & (sizes > 10 * _LARGEST_PAGE_BYTES)
    often = downloads[videos | large].sum() >= _VIDEO_SHARE * len(files)
    heavy = 2 * downloads @ (sizes * videos) > downloads @ sizes
    usual_size = np.percentile(sizes[videos], 75) if videos.any() else 0
    return bool(often or heavy), assets | (unknown & (sizes < min(_LARGEST_PAGE_BYTES, usual_size / 10)))


def _split_joined_numbers(rows: Rows) -> None:
    """ffmpeg calls the segments of out1.m3u8 out10.ts, out11.ts and so on. They get names like out1_.ts."""
    columns, widths = rows.columns, rows.columns.pop("digits")
    if not widths.any():
        return
    names = Names(rows.names, np.arange(len(rows.names)))
    numbers: dict[str, set[str]] = defaultdict(set)  # that end the names of playlists, by what precedes them
    for name in names:
        if name.endswith(".m3u8") and (head := name[:-5].rstrip("0123456789")) != name[:-5]:
            numbers[head].add(name[len(head) : -5])
    if not numbers:
        return
    joined = np.array([name.rpartition(".")[0] in numbers for name in names])
    chosen = np.flatnonzero(joined[columns["title"]] & (widths > 0))
    values = [column[chosen] for column in (columns["title"], columns["serial"], widths)]
    firsts, segment = grouped.distinct(*values)
    files, serials, widths = (column[firsts] for column in values)
    added: dict[str, int] = {}
    new_files = files.copy()
    for at, (file, serial, width) in enumerate(
        zip(*(each.tolist() for each in (files, serials, widths)), strict=True)
    ):
        head, _, ending = names[file].rpartition(".")
        digits = str(serial - 1).zfill(width)
        for cut in range(width - 1, 0, -1):
            if digits[:cut] in numbers[head] and (digits[cut] != "0" or cut == width - 1):
                new_files[at] = added.setdefault(f"{head}{digits[:cut]}_.{ending}", len(names) + len(added))
                serials[at] = int(digits[cut:]) + 1
                break
    is_split = (grouped.means(files, new_files != files, len(names)) > 0.9)[files][segment]
    columns["title"][chosen[is_split]] = new_files[segment[is_split]]
    columns["serial"][chosen[is_split]] = serials[segment[is_split]]
    rows.names = np.append(rows.names, np.array(list(added), rows.names.dtype))
    rows.keys = np.append(rows.keys, hashes_of(list(added)))
