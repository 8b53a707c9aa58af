"""Noticing that our own event loop has stood still, so that a line is not blamed for it."""

import asyncio
from typing import Final, Self

_STEP_S: Final = 0.05
_TOLERATED_S: Final = 0.1


class Punctuality:
    """Watches the loop for as long as its `with` block lasts."""

    def __enter__(self) -> Self:
        self._loop, self._was_late = asyncio.get_running_loop(), False
        self._plan()
        return self

    def __exit__(self, *_: object) -> None:
        self._timer.cancel()
        self._note()

    @property
    def is_kept(self) -> bool:
        return not self._was_late

    def _plan(self) -> None:
        self._due = self._loop.time() + _STEP_S
        self._timer = self._loop.call_later(_STEP_S, self._step)

    def _note(self) -> None:
        self._was_late |= self._loop.time() - self._due > _TOLERATED_S

    def _step(self) -> None:
        self._note()
        self._plan()
