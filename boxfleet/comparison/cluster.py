"""Runs jobs on a Dask cluster."""

import concurrent.futures
import importlib
import pkgutil
from collections.abc import Generator, Sequence
from typing import Any

from boxfleet.comparison.jobs import Inputs, Job, run_elsewhere
from boxfleet.version import VERSION
from boxfleet_wire.errors import BoxfleetError, InputError
from client.load.tally import Tally

_CONNECT_S = 10
_FIRST_WORKER_S = 60


def map_on_cluster(
    address: str, inputs: Inputs, jobs: Sequence[Job]
) -> Generator[tuple[int, Tally], None, None]:
    """Yields (position, tally) as jobs end. Closing it cancels the rest."""
    if not jobs:
        return
    try:
        dask: Any = importlib.import_module("distributed")
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'boxfleet[dask]'") from None
    try:
        client = dask.Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        try:
            _check_workers(client, address)
            [shipped] = client.scatter([inputs], broadcast=True, hash=False)
            futures = {
                client.submit(run_elsewhere, shipped, job, pure=False): position
                for position, job in enumerate(jobs)
            }
            for future in dask.as_completed(futures, loop=client.loop):
                yield futures.pop(future), future.result()
        except (OSError, dask.KilledWorker, concurrent.futures.CancelledError) as error:
            raise BoxfleetError(
                f"the Dask cluster failed ({error}); run the same command to resume"
            ) from None


def _check_workers(client: Any, address: str) -> None:
    try:
        client.wait_for_workers(1, timeout=_FIRST_WORKER_S)
    except TimeoutError:
        raise BoxfleetError(
            f"the Dask scheduler at {address} has had no worker for {_FIRST_WORKER_S} s"
        ) from None
    versions = client.run(pkgutil.resolve_name, "boxfleet.version:VERSION", on_error="return")
    for worker, theirs in versions.items():
        if theirs != VERSION:
            has = f"boxfleet {theirs}" if isinstance(theirs, str) else "no boxfleet, or an old one"
            raise InputError(f"the Dask worker {worker} has {has}; install version {VERSION} there")
