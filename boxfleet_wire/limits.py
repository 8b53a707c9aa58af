"""Every limit and time-out of the running fleet, each with its reason. docs/reliability.md lists them."""

from typing import Final

KIB: Final = 1024
MIB: Final = 1024 * KIB

# --- Messages ---
# A joining box lists its whole inventory in one frame, at about 22 bytes a copy.
BOX_FRAME_BYTES: Final = 8 * MIB
# A viewer's requests are tens of bytes each, and anyone may open this link.
VIEWER_FRAME_BYTES: Final = 256 * KIB
# The tracker's frames carry manifests, at 32 bytes a piece and about 30 a file.
TRACKER_FRAME_BYTES: Final = 16 * MIB
# A peer that leaves this much unread is cut off; it reconnects and starts from a clean slate.
LINK_QUEUE_BYTES: Final = 256 * MIB  # a new box is sent the manifests of all its copies at once
VIEWER_QUEUE_BYTES: Final = 4 * MIB
API_BODY_BYTES: Final = 64 * KIB
NAME_CHARS: Final = 200

# --- Catalogue ---
CATALOGUE_BYTES: Final = 512 * MIB  # a thousand feature films or more
PATH_CHARS: Final = 1024  # percent-encoded, it must still fit in a request line
PIECE_BYTES: Final = 4 * MIB  # a reader holds one piece in memory
PIECES_PER_TITLE: Final = 100_000  # so that a manifest fits in a frame
PARTS: Final = 255  # one byte in a lease
SLOTS_PER_BOX: Final = 10_000

# --- HTTP ---
# A browser opens six connections; a large NAT may hide hundreds of browsers.
CONNECTIONS_PER_ADDRESS: Final = 2048
SPARE_DESCRIPTORS: Final = 64  # a server refuses connections before it runs out of descriptors
REQUEST_HEAD_S: Final = 15.0  # to send a request's headers, or the next request
RANGES_PER_REQUEST: Final = 32  # past this, the Range header is ignored, as RFC 9110 allows
CONNECTIONS_PER_STREAM: Final = 64

# --- Viewers; the tracker's flags can change the first two ---
VIEWINGS_PER_ADDRESS: Final = 256
REQUESTS_PER_ADDRESS_S: Final = 2000.0
REQUEST_BURST_S: Final = 5.0
MESSAGES_PER_LINK_S: Final = 10_000.0  # even a refusal costs time, so a faster stranger is read more slowly
REMEMBERED_VIEWERS: Final = 100_000  # addresses and ended viewings, the oldest forgotten first

# --- Leases ---
LEASE_S: Final = 8.0  # to reach the box after admission; later, the box asks the tracker first
IDLE_S: Final = 5.0  # a slot that sends nothing for this long is given back
UNUSED_S: Final = 20.0  # a stranger who asks for a slot and reads nothing loses it; above LEASE_S + IDLE_S
RESUME_S: Final = 12 * 3600.0  # how long a paused player may come back on an old lease
SLOT_WAIT_S: Final = 2.0  # a viewer may reach a box before the instruction that makes room for it
PROBE_S: Final = 10.0  # a player that starts from the top again within this time is still the same viewing
LEND_S: Final = 30.0  # of video that a start or a seek may fetch ahead, on idle uplink
MOVABLE_FILE_S: Final = 30.0  # a package with a longer file cannot wait for a segment's end to move
LEAST_CHUNK_BYTES: Final = 16 * KIB  # that a box sends at a time, unless a piece is smaller

# --- Liveness ---
BEAT_S: Final = 1.0
BEATS_PER_S: Final = 1000.0  # in the whole fleet: boxes of a larger fleet beat less often
MISSED_BEATS: Final = 3.5
ANSWER_S: Final = 2.0  # a tracker that takes longer to answer counts as down
CONNECT_S: Final = 5.0
# A box waits its turn when a whole fleet dials at once. Else the tracker would meet only dead calls.
JOIN_S: Final = 60.0
SILENCE_S: Final = 6.0  # without a byte from a box, beyond what its pace explains
SLOWEST_PACE: Final = 0.25  # of the rate that it owes; a viewer leaves a box that only trickles
BOXES_TRIED: Final = 3  # in a row without a good piece; then a viewer goes to the origin
BACKOFF_FIRST_S: Final = 0.1
BACKOFF_MOST_S: Final = 3.0
REJOIN_S: Final = 6.0  # a restarted tracker orders no fill while it waits this long for its boxes
DRAIN_S: Final = 20.0  # a stopping box waits this long for pinned streams; below Kubernetes' usual 30 s
CATALOGUE_POLL_S: Final = 1.0
SNAPSHOT_S: Final = 5.0

# --- Fills ---
FILLS_PER_BOX: Final = 4  # requests to the origin at once; as many again for pieces that a reader waits for
FILL_RUN_BYTES: Final = 4 * MIB  # in one request, so that a seek never waits behind a whole film
ORIGIN_SILENCE_S: Final = 20.0
FILL_BACKOFF_MOST_S: Final = 10.0
FILL_MISMATCHES: Final = 3  # then the origin is taken to hold another version, and the copy is dropped
PIECE_WAIT_S: Final = 30.0  # for a piece that the origin does not deliver
DISK_RETRY_S: Final = 60.0  # a box that ran out of disk offers its whole quota again after this long
