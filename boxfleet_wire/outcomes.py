"""What became of a request. Plain integers, because they cross the wire and the simulator's inner loop."""

from typing import Final

LOCAL: Final = 0  # read from the viewer's own box
SERVED: Final = 1  # by a holder
PULLED: Final = 2  # through a box that fetches the title for this request
NO_COPY: Final = 3  # this one and all above it are rejections: the origin serves the viewer
HOLDERS_FULL: Final = 4
DECLINED: Final = 5  # the admission policy rejected it, or named no box although a holder had room
POLICY_ERROR: Final = 6
TRACKER_DOWN: Final = 7
NEEDS_GATEWAY: Final = 8  # a stock player asked for a title that is stored in stripes
TIMED_OUT: Final = 9  # it waited for as long as the admission policy allowed
QUEUE_FULL: Final = 10
LEFT: Final = 11  # the viewer went away while it waited, so not even the origin serves it
WAITING: Final = 255  # not decided yet, so it has no name and is never counted

# Verdicts that a viewer cannot get round by asking again for the same chunk.
REFUSALS: Final = (DECLINED, TIMED_OUT, QUEUE_FULL, NEEDS_GATEWAY)

NAMES: Final = (
    "local",
    "served",
    "pulled",
    "no_copy",
    "holders_full",
    "declined",
    "policy_error",
    "tracker_down",
    "needs_gateway",
    "timed_out",
    "queue_full",
    "left",
)
