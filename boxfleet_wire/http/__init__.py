"""Serving and fetching over HTTP, by the same rules in every role."""
