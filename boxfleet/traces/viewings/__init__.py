"""Turning the rows of an access log into viewings of titles."""
