"""From a scenario's policy names and options to a core that runs them."""

import contextlib
import dataclasses
import functools
import hashlib
import importlib
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from random import Random
from types import ModuleType
from typing import Any, TypeVar

import msgspec

from boxfleet.scenario import Scenario
from boxfleet.scenario.rules import SCOPES
from boxfleet.scenario.settings import DEFAULT_LOAD, DEFAULTS
from boxfleet.scenario.values import suggestion
from boxfleet.scenario.zones import zone_table
from boxfleet_wire.errors import BoxfleetError, InputError, PolicyError
from tracker.core import Core
from tracker.core.mistakes import describe, describe_exception, overridden
from tracker.policy import Admission, FleetView, Placement, Policy

P = TypeVar("P", bound=Policy)

# Named as entry points are, so that a policy's imports are paid for only when it is used.
BUILT_IN = {
    "placement": {
        "adaptive": "tracker.placement.adaptive:Adaptive",
        "demand-driven": "tracker.placement.demand_driven:DemandDriven",
        "proportional": "tracker.placement.fixed:Proportional",
        "uniform": "tracker.placement.fixed:Uniform",
        "independent": "tracker.placement.fixed:Independent",
        "hot-warm-cold": "tracker.placement.fixed:HotWarmCold",
        "lru": "tracker.placement.lru:Lru",
    },
    "admission": {
        "auto": "tracker.admission.exact:Exact",  # but see Scenario.admission_in_use
        "bounded": "tracker.admission.bounded:Bounded",
        "exact": "tracker.admission.exact:Exact",
        "heuristic": "tracker.admission.heuristic:Heuristic",
        "idlest": "tracker.admission.idlest:Idlest",
        "counter": "tracker.admission.counter:Counter",
        "hash-ring": "tracker.admission.hash_ring:HashRing",
        "trunk-reservation": "tracker.admission.trunk_reservation:TrunkReservation",
    },
}


def build_core(scenario: Scenario, *, seed: int, popularity: Sequence[float] | None, strict: bool) -> Core:
    """A core with no titles or boxes yet. `popularity` is by title, in the order they will be added."""
    placement, admission = _classes(scenario)
    if placement.needs_popularity and popularity is None:
        raise InputError(
            f"the placement {scenario.placement} must be told the titles' popularity; "
            "give --popularity FILE, or use --placement adaptive, which learns it"
        )
    return Core(
        factory(placement, _options(scenario, "placement", placement), f"placement {seed}"),
        factory(admission, _options(scenario, "admission", admission), f"admission {seed}"),
        stripes=scenario.segments,
        popularity=popularity if placement.needs_popularity else None,
        strict=strict,
        zones=zone_table(scenario),
    )


def check_policies(scenario: Scenario) -> None:
    """Raise InputError now if the policies cannot be loaded, or do not go together."""
    placement, admission = _classes(scenario)
    _options(scenario, "placement", placement)
    _options(scenario, "admission", admission)


def knows_chunks(scenario: Scenario) -> bool:
    """Whether its core takes chunks and uplinks, and not only whole titles and slots."""
    return scenario.segments == 1 and all(policy.knows_chunks for policy in _classes(scenario))


def factory(policy: type[P], options: Any, seed: str) -> Callable[[FleetView], P]:
    def make(fleet: FleetView) -> P:
        try:
            return policy(fleet, options, Random(seed))
        except Exception as error:
            if policy.__init__ is not Policy.__init__:
                hint = "; override setup() in place of __init__"
                raise PolicyError(describe(policy, "__init__", error) + hint) from error
            raise PolicyError(describe(policy, "setup", error)) from error

    return make


def load_policy(name: str, base: type[P]) -> type[P]:
    """A built-in name, `file.py:Class`, `module:Class`, or the name of a package's entry point."""
    role = base.__name__.lower()
    target = BUILT_IN[role].get(name, name)
    if ":" not in target:
        target = _entry_point(name, role)
    source, _, attribute = target.rpartition(":")
    module = _load_file(source) if source.endswith(".py") else _import(source)
    found = getattr(module, attribute, None)
    if not (isinstance(found, type) and issubclass(found, base) and found is not base):
        kinds = [key for key, value in vars(module).items() if base in getattr(value, "__mro__", ())[1:]]
        problem = "does not exist" if found is None else f"is not a subclass of boxfleet.{base.__name__}"
        raise InputError(
            f"--{role}: {attribute} in {source} {problem}; its {role}s: {', '.join(kinds) or 'none'}"
        )
    if issubclass(found, Admission) and found.admit is Admission.admit:
        raise InputError(f"--{role}: {attribute} in {source} must define admit(self, part, now)")
    return found


def typed_options(policy: type[Policy], given: Mapping[str, Any]) -> Any:
    """The policy's `Options`, from values that may be text."""
    if not dataclasses.is_dataclass(policy.Options):
        raise InputError(f"{policy.__name__}.Options must be a dataclass")
    known = [field.name for field in dataclasses.fields(policy.Options)]
    values = {key.replace("-", "_"): value for key, value in given.items()}
    for key in values:
        if key not in known:
            raise InputError(f"{policy.__name__} has no option '{key}'; it has: {', '.join(known) or 'none'}")
    try:
        return msgspec.convert(values, policy.Options, strict=False)
    except msgspec.ValidationError as error:
        raise InputError(f"options of {policy.__name__}: {error}".replace("`$.", "`")) from None
    except (TypeError, NameError) as error:
        raise InputError(f"{policy.__name__}.Options has a type that cannot be read: {error}") from None


def _classes(scenario: Scenario) -> tuple[type[Placement], type[Admission]]:
    placement = load_policy(scenario.placement, Placement)
    admission = load_policy(scenario.admission_in_use, Admission)
    pulls = overridden(placement, Placement, "pull")
    if scenario.admission == "hash-ring" and not pulls:
        raise InputError(
            f"hash-ring sends a title to a box that may lack it, and the placement {scenario.placement} "
            "never pulls; use --placement lru"
        )
    if scenario.admission == "counter" and (pulls or scenario.placement == "demand-driven"):
        raise InputError(
            f"the counter rule holds only while copies stay put, and the placement {scenario.placement} "
            "changes them; use --placement independent"
        )
    if scenario.placement == "hot-warm-cold":
        if scenario.mode != "p2p":
            raise InputError("hot-warm-cold fills every box with titles for its own viewer; add --mode p2p")
        if scenario.trace and scenario.load is None and "load" not in scenario.placement_options:
            raise InputError("hot-warm-cold must be told the load; add --load, or --placement-option load=X")
    return placement, admission


def given_options(scenario: Scenario, role: str) -> dict[str, Any]:
    """A flag such as --max-moves sets the option of that name, in a user's policy too."""
    flags = {name: getattr(scenario, name) for name, scope in SCOPES.items() if scope.role == role}
    given = {name: value for name, value in flags.items() if value != DEFAULTS[name]}
    return {**given, **getattr(scenario, f"{role}_options")}


def policy_file(name: str) -> str | None:
    """The file that a policy's name points to, if it does."""
    source = name.rpartition(":")[0]
    return source if source.endswith(".py") else None


def file_digests(scenario: Scenario) -> dict[str, str]:
    """By role, the SHA-256 of each policy's file, if it has one that can be read."""
    digests = {}
    for role in BUILT_IN:
        if file := policy_file(getattr(scenario, role)):
            with contextlib.suppress(OSError):
                digests[role] = hashlib.sha256(Path(file).expanduser().read_bytes()).hexdigest()
    return digests


def option_names(role: str, name: str) -> list[str]:
    options = load_policy(name, {"placement": Placement, "admission": Admission}[role]).Options
    return [field.name for field in dataclasses.fields(options)] if dataclasses.is_dataclass(options) else []


def _options(scenario: Scenario, role: str, policy: type[Policy]) -> Any:
    defaults: dict[str, Any] = {}
    if role == "placement" and scenario.placement == "hot-warm-cold":
        defaults = {"load": scenario.load or DEFAULT_LOAD, "boxes": scenario.boxes}
    return typed_options(policy, defaults | given_options(scenario, role))


def _entry_point(name: str, role: str) -> str:
    from importlib import metadata  # slow to import, and rarely needed

    installed = metadata.entry_points(group=f"boxfleet.{role}s")
    if name not in installed.names:
        hint = suggestion(name, [*BUILT_IN[role], *sorted(installed.names)])
        raise InputError(f"--{role}: '{name}' is neither a known policy nor file.py:Class; {hint}")
    return installed[name].value


def _import(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except Exception as error:
        raise InputError(
            f"cannot import the policy module {name}: {type(error).__name__}: {error}"
        ) from error


def _load_file(name: str) -> ModuleType:
    path = Path(name).expanduser().resolve()
    try:
        return _run_file(path, path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot read the policy file {name}: {error.strerror}") from None


@functools.cache
def _run_file(path: Path, source: bytes) -> ModuleType:
    """Cached by content, so that a file edited in a notebook session is run again."""
    module = ModuleType(f"boxfleet_policy_{_run_file.cache_info().misses}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # where dataclasses and type hints look for it
    try:
        exec(compile(source, path, "exec"), vars(module))
    except SyntaxError as error:
        raise InputError(f"{error.filename}:{error.lineno}: {error.msg}") from error
    except BoxfleetError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(describe_exception(str(path), 1, "loading it", error)) from error
    return module
