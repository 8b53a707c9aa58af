"""The saved results: everything that the figures show, and the settings behind each point."""

from pathlib import Path
from typing import Any, Literal

import msgspec

from boxfleet_wire.errors import InputError

FILE_NAME = "paper.json"
SCHEMA = 1


class Point(msgspec.Struct, omit_defaults=True):
    x: float
    mean: float
    ci95: float | None = None  # half-width; absent for a bound or a single run
    runs: list[float] = []
    settings: dict[str, Any] = {}  # of the scenario, over those that all points share


class Line(msgspec.Struct):
    label: str
    kind: Literal["simulated", "bound", "titles"]  # titles: a point a title, pooled over the runs
    points: list[Point]


class Panel(msgspec.Struct):
    title: str
    series: list[Line]


class Axis(msgspec.Struct, frozen=True):
    label: str
    log: bool = False


class Figure(msgspec.Struct):
    name: str  # of its file
    title: str
    x: Axis
    y: Axis
    caption: str
    panels: list[Panel]


class Data(msgspec.Struct):
    schema: int
    runs: int
    settings: dict[str, Any]
    figures: list[Figure]


class _Header(msgspec.Struct):
    schema: int


def save(data: Data, folder: Path) -> Path:
    path = folder / FILE_NAME
    path.write_bytes(msgspec.json.encode(data) + b"\n")
    return path


def load(folder: Path) -> Data:
    path = folder / FILE_NAME
    try:
        text = path.read_bytes()
        if (schema := msgspec.json.decode(text, type=_Header).schema) != SCHEMA:
            raise InputError(
                f"{path} has schema {schema}, and this version of boxfleet reads schema {SCHEMA}"
            )
        return msgspec.json.decode(text, type=Data)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Run without --redraw to make it") from None
    except msgspec.DecodeError as error:
        raise InputError(f"{path} is not what `boxfleet paper` saves: {error}") from None
