"""Who may ask, and how much: the request rate, viewings per address, and signed URLs."""

from collections import OrderedDict

from boxfleet_wire import limits
from boxfleet_wire.catalogue.titles import Catalogue, Title
from boxfleet_wire.errors import Denial
from boxfleet_wire.util.bounded_table import remember
from boxfleet_wire.viewing.sessions import Credentials, Gate
from tracker.control.records import Allowance
from tracker.control.statistics import Statistics


class AccessControl:
    def __init__(
        self,
        statistics: Statistics,
        *,
        rate: float = limits.REQUESTS_PER_ADDRESS_S,
        viewings: int = limits.VIEWINGS_PER_ADDRESS,
        secret: str | None = None,
    ) -> None:
        self._refusals, self._rate, self.most_viewings = statistics.refusals, rate, viewings
        self.gate = Gate(secret)
        self._sessions_of_leases: OrderedDict[tuple[int, str], str] = OrderedDict()
        self._burst = max(1.0, rate * limits.REQUEST_BURST_S)
        self._allowances: OrderedDict[str, Allowance] = OrderedDict()
        self.unix_offset = 0.0  # the wall clock minus the tracker's

    def allowance(self, address: str, now: float) -> Allowance:
        return self._allowances.get(address) or remember(
            self._allowances, address, Allowance(self._burst, now), limits.REMEMBERED_VIEWERS
        )

    def check_rate(self, allowance: Allowance, now: float) -> None:
        allowance.tokens = min(self._burst, allowance.tokens + (now - allowance.counted_at) * self._rate)
        allowance.counted_at = now
        if allowance.tokens < 1:
            self._refusals["rate"] += 1
            raise Denial(429, f"more than {self._rate:g} requests a second from one address")
        allowance.tokens -= 1

    def has_room(self, allowance: Allowance | None) -> bool:
        return allowance is None or allowance.viewings < self.most_viewings

    def check_viewings(self, allowance: Allowance) -> None:
        if not self.has_room(allowance):
            self._refusals["viewings"] += 1
            raise Denial(429, f"more than {self.most_viewings} viewings at once from one address")

    def check(self, path: str, shown: Credentials, now: float) -> None:
        try:
            self.gate.check(path, shown, now + self.unix_offset)
        except Denial as denial:
            self._refusals["signature"] += denial.status == 403
            raise

    def admit(self, catalogue: Catalogue, path: str, shown: Credentials, now: float) -> tuple[Title, int]:
        try:
            return self.gate.admit(catalogue, path, shown, now + self.unix_offset)
        except Denial as denial:
            self._refusals["signature"] += denial.status == 403
            raise

    def open_session(self, playlist: str, now: float, viewer_class: str = "") -> str:
        return self.gate.open_session(playlist, now + self.unix_offset, viewer_class)

    def session_of_lease(self, stream: int, playlist: str, now: float) -> str:
        known, key = self._sessions_of_leases, (stream, playlist)
        return known.get(key) or remember(
            known, key, self.open_session(playlist, now), limits.REMEMBERED_VIEWERS
        )
