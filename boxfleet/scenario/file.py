"""Scenario files: TOML, or the JSON of a result, whose scenario repeats the run."""

import json
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from boxfleet.scenario import values
from boxfleet.scenario.scenario import Scenario
from boxfleet.scenario.settings import ROLES, SETTINGS, overlay
from boxfleet_wire.errors import InputError

SCHEMA = 1
_LARGEST_FILE_BYTES = 4 << 20  # a fault schedule of 50,000 entries fits


def load_scenario(
    path: str | os.PathLike[str] | None = None, overrides: Mapping[str, Any] | None = None
) -> Scenario:
    """The scenario in a file, with `overrides` on top. Paths in the file are relative to its folder."""
    return Scenario.from_dict(merge(read_settings(path) if path is not None else {}, overrides or {}))


def merge(settings: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """`overrides` on top of `settings`. A policy's options add up, unless the policy itself is replaced."""
    overrides = values.known_keys(overrides, SETTINGS)
    merged = overlay(settings, overrides)
    for role in ROLES:
        key = f"{role}_options"
        replaced = role in settings and merged[role] != settings[role]
        with values.errors_about(key):
            inherited = {} if replaced else values.options(settings.get(key, {}))
            merged[key] = inherited | values.options(overrides.get(key, {}))
    return merged


def read_settings(path: str | os.PathLike[str]) -> dict[str, Any]:
    """A file's settings, each checked alone. Whether they fit together is known only after the overrides."""
    with values.errors_about(path):
        text = _read_text(Path(path), "scenario")
        try:
            if text.lstrip().startswith("{"):
                return _checked(_parse_json(text))
            return _rooted(_checked(_parse_toml(text)), Path(path).parent)
        except RecursionError:
            raise InputError("nested too deeply to be a scenario") from None


def read_toml(path: Path, kind: str) -> dict[str, Any]:
    """Any other kind of file that users write in TOML."""
    try:
        return _parse_toml(_read_text(path, kind), kind)
    except RecursionError:
        raise InputError(f"nested too deeply to be a {kind} file") from None


def _read_text(path: Path, kind: str) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(_LARGEST_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read this {kind} file: {error.strerror}") from None
    if len(data) > _LARGEST_FILE_BYTES:
        raise InputError(
            f"too large for a {kind} file" + "; a trace goes after --trace" * (kind == "scenario")
        )
    # A byte of some code page is harmless in a comment. In a value, _checked refuses it.
    text = data.decode(json.detect_encoding(data), errors="replace")
    return re.sub(r"\r+\n|\r", "\n", text).strip("\ufeff\x1a")


def _parse_toml(text: str, kind: str = "scenario") -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except ValueError as error:
        if "\xa0" in text:  # as when it was copied from a web page
            return _parse_toml(text.replace("\xa0", " "), kind)
        where = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(where[1]) - 1] if where else text.rstrip().rpartition("\n")[2]
        example = ': duration = "20m"' * (kind == "scenario")
        advice = f"write key = value, with words and units in straight quotes{example}"
        if "\\" in line:
            advice = "put a path with backslashes in single quotes"
        elif "=" not in text and kind == "scenario":
            advice = "a trace goes after --trace, and a popularity table after --popularity"
        raise InputError(f"not valid TOML: {error} in {line.strip()[:80]!r}; {advice}") from None


def _parse_json(text: str) -> dict[str, Any]:
    try:
        document: dict[str, Any] = json.loads(text)
    except ValueError as error:
        raise InputError(f"not valid JSON: {error}") from None
    if isinstance(document.get("scenario"), dict):
        document = {"schema": document.get("schema", SCHEMA), **document["scenario"]}
    return {key: value for key, value in document.items() if value is not None}


def _checked(document: dict[str, Any]) -> dict[str, Any]:
    if (schema := document.pop("schema", SCHEMA)) != SCHEMA:
        raise InputError(f"written in schema {schema!r}, and this boxfleet reads schema {SCHEMA}")
    settings = values.known_keys(document, SETTINGS)
    for name, value in settings.items():
        with values.errors_about(name):
            if "\ufffd" in str(value):
                raise InputError("holds bytes that are not UTF-8; save the file as UTF-8")
            settings[name] = SETTINGS[name].read(value)
    return settings


def _rooted(settings: dict[str, Any], folder: Path) -> dict[str, Any]:
    for name in ("trace", "popularity", "media"):
        if given := settings.get(name):
            paths = [given] if isinstance(given, str) else given
            settings[name] = values.paths([path if path == "-" else folder / path for path in paths])
    for name in ROLES:
        if ".py:" in settings.get(name, ""):
            settings[name] = str(folder / settings[name])
    return settings
