"""The built-in placement policies: which box stores what."""
