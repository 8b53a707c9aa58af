"""The names of viewer classes, zones and policies' counters, which go into URLs, tables and metrics."""

import re
from typing import Final

LABEL_CHARS: Final = 64
LABEL_RULE: Final = f"1 to {LABEL_CHARS} letters, digits, dots, dashes or underscores"
_LABEL: Final = re.compile(rf"[\w.-]{{1,{LABEL_CHARS}}}", re.ASCII)


def is_label(text: object) -> bool:
    return isinstance(text, str) and _LABEL.fullmatch(text) is not None
