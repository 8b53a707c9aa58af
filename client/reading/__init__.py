"""Reading titles through a fleet: the link to the tracker, and verified bytes across moves and faults."""
