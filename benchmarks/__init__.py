"""Measurements of boxfleet beside its rivals. Run them from the checkout: `python -m benchmarks`."""
