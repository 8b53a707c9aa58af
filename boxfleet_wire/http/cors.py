"""Which web pages may read our answers: any without credentials, and named ones with them.

Only the tracker and gateways know the named pages. They mark the redirects that they give such a page, and a
box or the origin trusts that mark on a URL which is a permission by itself. These could not go by the page's
name anyway: after a redirect to another server, a browser says that it is "null".
"""

import re
from collections.abc import Awaitable, Callable, Collection, Iterable
from typing import Final, TypeVar

from aiohttp import hdrs, web

from boxfleet_wire.errors import InputError

R = TypeVar("R", bound=web.BaseRequest)
Handle = Callable[[R], Awaitable[web.StreamResponse]]

CORS: Final = {
    "Access-Control-Allow-Origin": "*",
    "Access-Control-Expose-Headers": "Accept-Ranges, Content-Length, Content-Range, ETag",
    "Vary": "Origin",
}
_MARK: Final = "boxfleet-credentials"
_PAGE: Final = web.RequestKey("page", str)


def read_page_origins(given: Iterable[str]) -> list[str]:
    """As browsers spell them. Each text is an origin, or several with commas between."""
    origins = []
    for text in (each.strip() for listed in given for each in listed.split(",")):
        match = re.fullmatch(
            r"([a-z][a-z\d+.-]*://(?:[\w.-]+|\[[\da-f:.]+\]))(:\d{1,5})?/?|null", text.lower(), re.ASCII
        )
        if match is None:
            raise InputError(
                f"--cors-origin must be a page's scheme and host, like https://www.example.org, not {text!r}"
            )
        is_usual = (text.lower().partition(":")[0], match[2]) in (("http", ":80"), ("https", ":443"))
        origins.append(match[1] if is_usual else match[0].removesuffix("/"))
    return origins


def is_marked(request: web.BaseRequest) -> bool:
    return _MARK in request.query


def for_pages(handle: Handle[R], origins: Collection[str]) -> Handle[R]:
    if not origins:
        return handle
    return with_credentials(handle, lambda request: request.headers[hdrs.ORIGIN] in origins)


def with_credentials(handle: Handle[R], allows: Callable[[R], bool]) -> Handle[R]:
    """The same handler, whose answers a page may read with credentials if its request is allowed that."""

    async def handle_for_page(request: R) -> web.StreamResponse:
        page = request.headers.get(hdrs.ORIGIN)
        if page is None or not (page.isascii() and allows(request)):
            return await handle(request)
        request[_PAGE] = page
        response = await handle(request)
        if not response.prepared:
            share(request, response)
            if (location := response.headers.get(hdrs.LOCATION)) and _MARK not in location:
                response.headers[hdrs.LOCATION] += f"{'&' if '?' in location else '?'}{_MARK}=1"
        return response

    return handle_for_page


def share(request: web.BaseRequest, response: web.StreamResponse) -> None:
    """A handler that sends its headers itself calls this first."""
    if (page := request.get(_PAGE)) and hdrs.ACCESS_CONTROL_ALLOW_ORIGIN in response.headers:
        response.headers[hdrs.ACCESS_CONTROL_ALLOW_ORIGIN] = page
        response.headers[hdrs.ACCESS_CONTROL_ALLOW_CREDENTIALS] = "true"
