"""Requests to the upstream: confined to it, patient with it, and counted."""

import asyncio
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Final

import aiohttp
from yarl import URL

from boxfleet_wire import limits
from boxfleet_wire.catalogue.files import CATALOGUE_FILE
from boxfleet_wire.http.downloads import retry_after_s
from boxfleet_wire.http.media import FileTrouble, Unavailable
from boxfleet_wire.http.network import NETWORK_ERRORS, explain, until_silent
from boxfleet_wire.util.backoff import Backoff
from boxfleet_wire.util.logs import Log
from origin_server.upstream.addresses import Address
from origin_server.upstream.answers import Interrupted, Missing, UpstreamAnswer

_REDIRECTS: Final = (301, 302, 303, 307, 308)
_PASSING: Final = (408, 429, 500, 502, 503, 504)
_MOST_REDIRECTS: Final = 5

log = Log("origin")


class UpstreamClient:
    """Every failure is an `Unavailable` whose message may be shown to anyone."""

    def __init__(
        self, session: aiohttp.ClientSession, address: Address, allowed_hosts: Sequence[str]
    ) -> None:
        self._session, self.address = session, address
        self._allowed = {host.lower() for host in allowed_hosts}
        self._open: set[UpstreamAnswer] = set()
        self._closed_bytes = self.requests = 0
        self._last_warning = ""
        self._busy_until = self._failed_at = 0.0
        self._cause: str | None = None
        self._is_checked = False  # until then, the one who checks reports any failure

    @property
    def received_bytes(self) -> int:
        """Of bodies, as they were sent: compressed, and whether or not they were used."""
        return self._closed_bytes + sum(answer.received_bytes for answer in self._open)

    @property
    def trouble(self) -> str | None:
        """Why the upstream as a whole has just failed, if it has."""
        is_recent = time.monotonic() < max(self._busy_until, self._failed_at + limits.UPSTREAM_DOWN_S)
        return self._cause if is_recent else None

    async def check(self) -> None:
        """Raises InputError if the upstream is surely wrong, and Unavailable if it does not answer."""
        top_status = 0
        with suppress(Unavailable):
            async with self.request("HEAD", "") as answer:
                top_status = answer.status
        try:
            async with self.request("GET", CATALOGUE_FILE, {"Range": "bytes=0-0"}) as answer:
                doubt = self.address.judge(answer, top_status)
        except Unavailable:
            if not top_status:
                raise
            return
        finally:
            self._is_checked = True
        if doubt is not None:
            log.warning("the upstream may be wrong", upstream=self.address.name, cause=doubt)

    def require_success(self, answer: UpstreamAnswer, path: str) -> None:
        if answer.status in (200, 206):
            return
        if (complaint := self.address.complaint(answer)) is None:
            raise Missing(f"the upstream has no such file (HTTP {answer.status})")
        self._warn("the upstream refuses a file", str(complaint), path=path)
        raise complaint

    def _warn(self, event: str, cause: str, **fields: str) -> None:
        if cause != self._last_warning:
            log.warning(event, cause=cause, **fields)
        self._last_warning = cause

    @asynccontextmanager
    async def request(
        self, method: str, target: str, headers: dict[str, str] | None = None
    ) -> AsyncIterator[UpstreamAnswer]:
        """The answer after any redirects and retries. `target` is a safe path, encoded, with any query."""
        answer = await self._patiently(method, target, headers or {})
        try:
            yield answer
        except (*NETWORK_ERRORS, EOFError) as error:
            is_silent = isinstance(error, TimeoutError)
            cause = "it stopped sending" if is_silent else "its answer was cut or garbled"
            raise Interrupted(f"the upstream failed: {cause}") from None
        finally:
            self._close(answer)

    def _close(self, answer: UpstreamAnswer) -> None:
        self._open.remove(answer)
        self._closed_bytes += answer.received_bytes
        answer.release()

    async def _patiently(self, method: str, target: str, headers: dict[str, str]) -> UpstreamAnswer:
        backoff, deadline, status = Backoff(), time.monotonic() + limits.UPSTREAM_PATIENCE_S, 0
        for attempt in range(limits.UPSTREAM_ATTEMPTS):
            resume_at = max(self._busy_until, time.monotonic() + backoff.next() if attempt else 0)
            if resume_at > deadline:
                break
            while (wait_s := max(resume_at, self._busy_until) - time.monotonic()) > 0:
                await asyncio.sleep(wait_s)
            try:
                answer = await self._follow(method, target, headers)
            except NETWORK_ERRORS as error:
                # The words of other errors may quote the request or the answer.
                is_plain, status = isinstance(error, OSError | TimeoutError), 0
                cause = explain(error) if is_plain else "no HTTP answer"
                self.fail(f"the upstream cannot be reached: {cause}")
                continue
            status = answer.status
            if status not in _PASSING or (status, method) == (500, "HEAD"):  # some servers fail every HEAD
                self._cause = self._cause if status >= 400 else None
                return answer
            self._close(answer)
            if status != 500:  # which may be this file's fault alone
                self._busy_until = max(self._busy_until, time.monotonic() + retry_after_s(answer.headers))
                self.fail(f"the upstream answers HTTP {status}")
        if status == 500:
            raise FileTrouble("the upstream answers HTTP 500")
        wait_s = self._busy_until - time.monotonic()
        raise Unavailable(503, self._cause or "the upstream does not answer", retry_s=wait_s)

    def fail(self, cause: str) -> None:
        """The upstream as a whole is in trouble, until it gives a good answer or for a short while."""
        if cause != self._cause and self._is_checked:
            log.warning("trouble upstream", cause=cause)
        self._cause, self._failed_at = cause, time.monotonic()

    async def _follow(self, method: str, target: str, headers: dict[str, str]) -> UpstreamAnswer:
        url, is_redirected = await self.address.url(method, target), False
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
            self._open.add(answer := UpstreamAnswer(response, is_redirected))
            if answer.status < 301:
                return answer
            try:
                await answer.read_error_page()
                is_corrected = await self.address.corrects(answer)
            except BaseException:
                self._close(answer)
                raise
            if not (is_corrected or (answer.status in _REDIRECTS and "Location" in answer.headers)):
                return answer
            self._close(answer)
            if is_corrected:
                url, is_redirected = await self.address.url(method, target), False
            else:
                url, is_redirected = self._redirected(url, answer.headers["Location"], target), True
        raise Unavailable(502, "the upstream redirects in a circle")

    def _redirected(self, url: URL, location: str, target: str) -> URL:
        try:
            url = url.join(URL(location, encoded=location.isascii() and " " not in location)).with_user(None)
            names = {url.host, f"{url.host}:{url.port}"}
        except ValueError:
            raise Unavailable(502, "the upstream redirects to something that is no URL") from None
        if not (self._is_inside(url) or (url.scheme in ("http", "https") and names & self._allowed)):
            if target:
                self._warn("the upstream redirects outside itself", f"to {url.with_query(None)}")
            raise Unavailable(
                502, f"the upstream redirects outside itself, to {url.host!r}; see --allow-host"
            )
        if target and url.path.endswith("/"):
            raise Missing("the upstream has a folder there")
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
