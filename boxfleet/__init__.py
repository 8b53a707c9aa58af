"""Video on demand from a fleet of small boxes. Every public name is here, and loads when first used."""

import importlib
from typing import Any

from boxfleet.siblings import pin_siblings

pin_siblings()

_HOMES = {
    "boxfleet.scenario": ("Scenario", "load_scenario"),
    "boxfleet.result": ("Result",),
    "boxfleet.simulator": ("simulate",),
    "boxfleet.live.run": ("run",),
    "boxfleet.planning": ("plan",),
    "boxfleet.conformance": ("check_policy",),
    "boxfleet_wire.errors": ("BoxfleetError", "InputError", "PolicyError"),
    "client.viewer": ("Viewer",),
}


def __getattr__(name: str) -> Any:
    if name == "theory":
        return importlib.import_module("boxfleet.theory")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(home), name)
    if name[0].isupper() and name in (policy := importlib.import_module("tracker.policy")).__all__:
        return getattr(policy, name)
    raise AttributeError(f"module 'boxfleet' has no attribute {name!r}")
