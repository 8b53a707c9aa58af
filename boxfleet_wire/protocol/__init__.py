"""What boxes and viewers say to the tracker, and the links that they say it over."""
