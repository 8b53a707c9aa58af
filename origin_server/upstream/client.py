"""Requests to the upstream: confined to it, patient with it, and counted."""

import asyncio
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Final

import aiohttp
from aiohttp import ClientResponse
from yarl import URL

from boxfleet_wire import limits
from boxfleet_wire.backoff import Backoff
from boxfleet_wire.catalogue import CATALOGUE_FILE
from boxfleet_wire.downloads import retry_after_s
from boxfleet_wire.errors import InputError
from boxfleet_wire.logs import Log
from boxfleet_wire.media import Unavailable
from boxfleet_wire.network import NETWORK_ERRORS, explain, until_silent
from origin_server.upstream.addresses import Address

_REDIRECTS: Final = (301, 302, 303, 307, 308)
_PASSING: Final = (408, 429, 500, 502, 503, 504)
_MOST_REDIRECTS: Final = 5
_ATTEMPTS: Final = 4

log = Log("origin")


def _received(response: ClientResponse) -> int:
    return 0 if response.content is aiohttp.EMPTY_PAYLOAD else response.content.total_raw_bytes


class UpstreamClient:
    """Every failure is an `Unavailable` whose message may be shown to anyone."""

    def __init__(
        self, session: aiohttp.ClientSession, address: Address, allowed_hosts: Sequence[str]
    ) -> None:
        self._session, self.address = session, address
        self._allowed = {host.lower() for host in allowed_hosts}
        self._open: set[ClientResponse] = set()
        self._closed_bytes = self.requests = self._refused_with = 0
        self._busy_until = self._failed_at = 0.0
        self._cause: str | None = None
        self._is_checked = False  # until then, the one who checks reports any failure

    @property
    def received_bytes(self) -> int:
        """Of bodies, as they were sent: compressed, and whether or not they were used."""
        return self._closed_bytes + sum(map(_received, self._open))

    @property
    def trouble(self) -> str | None:
        """Why the upstream as a whole has just failed, if it has."""
        is_recent = time.monotonic() < max(self._busy_until, self._failed_at + limits.UPSTREAM_DOWN_S)
        return self._cause if is_recent else None

    async def check(self) -> None:
        """Raises InputError if the upstream is surely wrong, and Unavailable if it does not answer."""
        top_status = 0
        with suppress(Unavailable):
            async with self.request("HEAD", "") as response:
                top_status = response.status
        try:
            async with self.request("GET", CATALOGUE_FILE, {"Range": "bytes=0-0"}) as response:
                verdict = await self.address.judge(response, top_status)
        except Unavailable:
            if not top_status:
                raise
            return
        finally:
            self._is_checked = True
        if verdict is not None and verdict.is_certain:
            raise InputError(f"cannot use {self.address.name}: {verdict.cause}")
        if verdict is not None:
            log.warning("the upstream may be wrong", upstream=self.address.name, cause=verdict.cause)

    def require_success(self, response: ClientResponse) -> None:
        if response.status in (404, 410) or (response.status == 403 and self.address.hides_missing):
            raise Unavailable(404, f"the upstream has no such file (HTTP {response.status})")
        if response.status not in (200, 206):
            if self._refused_with != response.status:
                log.warning("the upstream refuses a file", status=response.status)
            self._refused_with = response.status
            raise Unavailable(502, f"the upstream answers HTTP {response.status}")

    @asynccontextmanager
    async def request(
        self, method: str, path: str, headers: dict[str, str] | None = None
    ) -> AsyncIterator[ClientResponse]:
        """The answer after any redirects and retries. The path must be a safe one."""
        response = await self._patiently(method, path, headers or {})
        try:
            yield response
        except (*NETWORK_ERRORS, EOFError) as error:
            cause = (
                "it stopped sending" if isinstance(error, TimeoutError) else "its answer was cut or garbled"
            )
            raise Unavailable(502, f"the upstream failed: {cause}") from None
        finally:
            self._close(response)

    def _close(self, response: ClientResponse) -> None:
        self._open.remove(response)
        self._closed_bytes += _received(response)
        response.release()

    async def _patiently(self, method: str, path: str, headers: dict[str, str]) -> ClientResponse:
        backoff, deadline = Backoff(), time.monotonic() + limits.UPSTREAM_PATIENCE_S
        for attempt in range(_ATTEMPTS):
            resume_at = max(self._busy_until, time.monotonic() + backoff.next() if attempt else 0)
            if resume_at > deadline:
                break
            while (wait_s := max(resume_at, self._busy_until) - time.monotonic()) > 0:
                await asyncio.sleep(wait_s)
            try:
                response = await self._follow(method, path, headers)
            except NETWORK_ERRORS as error:
                # The words of other errors may quote the request or the answer.
                is_plain = isinstance(error, OSError | TimeoutError)
                self._fail(
                    f"the upstream cannot be reached: {explain(error) if is_plain else 'no HTTP answer'}"
                )
                continue
            if response.status not in _PASSING:
                self._cause = None
                return response
            self._close(response)
            cause = f"the upstream answers HTTP {response.status}"
            if response.status == 500 and (attempt or method == "HEAD"):  # it may be this file's fault alone
                raise Unavailable(502, cause)
            if response.status != 500:
                wait_s = retry_after_s(response)
                self._busy_until = max(self._busy_until, time.monotonic() + wait_s)
                self._fail(cause)
        wait_s = self._busy_until - time.monotonic()
        raise Unavailable(503, self._cause or "the upstream does not answer", retry_s=wait_s)

    def _fail(self, cause: str) -> None:
        if cause != self._cause and self._is_checked:
            log.warning("trouble upstream", cause=cause)
        self._cause, self._failed_at = cause, time.monotonic()

    async def _follow(self, method: str, path: str, headers: dict[str, str]) -> ClientResponse:
        url = await self.address.url(method, path)
        timeout = until_silent(limits.UPSTREAM_SILENCE_S)
        for _ in range(_MOST_REDIRECTS + 1):
            self.requests += 1
            response = await self._session.request(
                method,
                url,
                headers=headers | (self.address.headers if self._is_inside(url) else {}),
                allow_redirects=False,
                auto_decompress=True,
                timeout=timeout,
            )
            self._open.add(response)
            if response.status >= 301 and await self.address.corrects(response):
                self._close(response)
                url = await self.address.url(method, path)
            elif response.status in _REDIRECTS and "Location" in response.headers:
                self._close(response)
                url = self._redirected(url, response.headers["Location"], path)
            else:
                return response
        raise Unavailable(502, "the upstream redirects in a circle")

    def _redirected(self, url: URL, location: str, path: str) -> URL:
        try:
            url = url.join(URL(location, encoded=location.isascii() and " " not in location)).with_user(None)
            names = {url.host, f"{url.host}:{url.port}"}
        except ValueError:
            raise Unavailable(502, "the upstream redirects to something that is no URL") from None
        if not (self._is_inside(url) or (url.scheme in ("http", "https") and names & self._allowed)):
            raise Unavailable(
                502, f"the upstream redirects outside itself, to {url.host!r}; see --allow-host"
            )
        if path and url.path.endswith("/"):
            raise Unavailable(404, "the upstream has a folder there")
        return url

    def _is_inside(self, url: URL) -> bool:
        base = URL(self.address.bases[0], encoded=True)
        server = (url.scheme, url.port)
        is_upgrade = (base.scheme, base.port, *server) == ("http", 80, "https", 443)
        steps = url.path.replace("\\", "/").split("/")
        return (
            url.host == base.host
            and (server == (base.scheme, base.port) or is_upgrade)
            and url.path.startswith(base.path)
            and not any(step.partition(";")[0] == ".." for step in steps)
        )
