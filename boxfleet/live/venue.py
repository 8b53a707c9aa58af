"""Where a live run takes place. A venue says what it can honour, and makes a new testbed for each run."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from boxfleet.live.children import Children
from boxfleet.live.staging import StagedRun
from boxfleet.live.testbed import Testbed, on_loopback
from boxfleet.scenario import Scenario
from boxfleet.scenario.lines import refuse_lines

Say = Callable[[str], None]  # shows a few words on what is going on


class Venue(ABC):
    may_shrink = False  # whether made-up titles may be smaller than the scenario says
    identity = ""  # what tells its results from those of another venue

    @abstractmethod
    def fit(self, scenario: Scenario) -> Scenario:
        """The scenario as it will be run. Raises InputError for what cannot be honoured here."""

    @abstractmethod
    def open(self, staged: StagedRun, say: Say) -> AbstractContextManager[Testbed]:
        """Nothing of the testbed outlives the `with` block, or this process."""


class Loopback(Venue):
    may_shrink = True

    def fit(self, scenario: Scenario) -> Scenario:
        refuse_lines(scenario, "a run on loopback")
        return scenario

    @contextmanager
    def open(self, staged: StagedRun, say: Say) -> Iterator[Testbed]:
        with Children("error") as children:
            yield on_loopback(children, len(staged.boxes))
