"""The thread that works on playlists, so that they hold up neither the event loop nor the spool."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Final, TypeVar, TypeVarTuple

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")

# More threads would be no faster, and each would take turns away from the event loop.
_THREAD: Final = ThreadPoolExecutor(1, "playlists")


async def in_parsing_thread(work: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
    return await asyncio.get_running_loop().run_in_executor(_THREAD, work, *arguments)
