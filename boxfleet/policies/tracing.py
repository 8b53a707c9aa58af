"""Following a policy line by line while a failed case is played again, to find the line that is at fault."""

import contextlib
import re
import sys
from collections.abc import Callable, Collection, Iterator
from types import FrameType
from typing import Any, NamedTuple

from msgspec.structs import astuple

from tracker.policy import Stream


class TracedLine(NamedTuple):
    """A line that ran, or returned a value."""

    place: str  # FILE:LINE
    function: str
    returned: str | None = None


class Tracer:
    def __init__(self, files: Collection[str], streams: Callable[[], Collection[Stream]]) -> None:
        self._files, self._streams = files, streams
        self.lines: list[TracedLine] = []
        self.changed: tuple[TracedLine, str] | None = None  # the first to change a stream, and the field
        self._before: dict[Stream, tuple[Any, ...]] = {}

    @contextlib.contextmanager
    def following(self) -> Iterator[None]:
        previous = sys.gettrace()
        sys.settrace(self._trace)
        try:
            yield
        finally:
            sys.settrace(previous)

    def last_return(self, function: str) -> TracedLine | None:
        returns = (line for line in reversed(self.lines) if line.returned and line.function == function)
        return next(returns, None)

    def _trace(self, frame: FrameType, event: str, value: Any) -> Any:
        code = frame.f_code
        if code.co_filename not in self._files:
            return None
        if event != "call" and self.changed is None:
            self._compare_streams()
        if event in ("line", "return"):
            returned = re.sub(r" at 0x\w+", "", repr(value)) if event == "return" else None
            self.lines.append(TracedLine(f"{code.co_filename}:{frame.f_lineno}", code.co_name, returned))
        given = [each for each in frame.f_locals.values() if isinstance(each, Stream)]
        self._before = {each: astuple(each) for each in (*self._streams(), *given)}
        return self._trace

    def _compare_streams(self) -> None:
        for stream, before in self._before.items():
            for name, old, new in zip(Stream.__struct_fields__, before, astuple(stream), strict=True):
                if old is not new:
                    self.changed = self.lines[-1], name
                    return
