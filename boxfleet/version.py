"""The release's number. The package's metadata is built from it, and a test holds deploy/ to it.

Code reads it here, because the metadata of an editable install stays as it was when the source changes.
"""

VERSION = "0.3.0"
