"""The embedded origin, and the indexing that makes any static server into one."""
