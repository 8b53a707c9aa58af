"""From a scenario to the titles, requests and faults of one run."""
