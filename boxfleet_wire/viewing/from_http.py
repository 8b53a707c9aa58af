"""From a request at /watch to the request that the viewing rules go by."""

from aiohttp import web

from boxfleet_wire.http.media import query_of
from boxfleet_wire.http.proxies import Proxies
from boxfleet_wire.viewing.requests import PlayerRequest
from boxfleet_wire.viewing.sessions import WATCH


def read_request(http: web.BaseRequest, proxies: Proxies) -> PlayerRequest:
    request = PlayerRequest.of(http.path.removeprefix(WATCH), query_of(http), http.headers)
    request.method, request.address = http.method, proxies.address(http)
    request.viewer_class = proxies.viewer_class(http)
    return request
