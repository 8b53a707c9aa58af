"""Grids of scenarios: running them, here or on a cluster, and reporting on them."""

from boxfleet.comparison.outcome import Comparison
from boxfleet.comparison.runner import compare

__all__ = ["Comparison", "compare"]
