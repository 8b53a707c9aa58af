"""Video on demand from a fleet of small boxes. Every public name is here, and loads when first used."""

import importlib
from typing import TYPE_CHECKING

from boxfleet.siblings import pin_siblings

pin_siblings()

_HOMES = {
    "boxfleet.scenario": ("Scenario", "load_scenario"),
    "boxfleet.result": ("Result",),
    "boxfleet.simulator": ("simulate",),
    "boxfleet.live.run": ("run",),
    "boxfleet.comparison": ("Comparison", "compare"),
    "boxfleet.planning": ("plan",),
    "boxfleet.traces": ("read_trace",),
    "boxfleet.conformance": ("check_policy",),
    "boxfleet_wire.errors": ("BoxfleetError", "InputError", "PolicyError"),
    "tracker.policy": ("Admission", "Copy", "FleetView", "Placement", "Repack", "Stream"),
    "client.viewer": ("Viewer",),
}
__all__ = [
    "Admission",
    "BoxfleetError",
    "Comparison",
    "Copy",
    "FleetView",
    "InputError",
    "Placement",
    "PolicyError",
    "Repack",
    "Result",
    "Scenario",
    "Stream",
    "Viewer",
    "check_policy",
    "compare",
    "load_scenario",
    "plan",
    "read_trace",
    "run",
    "simulate",
    "theory",
]

if TYPE_CHECKING:
    from boxfleet import theory
    from boxfleet.comparison import Comparison, compare
    from boxfleet.conformance import check_policy
    from boxfleet.live.run import run
    from boxfleet.planning import plan
    from boxfleet.result import Result
    from boxfleet.scenario import Scenario, load_scenario
    from boxfleet.simulator import simulate
    from boxfleet.traces import read_trace
    from boxfleet_wire.errors import BoxfleetError, InputError, PolicyError
    from client.viewer import Viewer
    from tracker.policy import Admission, Copy, FleetView, Placement, Repack, Stream
else:

    def __getattr__(name: str) -> object:
        if name == "theory":
            return importlib.import_module("boxfleet.theory")
        for home, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(home), name)
        raise AttributeError(f"module 'boxfleet' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
