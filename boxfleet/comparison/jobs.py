"""One run of one cell, and the files that it needs wherever it runs."""

import contextlib
import hashlib
import inspect
import json
import sys
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from boxfleet.policies.loading import load_policy, policy_file
from boxfleet.scenario import Scenario
from boxfleet.scenario.settings import ROLES
from boxfleet.simulator import simulate_run
from boxfleet.traces.title_numbering import hashes_of
from boxfleet.version import VERSION
from boxfleet.workload.prepare import prepare
from boxfleet.workload.sources import InputFiles, read_sources, reading_of
from boxfleet_wire.errors import BoxfleetError
from client.load.tally import Tally
from tracker.policy import Admission, Placement


class Job(NamedTuple):
    scenario: Scenario
    run: int


def _files_of(scenario: Scenario) -> str:
    measured = bool(scenario.media and scenario.uses_rates)  # whether its files' play times are read too
    return repr([measured, scenario.trace, scenario.popularity, scenario.media, reading_of(scenario)])


@dataclass(frozen=True)
class Inputs:
    """The user's files, read once here, since a worker may not see this disk or our standard input."""

    sources: dict[str, InputFiles]
    policy_files: dict[str, bytes]
    digests: dict[str, str]  # of each entry of `sources`, and of each policy's code

    @classmethod
    def read(cls, scenarios: Iterable[Scenario]) -> "Inputs":
        inputs = cls({}, {}, {})
        for scenario in scenarios:
            if (files := _files_of(scenario)) not in inputs.sources:
                inputs.sources[files] = read_sources(scenario)
                inputs.digests[files] = _digest(inputs.sources[files])
            for policy, base in ((scenario.placement, Placement), (scenario.admission_in_use, Admission)):
                if policy not in inputs.digests:
                    path = policy_file(policy)
                    code = Path(path or inspect.getfile(load_policy(policy, base))).read_bytes()
                    inputs.digests[policy] = hashlib.sha256(code).hexdigest()
                    inputs.policy_files.update({path: code} if path else {})
        return inputs

    def sources_of(self, scenario: Scenario) -> InputFiles:
        return self.sources[_files_of(scenario)]

    def fingerprint(self, scenario: Scenario, run: int | None) -> str:
        """Changes with anything that could change the outcome of that run, or of a whole live cell (None)."""
        settings = scenario.to_dict() | ({} if run is None else {"runs": None})
        keys = (_files_of(scenario), scenario.placement, scenario.admission_in_use)
        facts = json.dumps([VERSION, settings, run, [self.digests[key] for key in keys]], sort_keys=True)
        return hashlib.sha256(facts.encode()).hexdigest()[:32]


def _digest(sources: InputFiles) -> str:
    digest = hashlib.sha256(repr(sources.media).encode())
    if table := sources.table:
        arrays = [table.views, table.sizes, table.durations]
        arrays += (table.times, table.ranks, table.holds, table.zones)
        if table.ladders and table.stretches:
            arrays += (table.ladders.rates, *vars(table.stretches).values())
        for array in (hashes_of(table.names), *arrays):
            digest.update(b"-" if array is None else np.ascontiguousarray(array).data)
    return digest.hexdigest()


def run_here(inputs: Inputs, job: Job) -> Tally:
    with contextlib.redirect_stdout(sys.stderr):  # what a policy prints must stay out of the result
        return _simulate(inputs, job)


def run_elsewhere(inputs: Inputs, job: Job) -> Tally:
    """On a host that lacks the user's policy files. Messages still name them as the user does."""
    with tempfile.TemporaryDirectory(prefix="boxfleet-") as folder:
        scenario, originals = job.scenario, {}
        for role in ROLES:
            policy = getattr(scenario, role)
            if path := policy_file(policy):
                copy = Path(folder).resolve() / f"{role}.py"
                copy.write_bytes(inputs.policy_files[path])
                originals[str(copy)] = path
                scenario = scenario.replace(**{role: f"{copy}:{policy.rpartition(':')[2]}"})
        try:
            return _simulate(inputs, Job(scenario, job.run))
        except BoxfleetError as error:
            message = str(error)
            for copy_path, path in originals.items():
                message = message.replace(copy_path, path)
            raise type(error)(message) from None


def _simulate(inputs: Inputs, job: Job) -> Tally:
    return simulate_run(prepare(job.scenario, job.run, sources=inputs.sources_of(job.scenario)))
