"""Who may ask, and how much: the request rate, viewings per address, and signed URLs."""

from collections import OrderedDict
from collections.abc import Mapping
from typing import TypeVar

from boxfleet_wire import limits
from boxfleet_wire.signing import is_signed
from tracker.desk.records import Allowance
from tracker.desk.statistics import Statistics

K = TypeVar("K")
V = TypeVar("V")


class Denial(Exception):
    def __init__(self, status: int, reason: str) -> None:
        super().__init__(reason)
        self.status = status


def remember(memory: OrderedDict[K, V], key: K, value: V) -> V:
    """Add to a table that strangers can fill, forgetting its oldest entry when it is full."""
    memory[key] = value
    if len(memory) > limits.REMEMBERED_VIEWERS:
        memory.popitem(last=False)
    return value


class Door:
    def __init__(
        self,
        statistics: Statistics,
        *,
        rate: float = limits.REQUESTS_PER_ADDRESS_S,
        viewings: int = limits.VIEWINGS_PER_ADDRESS,
        secret: str | None = None,
    ) -> None:
        self._refusals, self._rate, self.most_viewings, self._secret = (
            statistics.refusals,
            rate,
            viewings,
            secret,
        )
        self._burst = max(1.0, rate * limits.REQUEST_BURST_S)
        self._allowances: OrderedDict[str, Allowance] = OrderedDict()
        self.unix_offset = 0.0  # the wall clock minus the desk's

    def allowance(self, address: str, now: float) -> Allowance:
        return self._allowances.get(address) or remember(
            self._allowances, address, Allowance(self._burst, now)
        )

    def check_rate(self, allowance: Allowance, now: float) -> None:
        allowance.tokens = min(self._burst, allowance.tokens + (now - allowance.counted_at) * self._rate)
        allowance.counted_at = now
        if allowance.tokens < 1:
            self._refusals["rate"] += 1
            raise Denial(429, f"more than {self._rate:g} requests a second from one address")
        allowance.tokens -= 1

    def check_viewings(self, allowance: Allowance) -> None:
        if allowance.viewings >= self.most_viewings:
            self._refusals["viewings"] += 1
            raise Denial(429, f"more than {self.most_viewings} viewings at once from one address")

    def check_signature(self, path: str, query: Mapping[str, str], now: float) -> None:
        if self._secret is not None and not is_signed(self._secret, path, query, now + self.unix_offset):
            self._refusals["signature"] += 1
            raise Denial(403, "this fleet needs a signed URL, and this one is unsigned, altered or expired")
