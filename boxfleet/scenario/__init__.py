"""A scenario: every setting of one experiment, from a file, from flags or from Python."""

from boxfleet.scenario.file import load_scenario
from boxfleet.scenario.scenario import Scenario

__all__ = ["Scenario", "load_scenario"]
