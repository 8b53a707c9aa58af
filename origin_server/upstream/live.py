"""Passing a live stream through. Nothing of it is recorded, and each viewer's request goes upstream."""

from collections.abc import Callable
from contextlib import suppress
from typing import Final

from aiohttp import web

from boxfleet_wire.catalogue.playlists.formats import OPENING_BYTES, begins_as_playlist, suffix_of
from boxfleet_wire.http.cors import CORS
from boxfleet_wire.http.media import Document, content_type
from boxfleet_wire.http.network import NETWORK_ERRORS
from origin_server.library import BLOCK_BYTES
from origin_server.upstream.answers import UpstreamAnswer
from origin_server.upstream.client import UpstreamClient
from origin_server.upstream.parsing import in_parsing_thread
from origin_server.upstream.probes import read_document
from origin_server.upstream.records import Records
from origin_server.upstream.resolving import resolved

_NEVER_KEPT: Final = {"Cache-Control": "no-store"}


async def send_live(
    client: UpstreamClient,
    records: Records,
    request: web.BaseRequest,
    path: str,
    count: Callable[[int], None],
) -> web.StreamResponse:
    """A live playlist, or a file that it names. `count` hears of the bytes of media that are sent."""
    target, wanted = records.references.target(path), request.headers.get("Range", "bytes=0-")
    if query := request.rel_url.raw_query_string:
        target += f"&{query}" if "?" in target else f"?{query}"
    headers = {} if wanted == "bytes=0-" else {"Range": wanted}
    async with client.request("GET", target, headers) as answer:
        client.require_success(answer, path)
        opening = await answer.read(OPENING_BYTES)
        if answer.status != 200 or not begins_as_playlist(opening):
            return await _relay(request, path, answer, opening, count)
        data = await read_document(answer, opening)
    reference = records.references.get(path)
    data, _, _ = await in_parsing_thread(resolved, data, path, answer, client.address, reference)
    return await Document(path + suffix_of(data, path), data).send(request, _NEVER_KEPT)


async def _relay(
    request: web.BaseRequest, path: str, answer: UpstreamAnswer, block: bytes, count: Callable[[int], None]
) -> web.StreamResponse:
    headers = {"Content-Type": content_type(path), "X-Content-Type-Options": "nosniff", **CORS}
    response = web.StreamResponse(status=answer.status, headers=headers)
    if "Content-Range" in answer.headers:
        response.headers["Content-Range"] = answer.headers["Content-Range"]
    elif answer.facts.size is not None:
        response.content_length = answer.facts.size
    with suppress(*NETWORK_ERRORS):
        await response.prepare(request)
        while block and request.method == "GET":
            count(len(block))
            await response.write(block)
            block = await answer.read(BLOCK_BYTES)
        return response
    if request.transport is not None:
        request.transport.abort()  # an orderly end would pass for the whole file
    return response
