"""The XML of a DASH manifest."""

import re
from collections.abc import Iterator
from typing import Final
from xml.dom.minidom import Document, Element, ProcessingInstruction, Text
from xml.parsers.expat import ExpatError

from defusedxml import DefusedXmlException
from defusedxml.expatbuilder import DefusedExpatBuilderNS

from boxfleet_wire.catalogue.playlists.model import MOST_URL_CHARS, Excessive, Unreadable
from boxfleet_wire.catalogue.playlists.urls import join

ADDRESSING: Final = ("SegmentTemplate", "SegmentList", "SegmentBase")
_MOST_NODES: Final = 300_000  # tags and attributes, each of which takes about 600 bytes once parsed
_DEEPEST: Final = 50  # the standard nests about ten deep

# A timeline has thousands of steps, which would take long to make elements of. If all are written in the
# usual way, they go through the XML parser as the text of one processing instruction.
_STEP: Final = re.compile(r'<S(?: t="([0-9]{1,20})")? d="([0-9]{1,20})"(?: r="([0-9]{1,20})")? ?/>')
_STEPS: Final = r"(?P<steps>(?:[ \t\n]*+" + _STEP.pattern.replace("([", "(?:[") + ")++)"
_CHARS_PER_LOOK: Final = 100  # of such text, which cost as much to look through as one element
_PLAIN_TIMELINE: Final = re.compile(rf"<SegmentTimeline>{_STEPS}(?=\s*</SegmentTimeline>)")
_WRAPPED_TIMELINE: Final = re.compile(rf"<SegmentTimeline><\?steps :{_STEPS}\?>")


class _ShallowBuilder(DefusedExpatBuilderNS):  # type: ignore[misc]  # the library has no types
    """Stops at the first element that is nested too deep."""

    _depth = 0

    def start_element_handler(self, name: str, attributes: list[str]) -> None:
        self._depth += 1
        if self._depth > _DEEPEST:
            raise Excessive(f"its elements are nested more than {_DEEPEST} deep")
        super().start_element_handler(name, attributes)

    def end_element_handler(self, name: str) -> None:
        self._depth -= 1
        super().end_element_handler(name)


def parse(text: str) -> Document:
    if text.count("<") + text.count("=") > _MOST_NODES:
        raise Excessive(f"it has more than {_MOST_NODES:,} tags and attributes")
    if "<!ATTLIST" in text:  # which would give every element attributes that were not counted
        raise Unreadable("it declares XML attributes")
    wrapped = _PLAIN_TIMELINE.sub(r"<SegmentTimeline><?steps :\g<steps>?>", text.lstrip())
    try:
        document: Document = _ShallowBuilder().parseString(wrapped)
    except (ExpatError, UnicodeError) as error:
        raise Unreadable(f"it is not XML: {error}") from None
    except DefusedXmlException:
        raise Unreadable("it declares XML entities") from None
    if not children(document, "MPD"):
        raise Unreadable("its top element is not MPD")
    return document


def unparse(document: Document) -> str:
    return _WRAPPED_TIMELINE.sub(r"<SegmentTimeline>\g<steps>", document.toxml())


def steps_in(timeline: Element) -> Iterator[tuple[str, ...]]:
    """The attributes t, d and r of each. Those that it lacks are empty."""
    first = timeline.firstChild
    if isinstance(first, ProcessingInstruction) and first.target == "steps":
        return (step.groups("") for step in _STEP.finditer(first.data))
    return (tuple(step.getAttribute(name).strip() for name in "tdr") for step in children(timeline, "S"))


def breadth_of(element: Element) -> int:
    """What looking through its children costs, counted in elements."""
    first = element.firstChild
    wrapped = len(first.data) if isinstance(first, ProcessingInstruction) else 0
    return len(element.childNodes) + wrapped // _CHARS_PER_LOOK


def children(parent: Document | Element, *names: str) -> list[Element]:
    return [child for child in parent.childNodes if isinstance(child, Element) and child.localName in names]


def text_of(element: Element) -> str:
    return "".join(child.data for child in element.childNodes if isinstance(child, Text)).strip()


def bounded(url: str) -> str:
    """A URL, or a part of one."""
    if len(url) > MOST_URL_CHARS:
        raise Excessive(f"it makes a URL of more than {MOST_URL_CHARS:,} characters")
    return url


def base_of(element: Element, above: str) -> str:
    """Further BaseURL elements are mirrors of the first."""
    return next((bounded(join(above, text_of(url))) for url in children(element, "BaseURL")), above)
