"""Fronting a web server or an S3 bucket that has no catalogue, and that is never listed or written to."""
