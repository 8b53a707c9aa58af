"""Tables in a temporary file, for what a large media folder has too much of to keep in memory."""

import json
import sqlite3
import threading
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Final

from boxfleet_wire.errors import BoxfleetError

EACH: Final = "(select value from json_each(?))"  # in a statement, the values that `as_list` gives

_SETTINGS: Final = """
pragma page_size = 16384;
pragma cache_size = -8192;
pragma journal_mode = off;
"""


def as_list(values: Iterable[str]) -> str:
    return json.dumps(list(values))


class ScratchTables:
    """Any thread may use them. Their file has no name, so it is gone however the process ends."""

    def __init__(self, schema: str) -> None:
        self._db = sqlite3.connect("", isolation_level=None, check_same_thread=False)
        self._lock = threading.Lock()
        weakref.finalize(self, self._db.close).atexit = False
        with self._turn():
            self._db.executescript(f"{_SETTINGS}{schema} begin;")  # nothing here is worth a commit

    @contextmanager
    def _turn(self) -> Iterator[None]:
        try:
            with self._lock:
                yield
        except sqlite3.OperationalError as error:
            raise BoxfleetError(
                f"cannot keep the catalogue in a temporary file ({error}); set TMPDIR to a folder with room"
            ) from None

    def run(self, statement: str, *values: object) -> list[Any]:
        """Gives all its rows."""
        with self._turn():
            return self._db.execute(statement, values).fetchall()

    def column(self, statement: str, *values: object) -> list[Any]:
        return [value for (value,) in self.run(statement, *values)]
