"""Finding out what the box's line really carries.

These draw the conclusions. They have no socket or clock, and the simulator runs them too.

estimator.py   the estimate, and what changes it
sample.py      one look at the line
jam.py         whether a queue is the box's own or its household's
full_line.py   the rate that follows from the samples of a full line
testing.py     a test by the tracker, and when one is due

These gather the evidence.

gauge.py       takes the samples, paces the uplink by the estimate, and tells the tracker
meter.py       what the viewers have acknowledged
echo.py        whether a queue stands on the box's own line
direction.py   whether that queue is on the way up
doubts.py      whether so many viewers are slow that the box might be to blame
filler.py      the box's side of a test
tcp_info.py    what the kernel knows of a connection
"""
