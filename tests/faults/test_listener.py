import asyncio
import logging

from aiohttp import web

from boxfleet_wire.http.listener import Listener


async def test_stopping_cancels_a_handler_whose_reader_has_stalled(caplog):
    writing, ended = asyncio.Event(), asyncio.Event()

    async def endless(request):
        response = web.StreamResponse()
        await response.prepare(request)
        try:
            while True:
                writing.set()
                await response.write(bytes(1 << 20))
        finally:
            ended.set()

    listener = Listener(endless)
    await listener.start("127.0.0.1", 0)
    _, writer = await asyncio.open_connection("127.0.0.1", listener.port)
    try:
        writer.write(b"GET / HTTP/1.1\r\nHost: box\r\n\r\n")
        await writing.wait()
        await asyncio.wait_for(listener.stop(), 20)
    finally:
        writer.transport.abort()
    assert ended.is_set() and not listener.connections
    assert [record for record in caplog.records if record.levelno >= logging.ERROR] == []
