"""Fleets on emulated lines that are slower than they say, change, or are shared with a household."""
