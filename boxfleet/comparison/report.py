"""One HTML page that needs nothing else: findings, plots, figures, settings and assumptions."""

import importlib.resources
import itertools
import json
import shlex
from typing import Any

import jinja2

from boxfleet.comparison.caveats import caveats
from boxfleet.comparison.cells import (
    CellResults,
    byte_measures,
    floor_headings,
    in_words,
    labels,
    moves_per_request,
    ranked_by,
)
from boxfleet.comparison.contests import contests, findings, from_first
from boxfleet.comparison.grid import show_point, show_value
from boxfleet.comparison.plots import MOST_PLOTS, plots
from boxfleet.comparison.quality_plots import quality_plots
from boxfleet.comparison.tables import tables
from boxfleet.results.figures import percent, ratio
from boxfleet.results.result import Result, failure_of
from boxfleet.scenario.lines import line_settings
from boxfleet.scenario.rules import flag
from boxfleet.scenario.settings import (
    DEFAULT_LENGTH,
    DEFAULT_LOAD,
    DEFAULT_SLOTS,
    DEFAULTS,
    OF_THE_FLEET,
    SETTINGS,
)
from boxfleet.version import VERSION

_ALWAYS_SHOWN = (
    "boxes storage slots mode titles duration load holding placement admission length warmup runs seed"
)
_OUTCOMES = ("local", "served", "pulled", "rejected")


def render(comparison: CellResults) -> str:
    source = importlib.resources.files("boxfleet.comparison").joinpath("report.html").read_text("utf-8")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    results = comparison.results
    axes = [axis.replace("_", " ").replace(".", " ") for axis in comparison.axes]
    drawn = list(itertools.islice(plots(comparison), MOST_PLOTS + 1))
    lead = ranked_by(comparison)
    groups, gaps = contests(comparison), from_first(comparison, lead)
    winners: set[int] = set()
    for cells in groups:
        lowest = min(getattr(results[cell], lead) for cell in cells)
        winners.update(cell for cell in cells if getattr(results[cell], lead) == lowest)
    return environment.from_string(source).render(
        title=_title(in_words(lead).capitalize(), axes),
        measures=list(map(in_words, byte_measures(comparison))),
        zones=comparison.has_zones,
        live=results[0].live is not None,
        emulated="lines" in (results[0].live or {}),
        hosts=[host["ssh"] for host in (results[0].live or {}).get("hosts", [])],
        limited=any(any(line_settings(result.scenario)) for result in results),
        version=VERSION,
        runs=sorted({result.scenario.runs for result in results}),
        requests=sum(result.requests for result in results),
        findings=findings(comparison),
        warnings=_warnings(results),
        caveats=caveats(comparison),
        plots=[*drawn[:MOST_PLOTS], *quality_plots(comparison)],
        most_plots=MOST_PLOTS,
        more_plots=len(drawn) > MOST_PLOTS,
        axes=axes,
        rows=[
            _row(comparison, cell) | {"best": cell in winners, "gap": str(gaps.get(cell, "")).partition(" ")}
            for cell in range(len(results))
        ],
        floors=list(floor_headings(comparison).values()),
        use="Uplink use" if results[0].scenario.has_uplinks else "Slot use",
        late=any((result.live or {}).get("segments") for result in results),
        tables=list(tables(comparison)),
        contested=bool(groups),
        waited=any(result.waits for result in results),
        tracker=comparison.tracker,
        caches=comparison.caches,
        outcomes=[name for name in _OUTCOMES if any(getattr(result, name) for result in results)],
        settings=_settings(comparison),
        notes=[*notes_of(comparison), *comparison.left_out],
        command=_command(comparison),
    )


def notes_of(comparison: CellResults) -> list[str]:
    """Each note once, saying which cells it is about unless that is all of them."""
    cells_of: dict[str, list[int]] = {}
    for cell, result in enumerate(comparison.results):
        for note in result.notes:
            cells_of.setdefault(note, []).append(cell)
    notes = []
    for note, cells in cells_of.items():
        first, *rest = (comparison.points[cell] for cell in cells)
        shared = {
            axis: value for axis, value in first.items() if all(point.get(axis) == value for point in rest)
        }
        everywhere = len(cells) == len(comparison.results)
        notes.append(note if everywhere else f"With {show_point(shared) or 'some settings'}: {note}")
    return notes


def _title(measure: str, names: list[str]) -> str:
    if not names:
        return f"{measure} and loss"
    return f"{measure} by " + " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _warnings(results: list[Result]) -> list[str]:
    warnings = [
        f"A cell failed: {failure}." for failure in dict.fromkeys(map(failure_of, results)) if failure
    ]
    if late := sum((result.live or {}).get("on_time") is False for result in results):
        warnings.append(
            f"In {late} of {len(results)} cells the machine could not keep up, so their figures are off."
        )
    return warnings


def _row(comparison: CellResults, cell: int) -> dict[str, Any]:
    result = comparison.results[cell]
    requests = max(result.requests, 1)
    return {
        "labels": labels(comparison.axes, comparison.points[cell]),
        "ratios": [
            ratio(result, name).partition(" ") for name in (*byte_measures(comparison), "rebuffering", "loss")
        ],
        "floors": [percent(getattr(result, name)) for name in floor_headings(comparison)],
        "moves": f"{moves_per_request(result):.2f}",
        "interrupted": percent(result.interrupted / requests),
        "late": percent((result.live or {}).get("late_share")),
        "slot_use": percent(result.slot_use),
        "shares": {name: getattr(result, name) / requests for name in _OUTCOMES},
    }


def _common(comparison: CellResults) -> dict[str, Any]:
    """The settings that are not axes and differ from their defaults in some cell."""
    common: dict[str, Any] = {}
    for result in comparison.results:
        for name, value in result.scenario.to_dict().items():
            if name.endswith("_options"):
                common |= {f"{name.removesuffix('_options')}.{key}": option for key, option in value.items()}
            elif value not in (DEFAULTS[name], []) and (name, value) != ("slots", DEFAULT_SLOTS):
                common[name] = value
    if "classes" in common:
        common.pop("titles", None)
    return {name: value for name, value in common.items() if name not in comparison.axes}


def _settings(comparison: CellResults) -> list[tuple[str, str, bool]]:
    """Name, value, and whether it is an axis."""
    first = comparison.results[0].scenario
    settings = {name: getattr(first, name) for name in _ALWAYS_SHOWN.split()}
    if first.uplink:
        del settings["slots"]
    title_counts = sorted({result.titles for result in comparison.results})
    settings |= {
        "titles": ", ".join(f"{count:,}" for count in title_counts),
        "duration": first.duration_s,
        "load": first.load or ("the trace's own" if first.trace else DEFAULT_LOAD),
        "length": first.length or ("the whole trace" if first.trace else DEFAULT_LENGTH),
    }
    if not (first.trace or first.popularity or first.classes):
        settings["zipf"] = first.zipf
    if first.zones:
        settings["crossing_cost"] = first.crossing_cost
    settings |= {name: value for name, value in _common(comparison).items() if name != "titles"}
    texts = {name: _in_words(name, value) for name, value in settings.items()}
    texts |= {
        axis: ", ".join(show_value(axis, value) for value in own) for axis, own in comparison.axes.items()
    }
    return [
        (name.replace("_", " "), texts[name], name in comparison.axes)
        for name in sorted(texts, key=lambda name: list(SETTINGS).index(name.partition(".")[0]))
    ]


def _given(table: dict[str, Any]) -> dict[str, Any]:
    """Without the keys that were left out of it."""
    left_out = (("delay", 0), ("packet_loss", 0), ("taste", 0))
    return {
        key: value for key, value in table.items() if value not in (None, []) and (key, value) not in left_out
    }


def _in_words(name: str, value: Any) -> str:
    if isinstance(value, dict):
        return show_point(_given(value))
    if name == "retention":
        return ", ".join(f"{100 * share:g}% at {position:g}" for position, share in value)
    if isinstance(value, list):
        return "; ".join(_in_words(name, item) for item in value)
    unit = {"storage": " titles", "length": " title durations"}.get(name, "") * isinstance(value, int | float)
    return show_value(name, value) + unit


def _command(comparison: CellResults) -> dict[str, Any]:
    """A command that gives this grid again, and the scenario file that it needs, if any."""
    words, lines = [], []
    fixed = {name: [value] for name, value in _common(comparison).items()}
    for name, options in (fixed | comparison.axes).items():
        role, dot, key = name.partition(".")
        if comparison.tracker and name in (*OF_THE_FLEET, "crossing_cost"):
            continue
        listed = ",".join("none" if option is None else str(option).removesuffix(".0") for option in options)
        if name == "viewer_classes":
            words += [f"{flag(name)} {show_value(name, shares).replace(' ', ',')}" for shares in options]
        elif dot:
            words.append(f"--{role}-option {shlex.quote(f'{key}={listed}')}")
        elif SETTINGS[name].metavar:
            words.append(f"{flag(name)} {shlex.quote(listed)}")
        else:
            lines.append(f"{name} = {_toml(options[0])}")
    if comparison.tracker:
        words += [f"--tracker {shlex.quote(comparison.tracker)}", f"--caches {comparison.caches}"]
    elif (live := comparison.results[0].live) is not None:
        words += ["--live", *["--emulate"] * ("lines" in live), *["--hosts hosts.toml"] * ("hosts" in live)]
    return {
        "words": ["boxfleet compare", *["scenario.toml"] * bool(lines), *words, "--out report"],
        "file": "\n".join(lines),
    }


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        pairs = (f"{key} = {_toml(inner)}" for key, inner in _given(value).items())
        return "{" + ", ".join(pairs) + "}"
    return f"[{', '.join(map(_toml, value))}]" if isinstance(value, list) else json.dumps(value)
