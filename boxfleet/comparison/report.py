"""One HTML page that needs nothing else: findings, plots, figures, settings and assumptions."""

import html
import importlib.metadata
import importlib.resources
import itertools
import json
import shlex
from collections import Counter
from typing import Any

import jinja2

from boxfleet.comparison.grid import show_point, show_value
from boxfleet.comparison.outcome import Comparison, labels, moves_per_request
from boxfleet.comparison.plots import MOST_PLOTS, is_policy_axis, plots, show_series
from boxfleet.result import Result
from boxfleet.scenario.rules import flag
from boxfleet.scenario.settings import DEFAULT_LENGTH, DEFAULT_LOAD, DEFAULTS, SETTINGS
from boxfleet.summary import percent, ratio

_ALWAYS_SHOWN = (
    "boxes storage slots mode titles duration load holding placement admission length warmup runs seed"
)
_OUTCOMES = ("local", "served", "pulled", "rejected")


def render(comparison: Comparison) -> str:
    source = importlib.resources.files("boxfleet.comparison").joinpath("report.html").read_text("utf-8")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    results = comparison.results
    drawn = list(itertools.islice(plots(comparison), MOST_PLOTS + 1))
    contests = _contests(comparison)
    winners = {
        cell
        for cells in contests
        for cell in cells
        if results[cell].origin_load == results[cells[0]].origin_load
    }
    return environment.from_string(source).render(
        title=_title(comparison),
        live=results[0].live is not None,
        version=importlib.metadata.version("boxfleet"),
        runs=sorted({result.scenario.runs for result in results}),
        requests=sum(result.requests for result in results),
        findings=_findings(comparison, contests),
        warnings=_warnings(results),
        plots=drawn[:MOST_PLOTS],
        more_plots=len(drawn) > MOST_PLOTS,
        axes=[axis.replace("_", " ") for axis in comparison.axes],
        rows=[_row(comparison, cell) | {"best": cell in winners} for cell in range(len(results))],
        contested=bool(contests),
        outcomes=[name for name in _OUTCOMES if any(getattr(result, name) for result in results)],
        settings=_settings(comparison),
        notes=[*notes_of(comparison), *comparison.left_out],
        command=_command(comparison),
    )


def render_in_frame(comparison: Comparison) -> str:
    """For a notebook, whose own styles the page must not touch."""
    page = html.escape(render(comparison))
    return f'<iframe srcdoc="{page}" style="width:100%;height:700px;border:0"></iframe>'


def notes_of(comparison: Comparison) -> list[str]:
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


def _title(comparison: Comparison) -> str:
    names = [axis.replace("_", " ").replace(".", " ") for axis in comparison.axes]
    if not names:
        return "Origin load and loss"
    return "Origin load by " + " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _contests(comparison: Comparison) -> list[list[int]]:
    """For each fleet and workload that several policies faced, their cells from the lowest origin load up."""
    groups: dict[str, list[int]] = {}
    for cell, point in enumerate(comparison.points):
        groups.setdefault(
            repr([value for axis, value in point.items() if not is_policy_axis(axis)]), []
        ).append(cell)
    return [
        sorted(cells, key=lambda cell: comparison.results[cell].origin_load)
        for cells in groups.values()
        if len(cells) > 1
    ]


def _findings(comparison: Comparison, contests: list[list[int]]) -> list[str]:
    results, points = comparison.results, comparison.points

    def policy(cell: int) -> str:
        return show_series({axis: value for axis, value in points[cell].items() if is_policy_axis(axis)})

    def close(one: Result, other: Result) -> bool:
        margin = sum(result.ci95["origin_load"] for result in (one, other) if result.ci95)
        return other.origin_load - one.origin_load <= margin

    findings = []
    if len(contests) == 1:
        best, second = contests[0][:2]
        tie = " That is too close to call." * close(results[best], results[second])
        return [
            f"{policy(best)} has the lowest origin load, {ratio(results[best], 'origin_load')}. "
            f"Next is {policy(second)}, with {ratio(results[second], 'origin_load')}.{tie}"
        ]
    if contests:
        clear = Counter(
            policy(cells[0]) for cells in contests if not close(results[cells[0]], results[cells[1]])
        )
        findings += [
            f"{name} has the lowest origin load in {wins} of {len(contests)} settings."
            for name, wins in clear.most_common(3)
        ]
        if ties := len(contests) - clear.total():
            findings.append(f"In {ties} of {len(contests)} settings the two best are too close to call.")
    low, *_, high = sorted([*range(len(results)), 0], key=lambda cell: results[cell].origin_load)
    if len(results) == 1:
        return [f"The origin sends {ratio(results[0], 'origin_load')} of the bytes that viewers watch."]
    return [
        *findings,
        f"Origin load ranges from {percent(results[low].origin_load)} ({show_series(points[low])}) "
        f"to {percent(results[high].origin_load)} ({show_series(points[high])}).",
    ]


def _warnings(results: list[Result]) -> list[str]:
    warnings = []
    if harmed := sum(result.failed + result.corrupt for result in results):
        warnings.append(f"{harmed:,} viewers got missing or wrong bytes.")
    if late := sum((result.live or {}).get("on_time") is False for result in results):
        warnings.append(
            f"In {late} of {len(results)} cells the machine could not keep up, so their figures are off."
        )
    return warnings


def _row(comparison: Comparison, cell: int) -> dict[str, Any]:
    result = comparison.results[cell]
    requests = max(result.requests, 1)
    return {
        "labels": labels(comparison.axes, comparison.points[cell]),
        "ratios": [ratio(result, name).partition(" ") for name in ("origin_load", "loss")],
        "floor": "-" if result.floor is None else percent(result.floor),
        "moves": f"{moves_per_request(result):.2f}",
        "interrupted": percent(result.interrupted / requests),
        "slot_use": percent(result.slot_use),
        "shares": {name: getattr(result, name) / requests for name in _OUTCOMES},
    }


def _common(comparison: Comparison) -> dict[str, Any]:
    """The settings that are not axes and differ from their defaults in some cell."""
    common: dict[str, Any] = {}
    for result in comparison.results:
        for name, value in result.scenario.to_dict().items():
            if name.endswith("_options"):
                common |= {f"{name.removesuffix('_options')}.{key}": option for key, option in value.items()}
            elif value not in (DEFAULTS[name], []):
                common[name] = value
    if "classes" in common:
        common.pop("titles", None)
    return {name: value for name, value in common.items() if name not in comparison.axes}


def _settings(comparison: Comparison) -> list[tuple[str, str, bool]]:
    """Name, value, and whether it is an axis."""
    first = comparison.results[0].scenario
    shown = {name: getattr(first, name) for name in _ALWAYS_SHOWN.split()}
    shown |= {
        "titles": ", ".join(
            f"{count:,}" for count in sorted({result.titles for result in comparison.results})
        ),
        "duration": first.duration_s,
        "load": first.load or ("the trace's own" if first.trace else DEFAULT_LOAD),
        "length": first.length or ("the whole trace" if first.trace else DEFAULT_LENGTH),
    }
    if not (first.trace or first.popularity or first.classes):
        shown["zipf"] = first.zipf
    shown |= {name: value for name, value in _common(comparison).items() if name != "titles"}
    texts = {name: _in_words(name, value) for name, value in shown.items()}
    texts |= {
        axis: ", ".join(show_value(axis, value) for value in own) for axis, own in comparison.axes.items()
    }
    order = {name: position for position, name in enumerate(SETTINGS)}
    return [
        (name.replace("_", " "), texts[name], name in comparison.axes)
        for name in sorted(texts, key=lambda name: order[name.partition(".")[0]])
    ]


def _in_words(name: str, value: Any) -> str:
    if isinstance(value, dict):
        return show_point({key: inner for key, inner in value.items() if inner is not None})
    if isinstance(value, list):
        return "; ".join(_in_words(name, item) for item in value)
    unit = {"storage": " titles", "length": " title durations"}.get(name, "") * isinstance(value, int | float)
    return show_value(name, value) + unit


def _command(comparison: Comparison) -> dict[str, Any]:
    """A command that gives this grid again, and the scenario file that it needs, if any."""
    words, tables = [], []
    for name, options in (
        {name: [value] for name, value in _common(comparison).items()} | comparison.axes
    ).items():
        role, dot, key = name.partition(".")
        if not dot and not SETTINGS[name].metavar:
            tables.append(f"{name} = {_toml(options[0])}")
            continue
        listed = ",".join("none" if option is None else str(option).removesuffix(".0") for option in options)
        words.append(
            f"--{role}-option {shlex.quote(f'{key}={listed}')}"
            if dot
            else f"{flag(name)} {shlex.quote(listed)}"
        )
    words += ["--live"] * (comparison.results[0].live is not None)
    return {
        "words": ["boxfleet compare", *["scenario.toml"] * bool(tables), *words, "--out report"],
        "file": "\n".join(tables),
    }


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return (
            "{"
            + ", ".join(f"{key} = {_toml(inner)}" for key, inner in value.items() if inner is not None)
            + "}"
        )
    return f"[{', '.join(map(_toml, value))}]" if isinstance(value, list) else json.dumps(value)
