"""Settings that make sense together."""

from typing import Any

import msgspec

from boxfleet.scenario import rules, values
from boxfleet.scenario.settings import DEFAULT_SLOTS, DEFAULTS, SETTINGS, Settings, overlay


class Scenario(Settings, frozen=True, kw_only=True):
    """One experiment: the fleet, the workload and the policies. Checked when it is made.

    Fields are the command line's flags with underscores, and take the same spellings:
    `Scenario(boxes=40, storage="50GB", duration="20m")`.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        rules.check(self)

    def replace(self, **changes: Any) -> "Scenario":
        """A checked copy with other values."""
        changes = values.known_keys(changes, SETTINGS)
        kept = msgspec.structs.asdict(self)
        if changes.get("box_groups"):
            del kept["boxes"]
        return Scenario(**overlay(kept, changes))

    def __repr__(self) -> str:
        usual = {**DEFAULTS, "slots": None if self.uplink else DEFAULT_SLOTS}
        changed = {key: value for key, value in self.to_dict().items() if value not in (usual[key], [])}
        return f"Scenario({', '.join(f'{key}={value!r}' for key, value in changed.items())})"
