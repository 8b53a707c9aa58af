"""A bucket. botocore finds the credentials and the endpoint, and signs each URL; we do the fetching."""

import asyncio
import logging
import re
from collections.abc import Sequence
from typing import Any, Final
from urllib.parse import quote

import botocore.session
from aiohttp import ClientResponse
from botocore import UNSIGNED
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError
from yarl import URL

from boxfleet_wire.errors import InputError
from origin_server.upstream.addresses import Verdict

_SIGNED_FOR_S: Final = 900  # as much as S3 lets clocks differ

logging.getLogger("botocore").setLevel(logging.ERROR)  # below that, it logs signatures and tokens


class BucketAddress:
    def __init__(self, url: str, endpoint: str | None) -> None:
        match = re.fullmatch(r"s3://([\w.-]+)(?:/(.*?))?/*", url, re.IGNORECASE)
        if match is None:
            raise InputError("a bucket's URL must look like s3://bucket/prefix, with no credentials in it")
        self._bucket, self._prefix = match[1], f"{match[2]}/" if match[2] else ""
        self._endpoint = endpoint
        self.name = f"s3://{self._bucket}/{self._prefix}"
        self.headers: dict[str, str] = {}
        self.hides_missing = False
        try:
            self._session = botocore.session.get_session()
            self._is_signed = self._session.get_credentials() is not None
            self._connect(None)
        except (BotoCoreError, ClientError, ValueError) as error:
            raise InputError(f"cannot use {self.name}: {_cause(error)}") from None

    def _connect(self, region: str | None) -> None:
        config = Config(signature_version="s3v4" if self._is_signed else UNSIGNED)
        self._client: Any = self._session.create_client(
            "s3", region, endpoint_url=self._endpoint, config=config
        )
        server, prefix = URL(self._client.meta.endpoint_url), quote(self._prefix)
        self.bases: Sequence[str] = [
            str(self._sign("GET", "-").with_query(None)).removesuffix("-"),
            f"{str(server).rstrip('/')}/{self._bucket}/{prefix}",
            f"{server.scheme}://{self._bucket}.{server.raw_authority}/{prefix}",
        ]

    def _sign(self, method: str, path: str) -> URL:
        operation = "head_object" if method == "HEAD" else "get_object"
        target = {"Bucket": self._bucket, "Key": self._prefix + (path or "-")}
        return URL(self._client.generate_presigned_url(operation, target, _SIGNED_FOR_S), encoded=True)

    async def url(self, method: str, path: str) -> URL:
        try:
            return await asyncio.to_thread(self._sign, method, path)  # it may renew the credentials
        except (BotoCoreError, ClientError, RuntimeError) as error:
            raise ConnectionError(_cause(error)) from None

    async def corrects(self, response: ClientResponse) -> bool:
        region = response.headers.get("x-amz-bucket-region", "")
        if not re.fullmatch(r"[a-z0-9]+(-[a-z0-9]+)*", region) or region == self._client.meta.region_name:
            return False
        await asyncio.to_thread(self._connect, region)
        return True

    async def judge(self, response: ClientResponse, top_status: int) -> Verdict | None:
        # Only the code is taken: the rest of an error repeats the key's id and the signature.
        match = re.search(rb"<Code>(\w{1,60})</Code>", await response.content.read(4096))
        code = match[1].decode() if match else f"HTTP {response.status}"
        if response.ok or code == "NoSuchKey":
            return None
        if code == "NoSuchBucket":
            return Verdict("the bucket does not exist")
        if match is None:
            return Verdict(f"its endpoint does not answer as S3 does ({code})")
        if not self._is_signed:
            return Verdict(f"no AWS credentials were found, and the bucket is not public ({code})")
        if code == "AccessDenied":
            self.hides_missing = True
            return Verdict(
                "access is denied; that is harmless if the credentials lack only s3:ListBucket", False
            )
        return Verdict(f"it refuses the AWS credentials ({code})")


def _cause(error: Exception) -> str:
    """What a credential helper printed, or a line of a credentials file, may be a secret."""
    harmless = ("ProfileNotFound", "PartialCredentialsError", "ConfigParseError", "InvalidRegionError")
    if type(error).__name__ in harmless:
        return str(error)
    return f"the AWS credentials or endpoint cannot be used ({type(error).__name__})"
