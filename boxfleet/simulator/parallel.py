"""Runs jobs on this machine's cores, with loky, whose workers need no main guard in the user's script."""

import io
import os
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import BrokenExecutor, as_completed
from typing import Any, TypeVar

import loky

from boxfleet_wire.errors import BoxfleetError, InputError

Job = TypeVar("Job")
Answer = TypeVar("Answer")

# One thread a worker; and no file in the current folder may stand in for a module while it starts.
_ENVIRONMENT = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "PYTHONSAFEPATH": "1"}
_PARENT_POLL_S = 0.2
_function: Callable[[Any], Any]  # set in each worker


def map_unordered(
    function: Callable[[Job], Answer], jobs: Iterable[Job], workers: int | None = None
) -> Generator[tuple[int, Answer], None, None]:
    """Yields (position, function(job)) as jobs end; None workers means one a core.

    `function` is sent to each worker once. With one worker or one job all runs in this process.
    A job's exception is raised here, and stops the others.
    """
    if workers is not None and workers < 1:
        raise InputError(f"workers: {workers} is not a whole number from 1 up")
    waiting = list(jobs)
    count = min(workers or loky.cpu_count(), len(waiting))
    if count <= 1:
        yield from enumerate(map(function, waiting))
        return

    pool = loky.ProcessPoolExecutor(
        count, initializer=_start_worker, initargs=(function, os.getpid()), env=_ENVIRONMENT
    )
    finished = False
    try:
        positions = {pool.submit(_run, job): position for position, job in enumerate(waiting)}
        for future in as_completed(positions):
            yield positions.pop(future), future.result()
        finished = True
    except BrokenExecutor as error:
        raise BoxfleetError(
            "a worker process died, perhaps for lack of memory; try fewer --workers"
        ) from error
    finally:
        pool.shutdown(kill_workers=not finished)


def _start_worker(function: Callable[[Any], Any], parent: int) -> None:
    global _function
    _function = function
    os.setsid()  # Ctrl-C is for the parent alone
    os.dup2(2, 1)  # what a policy prints must stay out of the parent's JSON
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # one write a line, so that the workers' lines do not mix
            stream.reconfigure(line_buffering=True, write_through=False)
    threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()


def _exit_with(parent: int) -> None:
    """A parent that is killed cannot stop its workers."""
    while os.getppid() == parent:
        time.sleep(_PARENT_POLL_S)
    os._exit(1)


def _run(job: Any) -> Any:
    try:
        return _function(job)
    finally:
        sys.stdout.flush()
