"""The messages between the launcher and its deputy on a host, and how they go over the ssh connection."""

import io
import os
import pickle
import select
from pathlib import Path
from typing import Any, Final, NamedTuple

READY: Final = b"boxfleet-ready\n"  # the deputy's last line of text; frames follow
_MOST_ANSWER_BYTES: Final = 1 << 30
# Unpickling anything else could run code, and a host is not trusted with the launcher's machine.
_ANSWERS: Final = {
    "builtins": ("EOFError",),
    "collections": ("Counter",),
    "msgspec._core": ("_rebuild",),
    "boxfleet.live.hosts.frames": ("Greeting", "ClockAnswer", "ChildSaid", "ChildEnded"),
    "boxfleet.live.jobs": ("OriginStatus", "TrackerStatus", "LoadProgress"),
    "boxfleet_wire.errors": ("BoxfleetError", "InputError", "PolicyError", "PeerError"),
    "client.load.tally": ("Tally", "ZoneTraffic", "Delays", "Breakdown", "Quality"),
}


class ClockQuestion(NamedTuple):
    sent: float  # on the launcher's clock


class StartChild(NamedTuple):
    child: int
    role: str


class TellChild(NamedTuple):
    child: int
    message: Any


class SignalChild(NamedTuple):
    child: int
    signal: str  # by name, since systems number them differently


class PutFile(NamedTuple):
    path: str
    data: bytes


class Greeting(NamedTuple):
    address: str  # at which ssh reached the host
    scratch: str
    free_bytes: int


class ClockAnswer(NamedTuple):
    sent: float
    answered: float  # on the host's clock


class ChildSaid(NamedTuple):
    child: int
    message: Any


class ChildEnded(NamedTuple):
    child: int
    status: int


def _path(text: str) -> Path:
    return Path(text)


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """Python 3.13 pickles a path in a way that older ones cannot read."""
        return (_path, (str(value),)) if isinstance(value, Path) else NotImplemented


class _WaryUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if name not in _ANSWERS.get(module, ()):
            raise pickle.UnpicklingError(f"{module}.{name} is no answer")
        return super().find_class(module, name)


def write_all(descriptor: int, data: bytes) -> None:
    left = memoryview(data)
    while left:
        left = left[os.write(descriptor, left) :]


def read_exactly(descriptor: int, count: int, silence_s: float) -> bytes:
    """Raises EOFError, or TimeoutError after so long without a byte."""
    data, poller = bytearray(), select.poll()
    poller.register(descriptor, select.POLLIN)
    while len(data) < count:
        if not poller.poll(1000 * silence_s):
            raise TimeoutError
        if not (more := os.read(descriptor, min(count - len(data), 1 << 20))):
            raise EOFError
        data += more
    return bytes(data)


def frame(message: object) -> bytes:
    _Pickler(body := io.BytesIO(), protocol=5).dump(message)
    return body.tell().to_bytes(8) + body.getvalue()


def read_order(descriptor: int, silence_s: float) -> Any:
    length = int.from_bytes(read_exactly(descriptor, 8, silence_s))
    return pickle.loads(read_exactly(descriptor, length, silence_s))


def read_answer(descriptor: int, silence_s: float) -> Any:
    """Also raises UnpicklingError."""
    length = int.from_bytes(read_exactly(descriptor, 8, silence_s))
    if length > _MOST_ANSWER_BYTES:
        raise pickle.UnpicklingError("it is too long")
    return _WaryUnpickler(io.BytesIO(read_exactly(descriptor, length, silence_s))).load()
