"""The built-in admission policies: which box serves a request."""
