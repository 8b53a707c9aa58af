"""Video on demand from a fleet of small boxes."""
