"""The policies that a tracker offers to experiments. A name from the network never leads to other code."""

from pathlib import Path
from typing import Final

from boxfleet.policies.loading import BUILT_IN, policy_file
from boxfleet.scenario import Scenario
from boxfleet.scenario.rules import SCOPES
from boxfleet_wire.errors import InputError

# What an experiment sets at the tracker: the policies, and what some placements are told of the demand.
POLICY_SETTINGS: Final = (*BUILT_IN, "placement_options", "admission_options", *SCOPES)
EXPERIMENT_SETTINGS: Final = (*POLICY_SETTINGS, "seed", "zipf", "zipf_shift", "mode", "load", "boxes")


def offered_name(role: str, name: str, own: Scenario, folder: Path | None) -> str:
    """How to load a policy that is built in, installed, the fleet's own, or in a file of `folder`."""
    if ":" not in name or name == getattr(own, role):
        return name
    if (file := policy_file(name)) is None:
        raise InputError(
            f"--{role}: the tracker imports no module by name, such as {name}; give it an entry point, "
            "or put it in the tracker's --policy-dir"
        )
    if folder is None:
        raise InputError(f"--{role}: the tracker has no --policy-dir to find {Path(file).name} in")
    files = {path.name: path for path in folder.glob("*.py")}
    if Path(file).name not in files:
        raise InputError(
            f"--{role}: the tracker's --policy-dir has no {Path(file).name}; "
            f"it has: {', '.join(sorted(files)) or 'none'}"
        )
    return f"{files[Path(file).name]}:{name.rpartition(':')[2]}"
