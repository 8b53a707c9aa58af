"""The tracker's decisions about its peers: messages and the time go in, messages come out.

It has no socket or clock. The core knows boxes and titles as numbers. This layer knows who they are, signs
the leases, and turns the core's instructions into orders. Each piece of state has one owner:

titles.py       the catalogue, and the core's number for each chunk
roster.py       the boxes that have joined, and the welcome that every peer gets
tickets.py      the running streams and their leases
admissions.py   the requests that wait
dispatcher.py   the fills that are under way
access.py       what each address may still ask for
whereabouts.py  the zones that addresses are in

boxes.py, viewers.py and players.py handle what each kind of peer says.
"""
