"""The inside of a launcher's child. Its orders come on standard input, so no secret is in its arguments."""

import asyncio
import importlib
import os
import pickle
import sys
import threading
import time
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from typing import Any

from boxfleet.live.jobs import LAGS
from boxfleet.serving.process import run_loop, serve
from boxfleet_wire.errors import BoxfleetError
from boxfleet_wire.util.logs import start_logging
from client.load.tally import Delays

_TICK_S = 0.1


class Parent:
    def __init__(self) -> None:
        # What a user's policy prints goes to standard error, and stays out of the pipe.
        self._pipe = os.fdopen(os.dup(1), "wb")
        os.dup2(2, 1)
        sys.stdout = sys.stderr
        self._orders: asyncio.Queue[Any] = asyncio.Queue()
        threading.Thread(target=self._listen, args=(asyncio.get_running_loop(),), daemon=True).start()
        self._lags = Delays()
        self._timing = asyncio.create_task(self._time_the_loop())

    async def _time_the_loop(self) -> None:
        """A tick that is missed counts too, so a long hold-up weighs as much as it lasts."""
        due = time.monotonic()
        while True:
            await asyncio.sleep(due - time.monotonic())
            while due <= (now := time.monotonic()):
                self._lags.record(now - due)
                due += _TICK_S

    def _listen(self, loop: asyncio.AbstractEventLoop) -> None:
        with suppress(EOFError, pickle.UnpicklingError, RuntimeError), open(0, "rb", closefd=False) as pipe:
            while True:
                loop.call_soon_threadsafe(self._orders.put_nowait, pickle.load(pipe))
        os._exit(1)

    async def hear(self) -> Any:
        """The next order. Questions about the event loop's lag are answered on the way."""
        while (order := await self._orders.get()) == LAGS:
            self.say(self._lags)
            self.forget_lags()
        return order

    def forget_lags(self) -> None:
        self._lags = Delays()

    def say(self, message: object) -> None:
        with suppress(BrokenPipeError):
            pickle.dump(message, self._pipe)
            self._pipe.flush()

    async def serve(
        self,
        work: Coroutine[Any, Any, None],
        ready: Callable[[], Awaitable[object]],
        status: Callable[[], object],
        before_stop: Callable[[], Awaitable[object]] | None = None,
    ) -> None:
        """Run a role. Say its status when it is ready, and again whenever the launcher asks."""

        async def answer() -> None:
            await ready()
            while True:
                self.say(status())
                await self.hear()

        answering = asyncio.create_task(answer())
        try:
            await serve(work, before_stop)
        finally:
            answering.cancel()


def main() -> None:
    start_logging(sys.argv[3])
    # A role with a dot in its name is any module that has `work`.
    role = importlib.import_module(sys.argv[1] if "." in sys.argv[1] else f"boxfleet.live.{sys.argv[1]}_role")

    async def work() -> None:
        parent = Parent()
        try:
            await role.work(await parent.hear(), parent)
        except BoxfleetError as error:
            # It goes as the nearest of the shared error classes, which the launcher can unpickle.
            shared = next(kind for kind in type(error).__mro__ if kind.__module__ == BoxfleetError.__module__)
            parent.say(shared(str(error)))
        except OSError as error:
            parent.say(BoxfleetError(f"the {sys.argv[1]} process failed: {error}"))

    run_loop(work())
    os._exit(0)
