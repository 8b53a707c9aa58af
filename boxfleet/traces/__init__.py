"""Readers for the request traces and popularity tables that users bring."""
