"""How much storage a box offers its tracker."""

import time
from collections.abc import Callable

from box_agent.store import Store
from boxfleet_wire import limits
from boxfleet_wire.protocol import messages
from boxfleet_wire.util.logs import Log

log = Log("box")


class StorageOffer:
    """The tracker counts a chunk that grows by its estimate, so what such chunks have beyond is held back."""

    def __init__(self, store: Store, tell: Callable[[messages.Message], None]) -> None:
        self._store, self._tell = store, tell
        self._short_since: float | None = None  # when a write to the disk last failed
        self._told = self._amount()

    def _amount(self) -> tuple[int | None, int | None]:
        """In titles or in bytes: the quota, or after a disk error no more than is in use."""
        store, is_short = self._store, self._short_since is not None
        if store.storage_titles is not None:
            return (store.used_titles, None) if is_short else (store.storage_titles, store.storage_bytes)
        quota = store.storage_bytes or 0
        return None, max(0, (min(quota, store.used_bytes) if is_short else quota) - store.overrun_bytes)

    def for_join(self) -> tuple[int | None, int | None]:
        self._told = self._amount()
        return self._told

    def announce(self) -> None:
        if self._told != (amount := self._amount()):
            self._told = amount
            self._tell(messages.Resized(*amount))

    def disk_failed(self, cause: Exception) -> None:
        if self._short_since is None:
            log.warning("cannot write to the cache; offering less storage", cause=str(cause))
        self._short_since = time.monotonic()

    def recover(self) -> None:
        """Offer more again if the disk has had its rest, or if chunks that overran are gone."""
        if self._short_since is None or time.monotonic() - self._short_since > limits.DISK_RETRY_S:
            self._short_since = None
            self.announce()
