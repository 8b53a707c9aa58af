"""What became of a request. Plain integers, because they cross the wire and the simulator's inner loop."""

from typing import Final

LOCAL: Final = 0  # read from the viewer's own box
SERVED: Final = 1  # by a holder
PULLED: Final = 2  # through a box that fetches the title for this request
NO_COPY: Final = 3  # this one and all above it are rejections: the origin serves the viewer
HOLDERS_FULL: Final = 4
DECLINED: Final = 5  # the admission policy said no although a holder had a free slot
POLICY_ERROR: Final = 6
TRACKER_DOWN: Final = 7
NEEDS_GATEWAY: Final = 8  # a stock player asked for a title that is stored in parts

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
)
