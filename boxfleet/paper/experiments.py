"""Which scenarios each figure needs. Figures share scenarios where they can, and each is simulated once."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from boxfleet import theory
from boxfleet.paper.data import Axis

Settings = dict[str, Any]

PAPER: Settings = {
    "boxes": 4000,
    "titles": 500,
    "storage": 10,
    "slots": 4,
    "load": 1.0,
    "zipf": 0.8,
    "holding": "exponential",
    "length": 10,
    "warmup": 0.2,
}
QUICK: Settings = PAPER | {"boxes": 400, "titles": 100}

_ONE_MOVE: Settings = {"admission": "heuristic", "max_moves": 1}
_NO_MOVES: Settings = {"admission": "idlest"}
_PRODUCT_LAW = {
    "proportional (SAMP), 1 move": {"placement": "proportional"} | _ONE_MOVE,
    "demand-driven (CU), 1 move": {"placement": "demand-driven"} | _ONE_MOVE,
    "proportional, no moves": {"placement": "proportional"} | _NO_MOVES,
}
_POLICIES = _PRODUCT_LAW | {"uniform (UNIF), no moves": {"placement": "uniform"} | _NO_MOVES}
_LOSS = Axis("loss")
_LOAD = Axis("load (rho)")


@dataclass(frozen=True)
class Curve:
    label: str
    points: Mapping[float, Settings]
    measure: Literal["loss", "origin_load", "title_loss"] = "loss"  # title_loss: one scenario, x is the rank


@dataclass(frozen=True)
class Chart:
    curves: list[Curve]
    bounds: Mapping[str, Mapping[Any, float]]  # by label, the bound at each x
    title: str = ""


@dataclass(frozen=True)
class Experiment:
    name: str
    title: str
    x: Axis
    caption: str
    charts: list[Chart]
    y: Axis = _LOSS


def experiments(base: Settings) -> list[Experiment]:
    makers = (_load, _zipf, _moves, _boxes, _titles, _p2p, _large_catalogue, _push)
    return [make(base) for make in makers]


def _sweep(policies: Mapping[str, Settings], key: str, values: Iterable[float]) -> list[Curve]:
    return [Curve(label, {x: policy | {key: x} for x in values}) for label, policy in policies.items()]


def _erlang(base: Settings, **changes: Any) -> float:
    settings = base | changes
    slots = settings["boxes"] * settings["slots"]
    return theory.erlang_loss(settings["load"] * slots, slots)


def _caption(base: Settings, varied: str) -> str:
    letters = {"boxes": "B", "titles": "C", "storage": "M", "slots": "U", "zipf": "alpha", "load": "rho"}
    return ", ".join(f"{letter}={base[key]:g}" for key, letter in letters.items() if key != varied)


def _load(base: Settings) -> Experiment:
    policies = _POLICIES | {"proportional, exact": {"placement": "proportional", "admission": "exact"}}
    curves = _sweep(policies, "load", (0.6, 0.8, 1.0, 1.2, 1.4))
    bounds = {"optimum (1 - 1/rho)+": {x / 20: theory.limit_loss(x / 20) for x in range(12, 29)}}
    return Experiment("load", "Loss against load", _LOAD, _caption(base, "load"), [Chart(curves, bounds)])


def _zipf(base: Settings) -> Experiment:
    skews = (0.0, 0.4, 0.8, 1.2)
    bounds = {"optimum at this size (Erlang)": dict.fromkeys(skews, _erlang(base))}
    chart = Chart(_sweep(_POLICIES, "zipf", skews), bounds)
    x = Axis("Zipf exponent (alpha)")
    return Experiment("zipf", "Loss against skew", x, _caption(base, "zipf"), [chart])


def _moves(base: Settings) -> Experiment:
    limits, loads = (0, 1, 2), (0.8, 1.0, 1.2)
    rules = {limit: _ONE_MOVE | {"max_moves": limit} if limit else _NO_MOVES for limit in limits}
    bounds = {f"optimum, rho={load:g}": dict.fromkeys(limits, _erlang(base, load=load)) for load in loads}
    charts = []
    for placement, title in (
        ("proportional", "proportional (SAMP)"),
        ("demand-driven", "demand-driven (CU)"),
    ):
        curves = [
            Curve(f"rho={load:g}", {x: {"placement": placement, "load": load} | rules[x] for x in limits})
            for load in loads
        ]
        charts.append(Chart(curves, bounds, title))
    x = Axis("most moves a request (heuristic)")
    return Experiment("moves", "Loss against the limit on moves", x, _caption(base, "load"), charts)


def _boxes(base: Settings) -> Experiment:
    fleets = [base["boxes"] * 2 // divisor for divisor in (32, 16, 8, 4, 2, 1)]
    bounds = {"optimum at each size (Erlang)": {boxes: _erlang(base, boxes=boxes) for boxes in fleets}}
    chart = Chart(_sweep(_POLICIES, "boxes", fleets), bounds)
    x = Axis("boxes (B)", log=True)
    return Experiment("boxes", "Loss against the fleet's size", x, _caption(base, "boxes"), [chart])


def _titles(base: Settings) -> Experiment:
    charts = []
    for boxes in (base["boxes"], 2 * base["boxes"]):
        curves = [
            Curve(name, {0: policy | {"boxes": boxes}}, "title_loss") for name, policy in _PRODUCT_LAW.items()
        ]
        even = dict.fromkeys((1, base["titles"]), _erlang(base, boxes=boxes))
        charts.append(Chart(curves, {"optimum, shared evenly (Erlang)": even}, f"B={boxes}"))
    caption = _caption(base, "boxes") + "; dots: titles, lines: tenths"
    return Experiment("titles", "Loss of each title", Axis("rank of the title"), caption, charts)


def _p2p(base: Settings) -> Experiment:
    policies = {
        name: {"placement": name, "mode": "p2p"} | _NO_MOVES for name in ("proportional", "hot-warm-cold")
    }
    popularity = theory.zipf_popularity(base["titles"], base["zipf"])
    loads = [x / 20 for x in range(20, 61)]
    optimum = {x: theory.p2p_optimum(popularity, storage=base["storage"], load=x).loss for x in loads}
    chart = Chart(_sweep(policies, "load", (1.0, 1.5, 2.0, 3.0)), {"optimum (Theorem 2)": optimum})
    return Experiment(
        "p2p", "Loss when the boxes are the viewers", _LOAD, _caption(base, "load") + ", no moves", [chart]
    )


def _large_catalogue(base: Settings) -> Experiment:
    boxes, load = base["boxes"] // 4, 0.5
    model = {
        "boxes": boxes,
        "titles": boxes,
        "zipf": 0.0,
        "load": load,
        "length": 20,
        "placement": "independent",
    }
    policies = {"exact": model | {"admission": "exact"}} | {
        f"counter, L={named}": model | {"admission": "counter", "counter_boxes": named} for named in (2, 8)
    }
    storages = [storage for storage in (1, 2, 4, 16, 64, 256) if storage < boxes]
    floor = {
        x: theory.fixed_placement_floor(
            np.ones(boxes), boxes=boxes, storage=x, slots=base["slots"], load=load
        )
        for x in storages
    }
    chart = Chart(_sweep(policies, "storage", storages), {"floor for a fixed placement": floor})
    x, y = Axis("storage (M)", log=True), Axis("loss", log=True)
    caption = _caption(base | model, "storage") + ", independent placement"
    return Experiment("large-catalogue", "Loss against storage in a large catalogue", x, caption, [chart], y)


def _push(base: Settings) -> Experiment:
    policy = {"placement": "demand-driven", "load": 0.8} | _ONE_MOVE
    points = {chance: policy | {"push_probability": chance} for chance in (0.003, 0.01, 0.03, 0.1, 0.3)}
    points[1.0] = policy
    curves = [
        Curve("origin load: viewers and fills", points, "origin_load"),
        Curve("loss: the paper's measure", points),
    ]
    chart = Chart(curves, {"optimum (Erlang)": dict.fromkeys(points, _erlang(base, load=0.8))})
    x, y = Axis("push probability (epsilon x B)", log=True), Axis("share")
    caption = _caption(base | policy, "") + ", demand-driven, 1 move"
    return Experiment("push", "Origin load against push probability", x, caption, [chart], y)
