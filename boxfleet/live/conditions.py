"""Records the state of a deployed fleet and what happens to it during a load, which may explain a result."""

from collections import Counter
from typing import Any

from boxfleet.live.survey import Summary

_EVENTS = {
    "boxes_lost": "Boxes lost during the load",
    "boxes_joined": "Boxes that joined during the load",
    "boxes_drained": "Boxes drained during the load",
    "tracker_restarts": "Runs in which the tracker restarted, failed over or stopped",
    "other_viewings": "Other viewings that shared the fleet",
}


class Conditions:
    def __init__(self, first: Summary) -> None:
        self.last = first
        self._copies: list[int] = []  # by run, as are the requests
        self._requests: list[int] = []
        self._events = Counter[str]()
        self._errors, self._error = 0, None

    def add_run(self, before: Summary, after: Summary | None, elapsed_s: float, viewings: int) -> None:
        self.last = before
        self._copies.append(before["copies"])
        self._requests.append(before["requests"])
        if (
            after is None
            or after["term"] != before["term"]
            or after["uptime_s"] < before["uptime_s"] + elapsed_s * 0.99
        ):
            self._events["tracker_restarts"] += 1
            errors = after["policy_errors"] if after else 0
            if after is not None:
                self._events["boxes_lost"] += max(after["boxes_lost"], before["boxes_up"] - after["boxes_up"])
        else:
            errors = after["policy_errors"] - before["policy_errors"]
            self._events.update({name: after[name] - before[name] for name in ("boxes_lost", "boxes_joined")})
            self._events["boxes_drained"] += max(0, after["boxes_draining"] - before["boxes_draining"])
            self._events["other_viewings"] += max(0, after["viewings"] - before["viewings"] - viewings)
        if after is not None and errors:
            self._errors, self._error = self._errors + errors, after["last_policy_error"]

    def facts(self) -> dict[str, Any]:
        """For a result's `live`."""
        return {
            "policy_errors": self._errors,
            "policy_error": self._error,
            "fleet": {
                "policy_files": self.last["policy_files"],
                "chunked": self.last["chunked"],
                "copies_at_start": self._copies,
                "requests_before": self._requests,
                **{name: self._events[name] for name in _EVENTS},
            },
        }

    def notes(self, *, emptied: bool) -> list[str]:
        notes = [f"{words}: {self._events[name]:,}." for name, words in _EVENTS.items() if self._events[name]]
        if not emptied and (self._copies[0] or self._requests[0]):
            notes.append(
                f"The caches were warm: the boxes held {self._copies[0]:,} copies, and the tracker had seen "
                f"{self._requests[0]:,} requests."
            )
        return notes
