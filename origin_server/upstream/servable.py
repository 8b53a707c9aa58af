"""Which paths the origin role asks an upstream for."""

from collections.abc import Sequence

from boxfleet_wire import limits
from boxfleet_wire.http.media import Unavailable


def are_servable(paths: Sequence[str]) -> bool:
    """Hidden files are not, as in a folder. Some servers take a backslash for a slash."""
    steps = "/".join(["", *paths, ""])
    is_plain = steps.isprintable() and not any(bad in steps for bad in ("\\", "//", "/."))
    return is_plain and max(map(len, paths), default=0) <= limits.PATH_CHARS


def is_servable(path: str) -> bool:
    return are_servable([path])


def require_servable(path: str) -> None:
    if not is_servable(path):
        raise Unavailable(404, "no file has such a path")
