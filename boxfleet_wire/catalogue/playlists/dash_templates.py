"""Filling in the templates from which a DASH manifest makes its URLs."""

import re
from collections.abc import Sequence
from typing import Final

from boxfleet_wire.catalogue.playlists.model import Unreadable
from boxfleet_wire.catalogue.playlists.mpd import bounded
from boxfleet_wire.catalogue.playlists.urls import join

PLACEHOLDER: Final = re.compile(r"\$(\w*)(?:%0?(\d{0,2})([diuxXo]))?\$")

Values = dict[str, str | int]  # by the names of their placeholders


def segment_urls(
    base: str, template: str, values: Values, numbers: Sequence[int], starts: Sequence[int]
) -> list[str]:
    """For the segments with these numbers and starts in ticks."""
    if not starts:
        return []
    first = fill(template, values | {"Number": numbers[0], "Time": starts[0]})
    folder = join(base, first).removesuffix(first)
    fields = {name: _literal(value) if isinstance(value, str) else value for name, value in values.items()}

    def field(match: re.Match[str]) -> str:
        if match[1] in ("Number", "Time"):
            return f"{{{int(match[1] == 'Time')}:{_number_format(match)}}}"
        return _filled_in(match, fields)

    pattern = _literal(folder) + PLACEHOLDER.sub(field, _literal(template))
    bounded(pattern.format(numbers[-1], max(starts))[len(folder) :])
    return list(map(pattern.format, numbers, starts))


def _literal(text: str) -> str:
    """As a part of a pattern for `str.format`."""
    return text.replace("{", "{{").replace("}", "}}")


def fill(template: str, values: Values) -> str:
    for match in PLACEHOLDER.finditer(bounded(template)):
        if match[1] not in values:
            raise Unreadable(f"the template {template[:200]!r} has an unknown ${match[1][:50]}$")
    return bounded(PLACEHOLDER.sub(lambda match: _filled_in(match, values), template))


def _filled_in(placeholder: re.Match[str], values: Values) -> str:
    value = values[placeholder[1]]
    return value if isinstance(value, str) else format(value, _number_format(placeholder))


def _number_format(placeholder: re.Match[str]) -> str:
    _, width, style = placeholder.groups()
    return "" if style is None else f"0{width or 1}{'d' if style in 'iu' else style}"
