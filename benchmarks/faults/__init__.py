"""The tracker's control plane and the boxes' real slot tables, under seeded faults in virtual time."""

from benchmarks.faults.world import World

__all__ = ["World"]
