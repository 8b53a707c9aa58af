"""The launcher's deputy on a remote host. It starts children there, and passes messages to and from them.

It ends when the connection closes or falls silent. Its children and their files then go, as a launcher's do.
"""

import os
import shutil
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from signal import Signals
from typing import Any

from boxfleet.live.children import Child, Children, News
from boxfleet.live.hosts import frames
from boxfleet_wire.errors import BoxfleetError


def _take_orders(news: News, silence_s: float) -> None:
    """The main thread may be stuck writing to a connection that is cut off, so this one ends the process."""
    try:
        while (order := frames.read_order(0, silence_s)) is not None:
            news.put((None, order))
        news.put((None, None))
        time.sleep(silence_s)
    finally:
        os._exit(1)


def _answer(message: object) -> None:
    frames.write_all(1, frames.frame(message))


class _Deputy:
    def __init__(self, children: Children) -> None:
        self._children = children
        self._by_number: dict[int, Child] = {}

    def serve(self) -> None:
        """Until the order is None."""
        while (news := self._children.news.get()) != (None, None):
            child, message = news
            if child is None:
                self._obey(message)
            elif message is EOFError:
                del self._by_number[int(child.name)]
                _answer(frames.ChildEnded(int(child.name), child.reap()))
            else:
                _answer(frames.ChildSaid(int(child.name), message))

    def _obey(self, order: Any) -> None:
        match order:
            case frames.ClockQuestion():
                _answer(frames.ClockAnswer(order.sent, time.monotonic()))
            case frames.StartChild():
                self._by_number[order.child] = self._children.start(str(order.child), order.role)
            case frames.TellChild() if order.child in self._by_number:
                self._by_number[order.child].tell(order.message)
            case frames.SignalChild() if order.child in self._by_number:
                self._by_number[order.child].signal(Signals[order.signal])
            case frames.PutFile():
                Path(order.path).parent.mkdir(exist_ok=True)
                Path(order.path).write_bytes(order.data)


def main() -> None:
    address = [*os.environ.get("SSH_CONNECTION", "").split()[2:3], ""][0]
    try:
        with suppress(BrokenPipeError), Children("info") as children:
            frames.write_all(1, frames.READY)
            scratch = children.scratch
            _answer(frames.Greeting(address, str(scratch), shutil.disk_usage(scratch).free))
            threading.Thread(
                target=_take_orders, args=(children.news, float(sys.argv[2])), daemon=True
            ).start()
            _Deputy(children).serve()
    except (BoxfleetError, OSError) as error:
        sys.exit(str(error))
