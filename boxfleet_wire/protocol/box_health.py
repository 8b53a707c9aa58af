"""What can be the matter with a box."""

from typing import Final, Literal

LineHealth = Literal["ok", "slow_line", "slow_path", "household"]  # as the box itself finds
BoxHealth = LineHealth | Literal["unreachable", "complaints"]  # the tracker can add these

CAUSES: Final[dict[BoxHealth, str]] = {
    "ok": "",
    "slow_line": "its line carries less than it declares",
    "slow_path": "something in front of it, such as a proxy or tunnel, carries less than it declares",
    "household": "other traffic fills its line",
    "unreachable": "its URL does not lead to it",
    "complaints": "it has failed several viewers",
}
