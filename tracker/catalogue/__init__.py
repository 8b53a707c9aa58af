"""The tracker's copy of the origin's catalogue: keeping it fresh, and fetching details when needed."""
