"""Keeps a user's own `client.py` or `tracker.py` from standing in for our packages of those names."""

import importlib.machinery
import importlib.util
import os
import sys

_ROOT = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))


def pin_siblings() -> None:
    """Imports the packages that lie beside this one, whatever comes first on `sys.path`."""
    for name in ("boxfleet_wire", "tracker", "box_agent", "client"):
        spec = importlib.machinery.PathFinder.find_spec(name, [_ROOT])
        if spec is None or spec.loader is None or spec.origin is None:
            continue  # installed apart, so the ordinary search has to do
        if name not in sys.modules:
            sys.modules[name] = module = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
        elif os.path.realpath(found := sys.modules[name].__file__ or name) != os.path.realpath(spec.origin):
            raise ImportError(
                f"boxfleet has a package named {name!r}, and {found} has taken that name; rename it"
            )
