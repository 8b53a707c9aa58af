"""Expands the paths that a user gives, which may be folders or patterns, into files."""

import glob
import os
from collections.abc import Sequence
from typing import NamedTuple

from boxfleet_wire.errors import InputError

Paths = str | Sequence[str]


class TraceFile(NamedTuple):
    path: str
    in_folder: bool  # it was not named itself, so it may be no log at all


def files_of(paths: Paths) -> list[TraceFile]:
    """Each file once, with a folder or a pattern like *.log standing for the files that are in it."""
    found: dict[str, TraceFile] = {}
    for path in [paths] if isinstance(paths, str) else paths:
        if os.path.isdir(path):
            inside = glob.glob(os.path.join(glob.escape(path), "**"), recursive=True)
            files = [TraceFile(each, True) for each in sorted(inside) if os.path.isfile(each)]
            if not files:
                raise InputError(f"{path}: this folder has no files")
        else:
            matches = [] if os.path.exists(path) else sorted(glob.glob(path))
            files = [TraceFile(each, False) for each in matches or [path]]
        for file in files:
            found.setdefault(os.path.realpath(file.path), file)
    return list(found.values())


def show_paths(paths: Paths) -> str:
    first, *others = [paths] if isinstance(paths, str) else paths
    return ("standard input" if first == "-" else first) + f" and {len(others):,} more" * bool(others)
