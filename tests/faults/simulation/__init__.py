"""The tracker's control plane and the boxes' real slot tables, under seeded faults in virtual time."""

from tests.faults.simulation.world import World

__all__ = ["World"]
