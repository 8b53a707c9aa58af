"""The few calls that we need of etcd's v3 API, over its JSON gateway."""

import asyncio
import json
from base64 import b64decode, b64encode
from collections.abc import Mapping
from typing import Any, Final, NamedTuple, TypeVar

import aiohttp
import msgspec

from boxfleet_wire import limits
from boxfleet_wire.http.network import NETWORK_ERRORS, explain
from tracker.plane.settings import EtcdSettings

_OUT_OF_RANGE: Final = 11  # gRPC's code for a revision that has been compacted already
# What etcd says when a token has expired, or its users have changed.
_STALE_TOKEN: Final = ("invalid auth token", "revision in header is old", "revision of auth store is old")
_ADVICE: Final = {
    "authentication failed": "check --etcd-user and BOXFLEET_ETCD_PASSWORD",
    "user name is empty": "give --etcd-user and BOXFLEET_ETCD_PASSWORD",
    "authentication is not enabled": "leave out --etcd-user",
    "permission denied": "the user must be able to read and write keys under --etcd-prefix",
    "CommonName": "with authentication on, --etcd-cert must have no common name",
}

R = TypeVar("R", bound=msgspec.Struct)


class EtcdError(ConnectionError):
    def __init__(self, cause: str, code: int = 0) -> None:
        super().__init__(cause)
        self.code = code


class EtcdRefusal(EtcdError):
    """A setting is wrong, so asking again will not help."""


class Stored(NamedTuple):
    value: bytes = b""
    revision: int = 0  # of its last change; 0 if there is no such key
    lease: int = 0

    def read(self, kind: type[R]) -> R:
        """What is missing or damaged counts as blank."""
        try:
            return msgspec.json.decode(self.value, type=kind)
        except (msgspec.DecodeError, UnicodeError):
            return kind()


def _text(data: bytes) -> str:
    return b64encode(data).decode()


class Etcd:
    """Keys lie under the prefix. Each call tries the members in turn, and raises EtcdError if all fail."""

    def __init__(self, settings: EtcdSettings, session: aiohttp.ClientSession) -> None:
        self._settings, self._session = settings, session
        self._urls = settings.urls.split(",")  # the last one that answered first
        self._patience_s = settings.ttl_s / min(1 + len(self._urls), 4)  # the next member is still in time
        self._token = ""

    def _key(self, name: str) -> str:
        return _text(f"{self._settings.prefix}/{name}".encode())

    async def grant(self, ttl_s: int) -> tuple[int, int]:
        """A new lease, and its time to live, which etcd may have raised."""
        answer = await self._call("lease/grant", {"TTL": ttl_s})
        return int(answer["ID"]), int(answer["TTL"])

    async def renew(self, lease: int) -> bool:
        """False if the lease has run out."""
        return int((await self._call("lease/keepalive", {"ID": str(lease)})).get("TTL", 0)) > 0

    async def revoke(self, lease: int) -> None:
        await self._call("lease/revoke", {"ID": str(lease)})

    async def get(self, name: str, is_large: bool = False) -> Stored:
        answer = await self._call("kv/range", {"key": self._key(name)}, is_large)
        for found in answer.get("kvs", ()):
            return Stored(
                b64decode(found.get("value", "")), int(found["mod_revision"]), int(found.get("lease", 0))
            )
        return Stored()

    async def put_if(
        self,
        revisions: Mapping[str, int],
        values: Mapping[str, tuple[bytes, int]],
        delete: tuple[str, ...] = (),
    ) -> int:
        """Write values, each with its lease or 0, and delete a range, if those keys are at these revisions.

        Gives the new revision, or 0 if a key has changed.
        """
        compare = [
            {"key": self._key(name), "target": "MOD", "result": "EQUAL", "mod_revision": str(revision)}
            for name, revision in revisions.items()
        ]
        success = [
            {"request_put": {"key": self._key(name), "value": _text(value), "lease": str(lease)}}
            for name, (value, lease) in values.items()
        ]
        if delete:
            first, stop = map(self._key, delete)
            success.append({"request_delete_range": {"key": first, "range_end": stop}})
        answer = await self._call("kv/txn", {"compare": compare, "success": success}, True)
        return int(answer["header"]["revision"]) if answer.get("succeeded") else 0

    async def compact(self, revision: int) -> None:
        try:
            await self._call("kv/compaction", {"revision": str(revision)}, True)
        except EtcdError as error:
            if error.code != _OUT_OF_RANGE:
                raise

    async def _call(self, method: str, body: dict[str, Any], is_slow: bool = False) -> dict[str, Any]:
        errors, patience_s = [], self._settings.ttl_s if is_slow else self._patience_s
        for url in list(self._urls):
            try:
                return await self._call_member(url, method, body, patience_s)
            except NETWORK_ERRORS as error:
                errors.append(_described(url, error))
                self._urls = [*(other for other in self._urls if other != url), url]
        raise min(errors, key=lambda error: (not isinstance(error, EtcdRefusal), not error.code))

    async def _call_member(
        self, url: str, method: str, body: dict[str, Any], patience_s: float
    ) -> dict[str, Any]:
        settings = self._settings
        if self._token or settings.user is None:
            try:
                return await self._post(url, method, body, patience_s)
            except EtcdError as error:
                if settings.user is None or not any(words in str(error) for words in _STALE_TOKEN):
                    raise
        self._token, login = "", {"name": settings.user, "password": settings.password}
        # Checking a password is slow on purpose.
        self._token = (await self._post(url, "auth/authenticate", login, limits.ANSWER_S))["token"]
        return await self._post(url, method, body, patience_s)

    async def _post(self, url: str, method: str, body: dict[str, Any], patience_s: float) -> dict[str, Any]:
        headers = {"Authorization": self._token} if self._token else {}
        async with (
            asyncio.timeout(patience_s),
            self._session.post(
                f"{url}/v3/{method}",
                json=body,
                headers=headers,
                ssl=self._settings.tls or True,
                allow_redirects=False,
            ) as response,
        ):
            data = await response.read()
        try:
            answer = json.loads(data)
            answer = answer.get("result", answer)  # a renewal is a stream, of one answer
            failure = answer["error"] if isinstance(answer.get("error"), dict) else answer
            if "header" in answer:
                return dict(answer)
            cause, code = str(failure["message"]), int(failure.get("code") or failure.get("grpc_code") or 0)
        except (ValueError, AttributeError, KeyError, TypeError):
            cause, code = data[:200].decode(errors="replace").strip(), 0
            if "CommonName" not in cause:
                kind = EtcdRefusal if response.status < 500 else EtcdError
                raise kind(f"it does not answer as etcd 3.4 or later does (HTTP {response.status})") from None
        cause = cause.removeprefix("etcdserver: ")
        for words, advice in _ADVICE.items():
            if words in cause:
                raise EtcdRefusal(f"{cause}; {advice}")
        raise EtcdError(cause, code)


def _described(url: str, error: BaseException) -> EtcdError:
    where, cause = f"etcd at {url}", explain(error)
    if isinstance(error, EtcdError):
        return type(error)(f"{where}: {cause}", error.code)
    if isinstance(error, aiohttp.ClientSSLError):
        return EtcdRefusal(f"{where}: {cause.replace('--tls-ca', '--etcd-ca')}")
    if isinstance(error, aiohttp.ClientConnectorError) and isinstance(error.os_error, ConnectionResetError):
        return EtcdError(f"{where} hung up in the TLS handshake; it may want http://, or --etcd-cert")
    if isinstance(error, aiohttp.ClientConnectorError | TimeoutError):
        return EtcdError(f"{where}: {cause}")
    wants = "a client certificate (--etcd-cert)" if url.startswith("https:") else "https://"
    return EtcdError(f"{where} hung up ({cause}); it may want {wants}")
