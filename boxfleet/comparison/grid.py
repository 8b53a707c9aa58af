"""From settings that have several values to the scenarios that they span."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from boxfleet.policies.loading import check_policies, option_names
from boxfleet.scenario import Scenario, values
from boxfleet.scenario.file import merge
from boxfleet.scenario.rules import SCOPES, flag
from boxfleet.scenario.settings import DEFAULTS, ROLES, SETTINGS
from boxfleet.units import show_bytes, show_rate, show_seconds
from boxfleet_wire.errors import InputError

MOST_CELLS = 10_000
OptionsOf = Callable[[str, str], list[str]]  # by role and policy

# A value on each axis that applies. An option's axis is named like placement.half_life.
Point = dict[str, Any]


class Cell(NamedTuple):
    point: Point
    scenario: Scenario


@dataclass(frozen=True)
class Grid:
    axes: dict[str, list[Any]]
    cells: list[Cell]
    left_out: list[str]  # combinations that make no sense, with the reason


def is_policy_axis(axis: str) -> bool:
    return axis in (*ROLES, *SCOPES) or "." in axis


def show_value(axis: str, value: Any) -> str:
    if value is None:
        return "none"
    if axis in ("duration", "chunk", "viewing_gap", "buffer", "delay"):
        return show_seconds(value)
    if isinstance(value, dict):
        return " ".join(f"{name}={share:g}" for name, share in value.items())
    if isinstance(value, tuple | list):
        return " + ".join(map(str, value))
    if axis in ("uplink", "real_uplink", "downlink", "rate"):
        return show_rate(value)
    if axis == "title_size":
        return show_bytes(value)
    return f"{value:g}" if isinstance(value, float) else str(value)


def show_point(point: Point) -> str:
    return ", ".join(f"{axis.replace('_', ' ')} {show_value(axis, value)}" for axis, value in point.items())


def show_series(point: Point) -> str:
    """A policy goes by its name alone."""
    names = [str(point[role]).rpartition("/")[2] for role in ROLES if role in point]
    rest = show_point({axis: value for axis, value in point.items() if axis not in ROLES})
    return ", ".join(filter(None, [" + ".join(names), rest]))


def build_grid(
    base: Mapping[str, Any],
    settings: Mapping[str, Any],
    check: Callable[[Scenario], None] = check_policies,
    options_of: OptionsOf = option_names,
) -> Grid:
    """`settings` go on top of `base`, and each one that is a list becomes an axis.

    `check` and `options_of` are to be given if the policies are on another host.
    """
    choices = _choices(values.known_keys(settings, SETTINGS))
    axes = {name: options for name, options in choices.items() if len(options) > 1}
    if (count := math.prod(map(len, axes.values()))) > MOST_CELLS:
        raise InputError(f"this grid has {count:,} cells, and the most is {MOST_CELLS:,}")

    cells: dict[str, Cell] = {}
    refused: list[tuple[Point, InputError]] = []
    applied: set[str] = set()
    for combination in itertools.product(*choices.values()):
        chosen = dict(zip(choices, combination, strict=True))
        given = merge(base, _nested(chosen))
        idle = _drop_what_does_not_apply(given, axes, options_of)
        point = {axis: chosen[axis] for axis in axes if axis not in idle}
        try:
            check(scenario := Scenario.from_dict(given))
        except InputError as error:
            refused.append((point, error))
        else:
            cells.setdefault(repr(point), Cell(point, scenario))
            applied |= chosen.keys() - idle

    # A value that works with nothing is a mistake, not a gap in the grid.
    for point, reason in refused:
        if not cells or any(
            all(cell.point.get(axis, ...) != point[axis] for cell in cells.values()) for axis in point
        ):
            raise reason
    if unused := [name for name in choices if name not in applied]:
        name = f"the option {unused[0]}" if "." in unused[0] else flag(unused[0])
        raise InputError(f"{name} has no effect on any policy in this grid")
    left_out = dict.fromkeys(f"Left out {show_point(point)}: {reason}." for point, reason in refused)
    return Grid(axes, list(cells.values()), list(left_out))


def _choices(settings: Mapping[str, Any]) -> dict[str, list[Any]]:
    """Every setting as a list of distinct, checked values, in the scenario's order."""
    choices = {}
    for name in filter(settings.__contains__, SETTINGS):
        try:
            if name.endswith("_options"):
                role = name.removesuffix("_options")
                given = settings[name]
                for key, value in (given if isinstance(given, Mapping) else values.options(given)).items():
                    choices[f"{role}.{key.replace('-', '_')}"] = _distinct(_listed(value))
            elif SETTINGS[name].metavar:
                choices[name] = _distinct(
                    None if value is None and DEFAULTS[name] is None else SETTINGS[name].read(value)
                    for value in _listed(settings[name])
                )
            else:
                choices[name] = [settings[name]]
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    return choices


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str | Mapping) else [value]


def _distinct(options: Iterable[Any]) -> list[Any]:
    plain = (option.item() if hasattr(option, "item") else option for option in options)  # numpy's scalars
    if distinct := list({repr(option): option for option in plain}.values()):
        return distinct
    raise InputError("the list is empty")


def _nested(chosen: Mapping[str, Any]) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    for name, value in chosen.items():
        role, dot, key = name.partition(".")
        if dot:
            settings.setdefault(f"{role}_options", {})[key] = value
        else:
            settings[name] = value
    return settings


def _drop_what_does_not_apply(
    given: dict[str, Any], axes: Mapping[str, Any], options_of: OptionsOf
) -> set[str]:
    """Where policies are compared, each gets only the settings that it has a use for. Returns the others."""
    idle = set()
    for role in filter(axes.__contains__, ROLES):
        known = options_of(role, given[role])
        for name, scope in SCOPES.items():
            if scope.role == role and name in given and (name not in known or scope.excludes(given[role])):
                idle.add(name)
                del given[name]
        own = given[f"{role}_options"]
        for key in [key for key in own if key.replace("-", "_") not in known]:
            idle.add(f"{role}.{key}")
            del own[key]
    return idle
