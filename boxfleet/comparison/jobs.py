"""One run of one cell, and the files that it needs wherever it runs."""

import contextlib
import hashlib
import importlib.metadata
import inspect
import json
import sys
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from boxfleet.policies import load_policy
from boxfleet.prepare import prepare
from boxfleet.scenario import Scenario
from boxfleet.scenario.settings import READING
from boxfleet.scenario.sources import Sources, read_sources
from boxfleet.simulator import simulate_run
from boxfleet_wire.errors import BoxfleetError
from boxfleet_wire.tally import Tally
from client.traces.names import hashes_of
from tracker.policy import Admission, Placement


class Job(NamedTuple):
    scenario: Scenario
    run: int


def _files_of(scenario: Scenario) -> str:
    return json.dumps([getattr(scenario, name) for name in ("trace", "popularity", "media", *READING)])


def _policy_file(policy: str) -> str | None:
    source = policy.rpartition(":")[0]
    return source if source.endswith(".py") else None


@dataclass(frozen=True)
class Baggage:
    """The user's files, read once here, since a worker may not see this disk or our standard input."""

    sources: dict[str, Sources]
    policy_files: dict[str, bytes]
    digests: dict[str, str]  # of each entry of `sources`, and of each policy's code

    @classmethod
    def pack(cls, scenarios: Iterable[Scenario]) -> "Baggage":
        baggage = cls({}, {}, {"": importlib.metadata.version("boxfleet")})
        for scenario in scenarios:
            if (files := _files_of(scenario)) not in baggage.sources:
                baggage.sources[files] = read_sources(scenario)
                baggage.digests[files] = _digest(baggage.sources[files])
            for policy, base in ((scenario.placement, Placement), (scenario.admission, Admission)):
                if policy not in baggage.digests:
                    path = _policy_file(policy)
                    code = Path(path or inspect.getfile(load_policy(policy, base))).read_bytes()
                    baggage.digests[policy] = hashlib.sha256(code).hexdigest()
                    baggage.policy_files.update({path: code} if path else {})
        return baggage

    def sources_of(self, scenario: Scenario) -> Sources:
        return self.sources[_files_of(scenario)]

    def fingerprint(self, scenario: Scenario, run: int | None) -> str:
        """Changes with anything that could change the outcome of that run, or of a whole live cell (None)."""
        settings = scenario.to_dict() | ({} if run is None else {"runs": None})
        keys = ("", _files_of(scenario), scenario.placement, scenario.admission)
        facts = json.dumps([settings, run, [self.digests[key] for key in keys]], sort_keys=True)
        return hashlib.sha256(facts.encode()).hexdigest()[:32]


def _digest(sources: Sources) -> str:
    digest = hashlib.sha256(repr(sources.media).encode())
    if table := sources.table:
        arrays = (table.views, table.sizes, table.durations, table.times, table.ranks, table.holds)
        for array in (hashes_of(table.names), *arrays):
            digest.update(b"-" if array is None else np.ascontiguousarray(array).data)
    return digest.hexdigest()


def run_here(baggage: Baggage, job: Job) -> Tally:
    with contextlib.redirect_stdout(sys.stderr):  # what a policy prints must stay out of the result
        return _simulate(baggage, job)


def run_elsewhere(baggage: Baggage, job: Job) -> Tally:
    """On a host that lacks the user's policy files. Messages still name them as the user does."""
    with tempfile.TemporaryDirectory(prefix="boxfleet-") as folder:
        scenario, originals = job.scenario, {}
        for role in ("placement", "admission"):
            policy = getattr(scenario, role)
            if path := _policy_file(policy):
                copy = Path(folder).resolve() / f"{role}.py"
                copy.write_bytes(baggage.policy_files[path])
                originals[str(copy)] = path
                scenario = scenario.replace(**{role: f"{copy}:{policy.rpartition(':')[2]}"})
        try:
            return _simulate(baggage, Job(scenario, job.run))
        except BoxfleetError as error:
            message = str(error)
            for copy_path, path in originals.items():
                message = message.replace(copy_path, path)
            raise type(error)(message) from None


def _simulate(baggage: Baggage, job: Job) -> Tally:
    return simulate_run(prepare(job.scenario, job.run, sources=baggage.sources_of(job.scenario)))
