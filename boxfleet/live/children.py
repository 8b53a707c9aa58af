"""The launcher's child processes, and the pipes over which it talks to them."""

import json
import os
import pickle
import queue
import subprocess
import sys
import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from signal import Signals
from typing import IO, Any, Self

from boxfleet_wire.errors import BoxfleetError

_START = "import json, sys; sys.path[:] = json.loads(sys.argv[2]); import boxfleet.live.worker as w; w.main()"
_LEAN = {"OPENBLAS_NUM_THREADS": "1"}
# aiohttp reads the system's certificates as it is imported, which is a third of a box's start-up.
_NO_TLS = {"SSL_CERT_FILE": os.devnull}
_UPSTREAM_SECRETS = ("AWS_", "BOXFLEET_UPSTREAM_HEADER")

# What the children have said, or EOFError for one that has ended. A failed connection has no child.
News = queue.Queue[tuple["Child | None", Any]]


def _environment(role: str) -> dict[str, str]:
    if role == "origin":
        return {**os.environ, **_LEAN}
    shared = {name: value for name, value in os.environ.items() if not name.startswith(_UPSTREAM_SECRETS)}
    return shared | _LEAN | ({} if role == "load" else _NO_TLS)


class Child(ABC):
    """It imports its role at once, and starts work when it is told what to do."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.inbox: deque[Any] = deque()
        self.pid = 0  # on its own machine
        self.log_hint = ""  # for messages, if what it logs does not come to this terminal
        self.ended = self.killed = False

    @abstractmethod
    def tell(self, message: object) -> None: ...

    @abstractmethod
    def signal(self, number: Signals) -> None: ...

    @abstractmethod
    def reap(self) -> int:
        """The exit status of a child that has ended, or has been killed."""

    def kill(self) -> None:
        self.killed = True
        self.signal(Signals.SIGKILL)


class _LocalChild(Child):
    def __init__(self, name: str, process: subprocess.Popen[bytes], news: News) -> None:
        super().__init__(name)
        self._process, self.pid = process, process.pid
        threading.Thread(target=self._listen, args=(news,), daemon=True).start()

    def _listen(self, news: News) -> None:
        assert self._process.stdout is not None
        with self._process.stdout as pipe, suppress(EOFError, pickle.UnpicklingError):
            while True:
                news.put((self, pickle.load(pipe)))
        news.put((self, EOFError))

    def tell(self, message: object) -> None:
        assert self._process.stdin is not None
        with suppress(BrokenPipeError):  # its end is reported when the launcher next listens
            pickle.dump(message, self._process.stdin)
            self._process.stdin.flush()

    def signal(self, number: Signals) -> None:
        with suppress(ProcessLookupError):
            self._process.send_signal(number)

    def reap(self) -> int:
        return _reap(self._process)


def _reap(process: subprocess.Popen[bytes]) -> int:
    status = process.wait()
    assert process.stdin is not None
    with suppress(BrokenPipeError):
        process.stdin.close()
    return status


class Children:
    """On leaving the `with` block, or if this process is killed, they end and their scratch folder goes."""

    def __init__(self, log_level: str) -> None:
        self._log_level = log_level
        self._processes: list[subprocess.Popen[bytes]] = []
        self.news: News = queue.Queue()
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
            for process in self._processes:
                process.kill()
            for process in self._processes:
                _reap(process)
        finally:
            self._cleanup.stdin.close()
            self._cleanup.wait()

    def spawn(
        self,
        command: Sequence[str],
        output: int = subprocess.PIPE,
        errors: IO[bytes] | None = None,
        **options: Any,
    ) -> subprocess.Popen[bytes]:
        """Start any program, with a pipe to its standard input. `options` are those of Popen."""
        group = self._cleanup.pid
        process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=output, stderr=errors, process_group=group, **options
        )
        self._processes = [*(each for each in self._processes if each.returncode is None), process]
        return process

    def start(self, name: str, role: str, inherits: Sequence[int] = (), inside: Sequence[str] = ()) -> Child:
        """`inside` is a command that runs the words after it, as in another network namespace."""
        paths = json.dumps(list(map(str, sys.path)))
        command = [*inside, sys.executable, "-P", "-c", _START, role, paths, self._log_level]
        return _LocalChild(name, self.spawn(command, pass_fds=inherits, env=_environment(role)), self.news)

    @staticmethod
    def fail(child: Child) -> None:
        status = child.reap()
        how = f"was killed by signal {-status}" if status < 0 else f"stopped with status {status}"
        raise BoxfleetError(f"{child.name} {how}{child.log_hint}")

    def listen(self, timeout_s: float) -> None:
        """Wait for one message from any child. Raises what a child has raised."""
        try:
            child, message = self.news.get(timeout=max(0.0, timeout_s))
        except queue.Empty:
            return
        if isinstance(message, BoxfleetError):
            raise message
        assert child is not None
        if message is not EOFError:
            child.inbox.append(message)
            return
        child.reap()
        child.ended = True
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

    def ask(self, child: Child, question: object = None) -> Any:
        """Without a question, a running role's status."""
        child.tell(question)
        return self.hear(child)
