"""The load generator, whose viewers really download what they watch."""
