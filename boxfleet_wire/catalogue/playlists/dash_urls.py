"""Rewriting the URLs in a DASH manifest."""

from typing import Final
from xml.dom.minidom import Document, Element, Text

from boxfleet_wire.catalogue.playlists.model import MOST_TRACKS, Excessive
from boxfleet_wire.catalogue.playlists.mpd import (
    ADDRESSING,
    base_of,
    bounded,
    children,
    parse,
    text_of,
    unparse,
)
from boxfleet_wire.catalogue.playlists.urls import Relocator, is_absolute

URL_ATTRIBUTES: Final = ("media", "initialization", "index", "sourceURL")
_LEVELS: Final = ("Period", "AdaptationSet", "Representation")


def relocate(text: str, relocator: Relocator) -> str:
    document = parse(text)
    (top,) = children(document, "MPD")
    if len(top.getElementsByTagNameNS("*", "Representation")) > MOST_TRACKS:
        raise Excessive(f"it has more than {MOST_TRACKS:,} representations")
    _add_base(document, top)
    for steering in children(top, "ContentSteering"):
        _relocate_text(steering, "", relocator)
    _relocate_level(top, "", relocator, _LEVELS)
    for base in children(top, "BaseURL"):
        if not is_absolute(text_of(base)):
            _set_text(base, relocator.here() + text_of(base).removeprefix("./"))
    return unparse(document) if relocator.changed else text


def _add_base(document: Document, top: Element) -> None:
    """Without a BaseURL at the top, ffmpeg forgets the redirect to the manifest, and so its session."""
    if not children(top, "BaseURL"):
        later = (child for child in top.childNodes if child.localName not in (None, "ProgramInformation"))
        base = document.createElement(top.tagName.removesuffix("MPD") + "BaseURL")
        _set_text(base, "./")
        top.insertBefore(base, next(later, None))


def _set_text(element: Element, data: str) -> None:
    text = Text()
    text.data = data
    element.childNodes[:] = [text]


def _relocate_text(element: Element, base: str, relocator: Relocator) -> None:
    url = relocator.relative(bounded(text_of(element)), base)
    if url != text_of(element):
        _set_text(element, url)


def _relocate_level(level: Element, above: str, relocator: Relocator, below: tuple[str, ...]) -> str:
    """Gives the base of the level's first representation, to which its templates are joined."""
    for element in children(level, "BaseURL", "Location"):
        _relocate_text(element, above, relocator)
    base = base_of(level, above)
    bases = [_relocate_level(child, base, relocator, below[1:]) for child in children(level, *below[:1])]
    base = next(iter(bases), base)
    for addressing in children(level, *ADDRESSING):
        inner = children(addressing, "Initialization", "RepresentationIndex", "SegmentURL")
        for element in (addressing, *inner):
            for name in filter(element.hasAttribute, URL_ATTRIBUTES):
                element.setAttribute(name, relocator.relative(bounded(element.getAttribute(name)), base))
    return base
