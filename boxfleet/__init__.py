"""Video on demand from a fleet of small boxes. Every public name is here, and loads when first used."""

import importlib.machinery
import importlib.util
import itertools
import os
import sys
from typing import TYPE_CHECKING


def _pin_siblings() -> None:
    """Imports the packages beside this one, so that a user's `client.py` cannot stand in for ours."""
    for name in ("boxfleet_wire", "tracker", "box_agent", "client", "origin_server"):
        spec = importlib.machinery.PathFinder.find_spec(name, [os.path.dirname(os.path.dirname(__file__))])
        if spec is None or spec.loader is None or spec.origin is None:
            continue  # installed apart, so the ordinary search has to do
        if name not in sys.modules:
            sys.modules[name] = module = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
        elif os.path.realpath(found := sys.modules[name].__file__ or name) != os.path.realpath(spec.origin):
            raise ImportError(
                f"boxfleet has a package named {name!r}, and {found} has taken that name; rename it"
            )


_pin_siblings()

_HOMES = {
    "boxfleet.scenario": ("Scenario", "load_scenario"),
    "boxfleet.results.result": ("Result",),
    "boxfleet.simulator": ("simulate",),
    "boxfleet.live.run": ("run",),
    "boxfleet.comparison": ("Comparison", "compare"),
    "boxfleet.planning": ("plan",),
    "boxfleet.workload.trace_report": ("read_trace",),
    "boxfleet.policies.conformance": ("check_policy",),
    "boxfleet_wire.errors": ("BoxfleetError", "InputError", "PolicyError"),
    "tracker.policy": (
        "Admission",
        "Copy",
        "FleetView",
        "Placement",
        "Reject",
        "Repack",
        "Request",
        "Stream",
        "Wait",
    ),
    "client.reading.viewer": ("Viewer",),
}

if TYPE_CHECKING:
    # A type checker cannot follow `__getattr__`. To it, `name as name` and `*` make a name public.
    from boxfleet import theory as theory
    from boxfleet.comparison import Comparison as Comparison
    from boxfleet.comparison import compare as compare
    from boxfleet.live.run import run as run
    from boxfleet.planning import plan as plan
    from boxfleet.policies.conformance import check_policy as check_policy
    from boxfleet.results.result import Result as Result
    from boxfleet.scenario import Scenario as Scenario
    from boxfleet.scenario import load_scenario as load_scenario
    from boxfleet.simulator import simulate as simulate
    from boxfleet.workload.trace_report import read_trace as read_trace
    from boxfleet_wire.errors import BoxfleetError as BoxfleetError
    from boxfleet_wire.errors import InputError as InputError
    from boxfleet_wire.errors import PolicyError as PolicyError
    from client.reading.viewer import Viewer as Viewer
    from tracker.policy import *  # noqa: F403
else:
    __all__ = sorted(["theory", *itertools.chain(*_HOMES.values())])

    def __getattr__(name: str) -> object:
        if name == "theory":
            return importlib.import_module("boxfleet.theory")
        for home, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(home), name)
        raise AttributeError(f"module 'boxfleet' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
