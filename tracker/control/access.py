"""Who may ask, and how much: the request rate, viewings per address, and signed URLs."""

from collections import OrderedDict

from boxfleet_wire import limits
from boxfleet_wire.catalogue.finding import Catalogue, Found
from boxfleet_wire.errors import Denial
from boxfleet_wire.util.bounded_table import remember
from boxfleet_wire.viewing.sessions import Credentials, Gate
from tracker.control.records import Allowance


class AccessControl:
    def __init__(self, rate: float, viewings: int, secret: str | None) -> None:
        self._rate, self.most_viewings = rate, viewings
        self.refusals = {"rate": 0, "viewings": 0, "signature": 0}
        self.gate = Gate(secret)
        self._burst = max(1.0, rate * limits.REQUEST_BURST_S)
        self._allowances: OrderedDict[str, Allowance] = OrderedDict()
        self.unix_offset = 0.0  # the wall clock minus the tracker's

    def unix(self, now: float) -> float:
        return now + self.unix_offset

    def allowance(self, address: str, now: float) -> Allowance:
        return self._allowances.get(address) or remember(
            self._allowances, address, Allowance(self._burst, now), limits.REMEMBERED_VIEWERS
        )

    def check_rate(self, allowance: Allowance, now: float) -> None:
        allowance.tokens = min(self._burst, allowance.tokens + (now - allowance.counted_at) * self._rate)
        allowance.counted_at = now
        if allowance.tokens < 1:
            self.refusals["rate"] += 1
            raise Denial(429, f"more than {self._rate:g} requests a second from one address")
        allowance.tokens -= 1

    def has_room(self, allowance: Allowance | None) -> bool:
        return allowance is None or allowance.viewings < self.most_viewings

    def check_viewings(self, allowance: Allowance | None) -> None:
        if not self.has_room(allowance):
            self.refusals["viewings"] += 1
            raise Denial(429, f"more than {self.most_viewings} viewings at once from one address")

    def check(self, path: str, credentials: Credentials, now: float) -> None:
        try:
            self.gate.check(path, credentials, self.unix(now))
        except Denial as denial:
            self.refusals["signature"] += denial.status == 403
            raise

    def admit(self, catalogue: Catalogue, path: str, credentials: Credentials, now: float) -> Found:
        try:
            return self.gate.admit(catalogue, path, credentials, self.unix(now))
        except Denial as denial:
            self.refusals["signature"] += denial.status == 403
            raise
