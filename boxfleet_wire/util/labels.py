"""The names of viewer classes and of policies' counters, which go into URLs, tables and metrics."""

import re
from typing import Final

LABEL_RULE: Final = "1 to 64 letters, digits, dots, dashes or underscores"
_LABEL: Final = re.compile(r"[\w.-]{1,64}", re.ASCII)


def is_label(text: object) -> bool:
    return isinstance(text, str) and _LABEL.fullmatch(text) is not None
