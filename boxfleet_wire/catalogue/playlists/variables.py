"""HLS variables: EXT-X-DEFINE gives a name its value, and {$name} stands for it.

They are filled in before anything else is done, since a URL cannot be judged without them.
"""

import re
from typing import Final, NamedTuple

from boxfleet_wire import limits
from boxfleet_wire.catalogue.files import Variables
from boxfleet_wire.catalogue.playlists.model import MOST_CHARS, Excessive

_DEFINITION: Final = re.compile(r"^[ \t]*#EXT-X-DEFINE:(.*)", re.MULTILINE)
_ATTRIBUTE: Final = re.compile(r'\b(NAME|VALUE|IMPORT|QUERYPARAM)="([^"]*)"')
_USE: Final = re.compile(r"\{\$([\w-]+)\}")
_MOST_VARIABLES: Final = 200


class Substituted(NamedTuple):
    text: str  # with every line where it was
    variables: Variables
    takes_variables: bool


def substitute(text: str, given: Variables, keep_definitions: bool = True) -> Substituted:
    """`given` has the variables of the master playlist, and the parameters of this playlist's own URL.

    An import that is not given is left to the player. A parameter that is not given is empty, because the
    query of a viewer's URL does not come along into the session.
    """
    if not (definitions := text.count("#EXT-X-DEFINE")):
        return Substituted(text, (), False)
    if definitions > _MOST_VARIABLES:
        raise Excessive(f"it defines more than {_MOST_VARIABLES} variables")
    outside, values, takes = dict(given), dict[str, str](), False

    def define(line: re.Match[str]) -> str:
        nonlocal takes
        attributes = dict(_ATTRIBUTE.findall(line[1]))
        if "NAME" in attributes:
            values[attributes["NAME"]] = attributes.get("VALUE", "")
            return line[0] if keep_definitions else ""
        takes, name = True, attributes.get("IMPORT") or attributes.get("QUERYPARAM", "")
        if "IMPORT" in attributes and name not in outside:
            return line[0]
        values[name] = outside.get(name, "")
        return ""

    text = _DEFINITION.sub(define, text)
    if values:
        if len(text) + sum(len(values.get(use[1], "")) for use in _USE.finditer(text)) > MOST_CHARS:
            raise Excessive(f"its variables make it larger than {MOST_CHARS // limits.MIB} MiB")
        text = _USE.sub(lambda use: values.get(use[1], use[0]), text)
    return Substituted(text, tuple(values.items()), takes)
