"""The launcher's child processes, and the pipes over which it talks to them."""

import json
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from boxfleet_wire.errors import BoxfleetError

_START = "import json, sys; sys.path[:] = json.loads(sys.argv[2]); import boxfleet.live.worker as w; w.main()"
_LEAN = {"OPENBLAS_NUM_THREADS": "1"}
# aiohttp reads the system's certificates as it is imported, which is a third of a box's start-up.
_NO_TLS = {"SSL_CERT_FILE": os.devnull}
_UPSTREAM_SECRETS = ("AWS_", "BOXFLEET_UPSTREAM_HEADER")

_News = queue.Queue[tuple["Child", Any]]  # what the children have said, or EOFError for one that has ended


def _environment(role: str) -> dict[str, str]:
    if role == "origin":
        return {**os.environ, **_LEAN}
    shared = {name: value for name, value in os.environ.items() if not name.startswith(_UPSTREAM_SECRETS)}
    return shared | _LEAN | ({} if role == "load" else _NO_TLS)


class Child:
    """It imports its role at once, and starts work when it is told what to do."""

    def __init__(self, name: str, process: subprocess.Popen[bytes], news: _News) -> None:
        self.name = name
        self.process = process
        self.inbox: deque[Any] = deque()
        self.ended = self.killed = False
        threading.Thread(target=self._listen, args=(news,), daemon=True).start()

    def _listen(self, news: _News) -> None:
        assert self.process.stdout is not None
        with self.process.stdout as pipe, suppress(EOFError, pickle.UnpicklingError):
            while True:
                news.put((self, pickle.load(pipe)))
        news.put((self, EOFError))

    def tell(self, message: object) -> None:
        assert self.process.stdin is not None
        with suppress(BrokenPipeError):  # its end is reported when the launcher next listens
            pickle.dump(message, self.process.stdin)
            self.process.stdin.flush()

    def kill(self) -> None:
        self.killed = True
        self.process.kill()

    def reap(self) -> None:
        self.process.wait()
        assert self.process.stdin is not None
        with suppress(BrokenPipeError):
            self.process.stdin.close()


class Children:
    """On leaving the `with` block, or if this process is killed, they end and their scratch folder goes."""

    def __init__(self, log_level: str) -> None:
        self._log_level = log_level
        self._all: list[Child] = []
        self._news: _News = queue.Queue()
        self.on_end: Callable[[Child], None] = self.fail

    def __enter__(self) -> Self:
        script = Path(__file__).with_name("cleanup.py")
        self._cleanup = subprocess.Popen(
            [sys.executable, "-P", "-S", script],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            process_group=0,
        )
        assert self._cleanup.stdout is not None
        with self._cleanup.stdout as pipe:
            scratch = os.fsdecode(pipe.read())
        if not scratch:
            raise BoxfleetError("cannot make a scratch folder; check TMPDIR")
        self.scratch = Path(scratch)
        return self

    def __exit__(self, *_: object) -> None:
        assert self._cleanup.stdin is not None
        try:
            for child in self._all:
                child.kill()
            for child in self._all:
                child.reap()
        finally:
            self._cleanup.stdin.close()
            self._cleanup.wait()

    def start(self, name: str, role: str, inherits: Sequence[int] = ()) -> Child:
        paths = json.dumps(list(map(str, sys.path)))
        process = subprocess.Popen(
            [sys.executable, "-P", "-c", _START, role, paths, self._log_level],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            pass_fds=inherits,
            process_group=self._cleanup.pid,
            env=_environment(role),
        )
        self._all.append(Child(name, process, self._news))
        return self._all[-1]

    @staticmethod
    def fail(child: Child) -> None:
        status = child.process.returncode
        how = f"was killed by signal {-status}" if status < 0 else f"stopped with status {status}"
        raise BoxfleetError(f"{child.name} {how}")

    def listen(self, timeout_s: float) -> None:
        """Wait for one message from any child. Raises what a child has raised."""
        try:
            child, message = self._news.get(timeout=max(0.0, timeout_s))
        except queue.Empty:
            return
        if isinstance(message, BoxfleetError):
            raise message
        if message is not EOFError:
            child.inbox.append(message)
            return
        child.reap()
        child.ended = True
        self._all.remove(child)
        if not child.killed:
            self.on_end(child)

    def hear(self, child: Child, waiting: Callable[[], None] = lambda: None) -> Any:
        """The child's next message."""
        while not child.inbox:
            if child.ended:
                self.fail(child)
            self.listen(0.25)
            waiting()
        return child.inbox.popleft()

    def ask(self, child: Child) -> Any:
        """A running role's status."""
        child.tell(None)
        return self.hear(child)
