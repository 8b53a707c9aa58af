"""Finding out what the box's line really carries.

estimator.py   what to conclude from the evidence. It has no socket or clock, and the simulator runs it too
full_line.py   the rate that follows from the samples of a full line
gauge.py       gathers the evidence, paces the uplink by the estimate, and tells the tracker
meter.py       what the viewers have acknowledged
echo.py        whether a queue stands on the box's own line
direction.py   whether that queue is on the way up
doubts.py      whether so many viewers are slow that the box might be to blame
filler.py      the box's side of a test by the tracker
tcp_info.py    what the kernel knows of a connection
"""
