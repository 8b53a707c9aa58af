"""DASH manifests (ISO/IEC 23009-1).

The Python libraries for them map XML to objects and stop there. What matters here is inheritance,
templates and timelines, so the XML is read directly.
"""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import datetime
from itertools import chain, pairwise
from typing import Final, NamedTuple
from xml.dom.minidom import Element

import isodate

from boxfleet_wire import limits
from boxfleet_wire.catalogue.files import Growth
from boxfleet_wire.catalogue.playlists.dash_templates import Values, fill, segment_urls
from boxfleet_wire.catalogue.playlists.dash_urls import URL_ATTRIBUTES
from boxfleet_wire.catalogue.playlists.model import (
    MOST_CHARS,
    MOST_SEGMENTS,
    MOST_TRACKS,
    Entry,
    Excessive,
    Kind,
    Playlist,
    Track,
    Unreadable,
)
from boxfleet_wire.catalogue.playlists.mpd import (
    ADDRESSING,
    base_of,
    bounded,
    breadth_of,
    children,
    parse,
    steps_in,
    text_of,
)
from boxfleet_wire.catalogue.playlists.urls import join, split

_URL: Final = re.compile(rf'(?:{"|".join(URL_ATTRIBUTES)})="([^"]+)"|<BaseURL>([^<]+)<')
_WHOLE_NUMBER: Final = re.compile(r"-?\d{1,20}(\.0*)?")
_MOST_LOOKS: Final = 600_000  # at elements; each representation looks through all that it may inherit


class _Step(NamedTuple):
    """Segments of one length in a row."""

    segments: int
    start: int  # in ticks
    ticks: int  # from one to the next
    seconds: float  # of each


class _Budget:
    """What reading one manifest may still cost. Each method is called before the work, and may refuse it."""

    def __init__(self) -> None:
        self._tracks = self._looks = self._segments = self._chars = 0

    def track(self) -> None:
        self._tracks += 1
        if self._tracks > MOST_TRACKS:
            raise Excessive(f"it has more than {MOST_TRACKS:,} representations")

    def look_through(self, parents: list[Element]) -> None:
        self._looks += sum(map(breadth_of, parents))
        if self._looks > _MOST_LOOKS:
            raise Excessive(f"its representations inherit more than {_MOST_LOOKS:,} elements in all")

    def segments(self, steps: Iterator[_Step], listed: int | None = None) -> tuple[list[int], list[float]]:
        """Each one's start in ticks and its duration in seconds, for no more than are `listed`."""
        starts, durations = list[int](), list[float]()
        for count, start, ticks, seconds in steps:
            count = max(0, count if listed is None else min(count, listed - len(starts)))
            self._segments += count
            if self._segments > MOST_SEGMENTS:
                raise Excessive(f"it names more than {MOST_SEGMENTS:,} segments")
            starts += range(start, start + count * ticks, ticks) if ticks else [start] * count
            durations += [seconds] * count
            if len(starts) == listed:
                break
        return starts, durations

    def urls(self, chars: int) -> None:
        self._chars += chars
        if self._chars > MOST_CHARS:
            raise Excessive(f"its URLs add up to more than {MOST_CHARS // limits.MIB} MiB")


def growth(text: str) -> Growth:
    top = re.search(r"<(?:\w{1,50}:)?MPD\b[^>]*", text)
    return "live" if top and re.search(r"""\stype\s*=\s*["']dynamic""", top[0]) else "none"


def _duration(text: str) -> float:
    try:
        epoch = datetime(2000, 1, 1)  # years and months have no length of their own
        return float((epoch + isodate.parse_duration(text[:100]) - epoch).total_seconds())
    except (ValueError, ArithmeticError):
        raise Unreadable(f"{text[:50]!r} is not a duration") from None


def _seconds(element: Element, name: str) -> float | None:
    return _duration(text) if (text := element.getAttribute(name).strip()) else None


def _whole_number(name: str, text: str, default: int) -> int:
    if text and not _WHOLE_NUMBER.fullmatch(text):
        raise Unreadable(f"{name}={text[:50]!r} is not a whole number")
    return int(text.partition(".")[0]) if text else default


class _Inherited:
    """An element, which takes what it lacks from its like at the levels above."""

    def __init__(self, elements: list[Element]) -> None:
        self._elements = elements  # the innermost first

    def text(self, name: str) -> str:
        return next(filter(None, (element.getAttribute(name).strip() for element in self._elements)), "")

    def number(self, name: str, default: int) -> int:
        return _whole_number(name, self.text(name), default)

    def children(self, *names: str) -> list[Element]:
        return next(filter(None, (children(element, *names) for element in self._elements)), [])


def read(text: str) -> Playlist:
    (root,) = children(parse(text), "MPD")
    tracks: dict[tuple[Kind, str, str, int], Track] = {}  # a track goes on from one period to the next
    budget, top_base = _Budget(), base_of(root, "")
    unmade: list[tuple[Track, Track, Callable[[], list[str]]]] = []
    for period, length in _periods(root):
        seen = Counter[tuple[Kind, str, str]]()
        for group in children(period, "AdaptationSet"):
            for representation in children(group, "Representation"):
                budget.track()
                budget.look_through(levels := [representation, group, period])
                base = base_of(representation, base_of(group, base_of(period, top_base)))
                in_period, make_urls = _track(levels, base, length, budget)
                key = in_period.kind, group.getAttribute("lang"), representation.getAttribute("id")
                seen[key] += 1
                track = tracks.setdefault((*key, seen[key]), Track(in_period.kind, in_period.rate))
                unmade.append((track, in_period, make_urls))
    for track, in_period, make_urls in unmade:  # no URL is made until all have fitted the budget
        track.ranges |= {len(track.urls) + index: span for index, span in in_period.ranges.items()}
        track.urls += make_urls()
        track.durations += in_period.durations
        track.inits += in_period.inits
        track.spare = in_period.spare
    if not any(track.urls for track in tracks.values()):
        raise Unreadable("it lists no segments")
    return Playlist(list(tracks.values()), others=list(map(text_of, children(root, "ContentSteering"))))


def _periods(root: Element) -> Iterator[tuple[Element, float | None]]:
    """Each with its length in seconds, where that can be told."""
    periods, start = children(root, "Period"), 0.0
    ends = [_seconds(period, "start") for period in periods[1:]]
    for period, end in zip(periods, [*ends, _seconds(root, "mediaPresentationDuration")], strict=False):
        start = _seconds(period, "start") or start
        length = _seconds(period, "duration") or (end - start if end and end > start else None)
        yield period, length
        start += length or 0


def _kind(levels: list[Element]) -> Kind:
    facts = _Inherited(levels)
    kind = facts.text("contentType") or facts.text("mimeType").partition("/")[0]
    trick_play = any(
        "trickmode" in mark.getAttribute("schemeIdUri") for mark in facts.children("EssentialProperty")
    )
    if trick_play or kind in ("text", "image") or facts.text("codecs").startswith(("stpp", "wvtt")):
        return "extra"
    return "audio" if kind == "audio" else "extra" if "ttml" in facts.text("mimeType") else "video"


def _track(
    levels: list[Element], base: str, length: float | None, budget: _Budget
) -> tuple[Track, Callable[[], list[str]]]:
    """A track without its segments' URLs, and what makes those."""
    facts = _Inherited(levels)
    bits = facts.number("bandwidth", 0)
    track = Track(_kind(levels), bits / 8 if bits > 0 else None)
    form = next((element.localName for element in facts.children(*ADDRESSING)), "")
    budget.look_through(inherited := [each for level in levels for each in children(level, form or "")[:1]])
    addressing = _Inherited(inherited)
    budget.look_through(timeline := addressing.children("SegmentTimeline")[:1])
    name = bounded(levels[0].getAttribute("id"))
    values: Values = {"RepresentationID": name, "Bandwidth": bits, "": "$"}
    for init in _inits(addressing, base, values):
        budget.urls(len(init.url))
        track.inits.append(init)
    if form == "SegmentTemplate" and (media := addressing.text("media")):
        starts, track.durations = budget.segments(_steps(addressing, length))
        first = addressing.number("startNumber", 1)
        numbers = range(first, first + len(starts))
        if starts:
            (last,) = segment_urls(base, media, values, numbers[-1:], starts[-1:])
            budget.urls(len(starts) * max(len(media), len(last)))
        if not timeline and "$Number" in media:
            (track.spare,) = segment_urls(base, media, values, [numbers.stop], [0])
        return track, lambda: segment_urls(base, media, values, numbers, starts)
    if form == "SegmentList" and (listed := addressing.children("SegmentURL")):
        _, track.durations = budget.segments(_steps(addressing, length, len(listed)), len(listed))
        budget.urls(sum(len(base) + len(each.getAttribute("media")) for each in listed))
        listed = listed[: len(track.durations)]
        spans = enumerate(each.getAttribute("mediaRange") for each in listed)
        track.ranges = {index: _byte_range(span) for index, span in spans if span}
        return track, lambda: [join(base, each.getAttribute("media")) for each in listed]
    if base and not split(base)[1].endswith("/"):
        track.durations = [_known(length)]
        return track, lambda: [base]
    raise Unreadable(f"representation {name[:100]!r} names no media")


def _known(length: float | None) -> float:
    if length is None or length <= 0:
        raise Unreadable("it does not say how long a period is, as with a live stream")
    return length


def _byte_range(span: str) -> tuple[int, int | None]:
    if not (match := re.fullmatch(r"\s*(\d{1,18})-(\d{0,18})\s*", span)):
        raise Unreadable(f"{span[:50]!r} is not a range of bytes")
    return int(match[1]), int(match[2]) + 1 if match[2] else None


def _ranged(url: str, span: str) -> Entry:
    return Entry(url, 0.0, *_byte_range(span)) if span else Entry(url)


def _inits(addressing: _Inherited, base: str, values: Values) -> Iterator[Entry]:
    """What a player reads before any segment."""
    if template := addressing.text("initialization"):
        yield Entry(join(base, fill(template, values)))
    for init in addressing.children("Initialization", "RepresentationIndex"):
        yield _ranged(join(base, init.getAttribute("sourceURL")), init.getAttribute("range"))
    if span := addressing.text("indexRange"):
        yield _ranged(base, span)


def _steps(addressing: _Inherited, length: float | None, listed: int = 0) -> Iterator[_Step]:
    scale, first = addressing.number("timescale", 1), addressing.number("startNumber", 1)
    time, ticks = addressing.number("presentationTimeOffset", 0), addressing.number("duration", 0)
    if scale <= 0:
        raise Unreadable("a timescale is not positive")
    if timeline := addressing.children("SegmentTimeline"):
        yield from _timeline(timeline[0], scale, time + length * scale if length else None)
    elif ticks <= 0:
        yield _Step(listed or 1, time, 0, _known(length) / (listed or 1))
    else:
        each = ticks / scale
        count = listed or addressing.number("endNumber", first - 1) + 1 - first
        count = count or math.ceil(_known(length) / each - 1e-6)
        # The period's end cuts a segment short. Rounding leaves some doubt about which.
        sure = max(0, min(count, int(length / each) - 2)) if length else count
        yield _Step(sure, time, ticks, each)
        for index in range(sure, count):
            left = (length or math.inf) - index * each
            yield _Step(1, time + index * ticks, ticks, left if 0 < left < each else each)


def _timeline(timeline: Element, scale: int, end: float | None) -> Iterator[_Step]:
    time = 0
    for (start, length, repeats), (next_start, _, _) in pairwise(chain(steps_in(timeline), [("", "", "")])):
        time, ticks = _whole_number("t", start, time), _whole_number("d", length, 0)
        count = _whole_number("r", repeats, 0) + 1
        if ticks <= 0:
            raise Unreadable("a step of a timeline has no duration")
        if count <= 0:  # it repeats until the next step, or the period's end
            until = _whole_number("t", next_start, 0) or _known(end)
            count = math.ceil((until - time) / ticks - 1e-6)
        yield _Step(count, time, ticks, ticks / scale)
        time += count * ticks


def salvage(text: str) -> Playlist:
    playlist = Playlist(others=[attribute or base.strip() for attribute, base in _URL.findall(text)])
    with suppress(Unreadable):
        length = re.search(r'mediaPresentationDuration="([^"]+)"', text)
        playlist.seconds = _duration(length[1]) if length else 0.0
    return playlist
