"""DASH manifests (ISO/IEC 23009-1).

The Python libraries for them map XML to objects and stop there. What matters here is inheritance,
templates and timelines, so the XML is read directly.
"""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from itertools import islice
from typing import Final, cast
from xml.dom.minidom import Document, Element, Text
from xml.parsers.expat import ExpatError

import defusedxml.minidom
import isodate
from defusedxml import DefusedXmlException

from boxfleet_wire.playlists.model import MOST_SEGMENTS, Entry, Kind, Playlist, Track, Unreadable
from boxfleet_wire.playlists.urls import Relocator, is_absolute, join

_URL_ATTRIBUTES: Final = ("media", "initialization", "index", "sourceURL")
_URL: Final = re.compile(rf'(?:{"|".join(_URL_ATTRIBUTES)})="([^"]+)"|<BaseURL>([^<]+)<')
_PLACEHOLDER: Final = re.compile(r"\$(\w*)(?:%0?(\d{0,2})([diuxXo]))?\$")
_LEVELS: Final = ("Period", "AdaptationSet", "Representation")
_ADDRESSING: Final = ("SegmentTemplate", "SegmentList", "SegmentBase")


def _parse(text: str) -> Document:
    try:
        document = cast(Document, defusedxml.minidom.parseString(text.lstrip()))
    except (ExpatError, UnicodeError) as error:
        raise Unreadable(f"it is not XML: {error}") from None
    except DefusedXmlException:
        raise Unreadable("it declares XML entities") from None
    if not _children(document, "MPD"):
        raise Unreadable("its top element is not MPD")
    return document


def _children(parent: Document | Element, *names: str) -> list[Element]:
    return [child for child in parent.childNodes if isinstance(child, Element) and child.localName in names]


def _text(element: Element) -> str:
    return "".join(child.data for child in element.childNodes if isinstance(child, Text)).strip()


def _base(base: str, element: Element) -> str:
    """Further BaseURL elements are mirrors of the first."""
    return next((join(base, _text(url)) for url in _children(element, "BaseURL")), base)


def _duration(text: str) -> float:
    try:
        epoch = datetime(2000, 1, 1)  # years and months have no length of their own
        return float((epoch + isodate.parse_duration(text) - epoch).total_seconds())
    except (ValueError, OverflowError):
        raise Unreadable(f"{text!r} is not a duration") from None


def _seconds(element: Element, name: str) -> float | None:
    return _duration(text) if (text := element.getAttribute(name).strip()) else None


class _Inherited:
    """An element, which takes what it lacks from its like at the levels above."""

    def __init__(self, elements: list[Element]) -> None:
        self._elements = elements  # the innermost first

    def text(self, name: str) -> str:
        return next(filter(None, (element.getAttribute(name).strip() for element in self._elements)), "")

    def number(self, name: str, default: int) -> int:
        text = self.text(name)
        if text and not re.fullmatch(r"-?\d{1,20}(\.0*)?", text):
            raise Unreadable(f"{name}={text!r} is not a whole number")
        return int(text.partition(".")[0]) if text else default

    def children(self, *names: str) -> list[Element]:
        return next(filter(None, (_children(element, *names) for element in self._elements)), [])


def read(text: str) -> Playlist:
    (root,) = _children(_parse(text), "MPD")
    tracks: dict[tuple[Kind, str, str, int], Track] = {}  # a track goes on from one period to the next
    room = MOST_SEGMENTS
    for period, length in _periods(root):
        seen: list[tuple[Kind, str, str]] = []
        for group in _children(period, "AdaptationSet"):
            for representation in _children(group, "Representation"):
                levels = [representation, group, period]
                base = _base(_base(_base(_base("", root), period), group), representation)
                part = _track(levels, base, length, room)
                room -= len(part.entries)
                seen.append(key := (part.kind, group.getAttribute("lang"), representation.getAttribute("id")))
                track = tracks.setdefault((*key, seen.count(key)), Track(part.kind, part.rate))
                track.entries += part.entries
                track.inits += part.inits
                track.spare = part.spare
    if not any(track.entries for track in tracks.values()):
        raise Unreadable("it lists no segments")
    return Playlist(list(tracks.values()))


def _periods(root: Element) -> Iterator[tuple[Element, float | None]]:
    """Each with its length in seconds, where that can be told."""
    periods, start = _children(root, "Period"), 0.0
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


def _track(levels: list[Element], base: str, length: float | None, room: int) -> Track:
    facts = _Inherited(levels)
    bits = facts.number("bandwidth", 0)
    track = Track(_kind(levels), bits / 8 if bits > 0 else None)
    form = next((element.localName for element in facts.children(*_ADDRESSING)), "")
    addressing = _Inherited([element for level in levels for element in _children(level, form or "")])
    values: dict[str, str | int] = {
        "RepresentationID": levels[0].getAttribute("id"),
        "Bandwidth": bits,
        "": "$",
    }
    track.inits = list(_inits(addressing, base, values))
    if form == "SegmentTemplate" and (media := addressing.text("media")):
        entries: Iterator[Entry] = (
            Entry(join(base, _fill(media, values | {"Number": number, "Time": time})), duration)
            for number, time, duration in _times(addressing, length)
        )
    elif form == "SegmentList" and (urls := addressing.children("SegmentURL")):
        times = _times(addressing, length, len(urls))
        entries = (
            _ranged(join(base, url.getAttribute("media")), url.getAttribute("mediaRange"), duration)
            for url, (_, _, duration) in zip(urls, times, strict=False)
        )
    elif base and not base.endswith("/"):
        entries = iter([Entry(base, _known(length))])
    else:
        raise Unreadable(f"representation {values['RepresentationID']!r} names no media")
    track.entries = list(islice(entries, room + 1))
    if len(track.entries) > room:
        raise Unreadable(f"it names more than {MOST_SEGMENTS:,} segments")
    if form == "SegmentTemplate" and not addressing.children("SegmentTimeline") and "$Number" in media:
        number = int(addressing.number("startNumber", 1)) + len(track.entries)
        track.spare = join(base, _fill(media, values | {"Number": number, "Time": 0}))
    return track


def _known(length: float | None) -> float:
    if length is None or length <= 0:
        raise Unreadable("it does not say how long a period is, as with a live stream")
    return length


def _fill(template: str, values: dict[str, str | int]) -> str:
    def replace(match: re.Match[str]) -> str:
        name, width, style = match.groups()
        if name not in values:
            raise Unreadable(f"the template {template!r} has an unknown ${name}$")
        value = values[name]
        if style is None or isinstance(value, str):
            return str(value)
        return format(value, f"0{width or 1}{'d' if style in 'iu' else style}")

    return _PLACEHOLDER.sub(replace, template)


def _ranged(url: str, span: str, duration: float = 0.0) -> Entry:
    if not span:
        return Entry(url, duration)
    if not (match := re.fullmatch(r"\s*(\d{1,18})-(\d{0,18})\s*", span)):
        raise Unreadable(f"{span!r} is not a range of bytes")
    return Entry(url, duration, int(match[1]), int(match[2]) + 1 if match[2] else None)


def _inits(addressing: _Inherited, base: str, values: dict[str, str | int]) -> Iterator[Entry]:
    """What a player reads before any segment."""
    if template := addressing.text("initialization"):
        yield Entry(join(base, _fill(template, values)))
    for init in addressing.children("Initialization", "RepresentationIndex"):
        yield _ranged(join(base, init.getAttribute("sourceURL")), init.getAttribute("range"))
    if span := addressing.text("indexRange"):
        yield _ranged(base, span)


def _times(addressing: _Inherited, length: float | None, listed: int = 0) -> Iterator[tuple[int, int, float]]:
    """Each segment's number, its start in ticks, and its duration in seconds."""
    scale, first = addressing.number("timescale", 1), addressing.number("startNumber", 1)
    time, ticks = addressing.number("presentationTimeOffset", 0), addressing.number("duration", 0)
    if scale <= 0:
        raise Unreadable("a timescale is not positive")
    if timeline := addressing.children("SegmentTimeline"):
        end = time + length * scale if length else None
        for number, (start, step) in enumerate(_timeline(_children(timeline[0], "S"), end), first):
            yield number, start, step / scale
    elif ticks <= 0:
        count = listed or 1
        yield from ((first + index, time, _known(length) / count) for index in range(count))
    else:
        each = ticks / scale
        count = listed or addressing.number("endNumber", first - 1) + 1 - first
        for index in range(count or math.ceil(_known(length) / each - 1e-6)):
            left = (length or math.inf) - index * each
            yield first + index, time + index * ticks, left if 0 < left < each else each


def _timeline(steps: list[Element], end: float | None) -> Iterator[tuple[int, int]]:
    time = 0
    for index, element in enumerate(steps):
        step = _Inherited([element])
        time, ticks, count = step.number("t", time), step.number("d", 0), step.number("r", 0) + 1
        if ticks <= 0:
            raise Unreadable("a step of a timeline has no duration")
        if count <= 0:  # it repeats until the next step, or the period's end
            until = _Inherited(steps[index + 1 : index + 2]).number("t", 0) or _known(end)
            count = math.ceil((until - time) / ticks - 1e-6)
        yield from ((time + repeat * ticks, ticks) for repeat in range(count))
        time += count * ticks


def salvage(text: str) -> Playlist:
    playlist = Playlist(others=[attribute or base.strip() for attribute, base in _URL.findall(text)])
    with suppress(Unreadable):
        length = re.search(r'mediaPresentationDuration="([^"]+)"', text)
        playlist.seconds = _duration(length[1]) if length else 0.0
    return playlist


def relocate(text: str, relocator: Relocator) -> str:
    document = _parse(text)
    top = _children(document, "MPD")[0]
    _relocate_level(top, "", relocator, _LEVELS)
    _anchor(document, top, relocator)
    return document.toxml() if relocator.changed else text


def _anchor(document: Document, top: Element, relocator: Relocator) -> None:
    """Without a BaseURL at the top, ffmpeg forgets the redirect to the manifest, and so its session."""
    if not _children(top, "BaseURL"):
        later = (child for child in top.childNodes if child.localName not in (None, "ProgramInformation"))
        top.insertBefore(
            document.createElement(top.tagName.removesuffix("MPD") + "BaseURL"), next(later, None)
        )
    for base in _children(top, "BaseURL"):
        if not is_absolute(_text(base)):
            _set_text(base, relocator.here() + _text(base))


def _set_text(element: Element, data: str) -> None:
    text = Text()
    text.data = data
    element.childNodes[:] = [text]


def _relocate_level(level: Element, above: str, relocator: Relocator, below: tuple[str, ...]) -> str:
    """Gives the base of the level's first representation, to which its templates are joined."""
    for element in _children(level, "BaseURL", "Location"):
        url = relocator.relative(_text(element), above)
        if url != _text(element):
            _set_text(element, url)
    base = _base(above, level)
    bases = [_relocate_level(child, base, relocator, below[1:]) for child in _children(level, *below[:1])]
    base = next(iter(bases), base)
    for addressing in _children(level, *_ADDRESSING):
        for element in (addressing, *_children(addressing, "Initialization", "SegmentURL")):
            for name in filter(element.hasAttribute, _URL_ATTRIBUTES):
                element.setAttribute(name, relocator.relative(element.getAttribute(name), base))
    return base
