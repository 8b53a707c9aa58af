"""Runs jobs on this machine's cores.

Workers are fresh interpreters. Those of `multiprocessing` would run the user's script again if it has
no main guard, could not be started from every notebook, and would outlive a killed parent.
"""

import contextlib
import json
import os
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable, Generator, Iterable
from multiprocessing.connection import Connection, Pipe, wait
from typing import Any, TypeVar

from boxfleet_wire.errors import BoxfleetError, InputError

Job = TypeVar("Job")
Answer = TypeVar("Answer")

_START = (
    "import json, sys; sys.path[:] = json.loads(sys.argv[2]); "
    "from boxfleet.parallel import serve; serve(int(sys.argv[1]))"
)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def map_unordered(
    function: Callable[[Job], Answer], jobs: Iterable[Job], workers: int | None = None
) -> Generator[tuple[int, Answer], None, None]:
    """Yields (position, function(job)) as jobs end; None workers means one a core.

    `function` must be importable, or a partial of one; it is sent to each worker once. With one worker or
    one job all runs in this process. A job's exception is raised here, and stops the others.
    """
    if workers is not None and workers < 1:
        raise InputError(f"workers: {workers} is not a whole number from 1 up")
    waiting = list(enumerate(jobs))
    count = min(workers or cores(), len(waiting))
    if count <= 1:
        yield from ((position, function(job)) for position, job in waiting)
        return

    waiting.reverse()
    with contextlib.ExitStack() as stack:
        idle = [stack.enter_context(_worker()) for _ in range(count)]
        for link in idle:
            _send(link, function)
        running: dict[Any, int] = {}
        while waiting or running:
            while idle and waiting:
                link = idle.pop()
                running[link], job = waiting.pop()
                _send(link, job)
            ready = wait(list(running))[0]
            assert isinstance(ready, Connection)
            idle.append(ready)
            yield running.pop(ready), _receive(ready)


@contextlib.contextmanager
def _worker() -> Generator["Connection[Any, Any]", None, None]:
    ours, theirs = Pipe()
    with ours:
        with theirs:
            process = subprocess.Popen(
                [
                    sys.executable,
                    "-P",
                    "-c",
                    _START,
                    str(theirs.fileno()),
                    json.dumps(list(map(str, sys.path))),
                ],
                stdin=subprocess.PIPE,  # never written: its end tells the worker that we are gone
                stdout=2,  # what a policy prints must stay out of our JSON
                pass_fds=[theirs.fileno()],
                start_new_session=True,  # Ctrl-C is for us alone
                env={**os.environ, "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
            )
        with process:
            try:
                yield ours
            finally:
                process.kill()


def _died() -> BoxfleetError:
    return BoxfleetError("a worker process died, perhaps for lack of memory; try fewer --workers")


def _send(link: "Connection[Any, Any]", message: object) -> None:
    try:
        link.send(message)
    except ConnectionError:
        raise _died() from None


def _receive(link: "Connection[Any, Any]") -> Any:
    try:
        answer, error = link.recv()
    except (EOFError, ConnectionError):
        raise _died() from None
    if error is not None:
        raise error
    return answer


def serve(descriptor: int) -> None:
    """A worker's whole life."""

    def leave_with_parent() -> None:
        os.read(0, 1)
        os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()
    link: Connection[Any, Any] = Connection(descriptor)
    with contextlib.suppress(EOFError, ConnectionError):
        function = link.recv()
        while True:
            job = link.recv()
            try:
                reply: tuple[Any, Exception | None] = function(job), None
            except Exception as error:
                if not isinstance(error, BoxfleetError):
                    error.add_note(f"In a worker process:\n{traceback.format_exc()}")
                reply = None, error
            sys.stdout.flush()
            link.send(reply)
