"""Putting a role together for production. Experiments start the same roles from here."""
