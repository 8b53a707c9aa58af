"""Readers for the request traces and popularity tables that users bring."""

from boxfleet.traces.model import Reading, Skip, Trace

__all__ = ["Reading", "Skip", "Trace"]
