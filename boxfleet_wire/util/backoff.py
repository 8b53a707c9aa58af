"""Waits that grow between retries, with jitter so that a fleet does not retry in step."""

import random

from boxfleet_wire import limits


class Backoff:
    def __init__(self, most_s: float | None = None) -> None:
        self._most_s = most_s or limits.BACKOFF_MOST_S
        self.reset()

    def reset(self) -> None:
        self._ceiling_s = limits.BACKOFF_FIRST_S

    def next(self) -> float:
        wait_s = random.uniform(self._ceiling_s / 2, self._ceiling_s)
        self._ceiling_s = min(2 * self._ceiling_s, self._most_s)
        return wait_s
