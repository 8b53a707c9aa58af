"""What can be known about a fleet without running it: the paper's formulas, bounds and optima.

Titles are numbered from 0. Demand is in streams: the number that would be playing, on average, if none
were turned away. An argument that cannot be used raises `boxfleet.InputError`.
"""

from boxfleet.theory.erlang import erlang_loss, limit_loss
from boxfleet.theory.hall import HallViolation, hall_violation, kelly_loss
from boxfleet.theory.p2p import P2POptimum, p2p_optimum
from boxfleet.theory.popularity import product_law, zipf_popularity
from boxfleet.theory.stationary import stationary_loss
from boxfleet.theory.storage import fixed_placement_floor, large_catalogue_floor

__all__ = [
    "HallViolation",
    "P2POptimum",
    "erlang_loss",
    "fixed_placement_floor",
    "hall_violation",
    "kelly_loss",
    "large_catalogue_floor",
    "limit_loss",
    "p2p_optimum",
    "product_law",
    "stationary_loss",
    "zipf_popularity",
]
