"""What a fleet in several zones costs."""
