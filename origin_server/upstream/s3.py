"""A bucket. botocore finds the credentials and the endpoint, and signs each URL; we do the fetching."""

import asyncio
import logging
import os
import re
from collections.abc import Sequence
from typing import Any, Final
from urllib.parse import quote, unquote

import botocore.session
from botocore import UNSIGNED
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError
from yarl import URL

from boxfleet_wire.errors import InputError
from origin_server.upstream.addresses import Address
from origin_server.upstream.answers import TurnedAway, UpstreamAnswer

_SIGNED_FOR_S: Final = 900  # as much as S3 lets clocks differ
_REGION: Final = r"[a-z0-9]+(?:-[a-z0-9]+)*"
# Errors that concern one object. Any other is about the credentials, the clock or the bucket.
_OF_ONE_OBJECT: Final = (
    "AccessDenied",
    "InvalidObjectState",
    "InvalidRange",
    "InvalidArgument",
    "KeyTooLongError",
)

logging.getLogger("botocore").setLevel(logging.ERROR)  # below that, it logs signatures and tokens


class BucketAddress(Address):
    def __init__(self, url: str, endpoint: str | None) -> None:
        match = re.fullmatch(r"s3://([\w.-]+)(?:/(.*?))?/*", url, re.IGNORECASE)
        if match is None:
            raise InputError("a bucket's URL must look like s3://bucket/prefix, with no credentials in it")
        self._bucket, self._prefix = match[1], f"{match[2]}/" if match[2] else ""
        self._endpoint = endpoint
        self.name = f"s3://{self._bucket}/{self._prefix}"
        self.headers: dict[str, str] = {}
        self._hides_missing = False  # without s3:ListBucket, a missing key is denied
        try:
            self._session = botocore.session.get_session()
            self._is_signed = self._session.get_credentials() is not None
            self._connect(os.environ.get("AWS_REGION") or None)  # botocore reads only AWS_DEFAULT_REGION
        except (BotoCoreError, ClientError, ValueError) as error:
            raise self.unusable(_cause(error)) from None

    def _connect(self, region: str | None) -> None:
        client = self._client_for(region, {})
        server, prefix = URL(client.meta.endpoint_url), quote(self._prefix)
        hosts = [server.raw_authority]
        if server.raw_authority.endswith(".amazonaws.com") and not self._endpoint:
            hosts += ["s3.amazonaws.com", f"s3-{client.meta.region_name}.amazonaws.com"]
            # Else botocore presigns for the global host, which does not know the newer regions.
            client = self._client_for(region, {"addressing_style": "virtual"})
        self._client = client
        self.bases: Sequence[str] = [
            str(self._sign("GET", "-").with_query(None)).removesuffix("-"),
            f"{str(server).rstrip('/')}/{self._bucket}/{prefix}",
            *(f"{server.scheme}://{host}/{self._bucket}/{prefix}" for host in hosts[1:]),
            *(f"{server.scheme}://{self._bucket}.{host}/{prefix}" for host in hosts),
        ]

    def _client_for(self, region: str | None, s3: dict[str, str]) -> Any:
        config = Config(signature_version="s3v4" if self._is_signed else UNSIGNED, s3=s3 or None)
        return self._session.create_client("s3", region, endpoint_url=self._endpoint, config=config)

    def _sign(self, method: str, target: str) -> URL:
        """The folder itself stands for the bucket, whose HEAD tells its region even to a stranger."""
        path, _, query = target.partition("?")
        operation, asked = "head_bucket", {"Bucket": self._bucket}
        if target:
            operation = "head_object" if method == "HEAD" else "get_object"
            asked["Key"] = self._prefix + (unquote(path) or "-")
            if version := self.query_that_counts(query).partition("=")[2]:
                asked["VersionId"] = unquote(version)
        return URL(self._client.generate_presigned_url(operation, asked, _SIGNED_FOR_S), encoded=True)

    async def url(self, method: str, target: str) -> URL:
        try:
            return await asyncio.to_thread(self._sign, method, target)  # it may renew the credentials
        except (BotoCoreError, ClientError, RuntimeError) as error:
            raise ConnectionError(_cause(error)) from None

    def query_that_counts(self, query: str) -> str:
        return next((each for each in query.split("&") if each.startswith("versionId=")), "")

    async def corrects(self, answer: UpstreamAnswer) -> bool:
        endpoint = re.search(rf"\bs3[.-]({_REGION})\.amazonaws\.com$", _field(answer, "Endpoint"))
        region = answer.headers.get("x-amz-bucket-region") or _field(answer, "Region")
        region = region or (endpoint[1] if endpoint else "")
        if not re.fullmatch(_REGION, region) or region == self._client.meta.region_name:
            return False
        await asyncio.to_thread(self._connect, region)
        return True

    def complaint(self, answer: UpstreamAnswer) -> TurnedAway | None:
        code = _code(answer)
        if code in ("NoSuchKey", "NoSuchVersion") or (code == "AccessDenied" and self._hides_missing):
            return None
        is_general = bool(code) and code not in _OF_ONE_OBJECT
        return TurnedAway(f"HTTP {answer.status} {code}".strip(), is_general)

    def judge(self, answer: UpstreamAnswer, top_status: int) -> str | None:
        code = _code(answer)
        if answer.status < 300 or code == "NoSuchKey":
            return None
        if code == "NoSuchBucket":
            raise self.unusable("the bucket does not exist")
        if not code:
            raise self.unusable(f"its endpoint does not answer as S3 does (HTTP {answer.status})")
        if not self._is_signed:
            raise self.unusable(f"no AWS credentials were found, and the bucket is not public ({code})")
        if code == "AccessDenied":
            self._hides_missing = True
            return "access is denied; that is harmless if the credentials lack only s3:ListBucket"
        raise self.unusable(f"it refuses the AWS credentials ({code})")


def _field(answer: UpstreamAnswer, name: str) -> str:
    match = re.search(rf"<{name}>([^<]*)</{name}>", answer.error_page)
    return match[1] if match else ""


def _code(answer: UpstreamAnswer) -> str:
    """Only this is ever shown: the rest of an error repeats the key's id and the signature."""
    code = _field(answer, "Code")
    # For a presigned URL, a wrong clock has no code of its own.
    if code == "AccessDenied" and re.search("expired|not (yet )?valid", _field(answer, "Message")):
        return "RequestTimeTooSkewed"
    return code if re.fullmatch(r"[\w.]{1,60}", code, re.ASCII) else ""


def _cause(error: Exception) -> str:
    """What a credential helper printed, or a line of a credentials file, may be a secret."""
    harmless = ("ProfileNotFound", "PartialCredentialsError", "ConfigParseError", "InvalidRegionError")
    if type(error).__name__ in harmless:
        return str(error)
    return f"the AWS credentials or endpoint cannot be used ({type(error).__name__})"
