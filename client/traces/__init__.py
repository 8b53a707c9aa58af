"""Readers for the request traces and popularity tables that users bring."""

from client.traces.model import Reading, Trace
from client.traces.read import read_file

__all__ = ["Reading", "Trace", "read_file"]
