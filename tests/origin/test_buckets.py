"""S3's errors and regions, on a mock that answers as Amazon documents it."""

import pytest
from aiohttp import web

from origin_server.upstream.s3 import BucketAddress
from tests.origin.support import copies, front_upstream, noise, start_fleet, warnings_in, watch
from tests.players.support import get
from tests.support.fleet import until

FILMS = {f"film-{number}.bin": noise(50_000, number) for number in range(5)}


def error(status, code, more="", headers=None):
    text = f"<?xml version='1.0'?><Error><Code>{code}</Code>{more}</Error>"
    return web.Response(status=status, text=text, content_type="application/xml", headers=headers)


class MockBucket:
    """The bucket `videos`. `refuse` may give an error for a request."""

    def __init__(self, server):
        self.files, self.missing, self.refuse = dict(FILMS), (404, "NoSuchKey"), lambda request: None
        self.settings = {"url": "s3://videos", "endpoint": server.listener.url}
        server.files, server.before = self.files, self._before

    async def _before(self, request):
        if (refusal := self.refuse(request)) is not None:
            return refusal
        if request.path == "/videos":
            return web.Response()
        return None if request.path.removeprefix("/videos/") in self.files else error(*self.missing)


@pytest.fixture
def mock(odd):
    return MockBucket(odd)


async def fill(fleet, mock):
    await start_fleet(fleet, boxes=1, recheck_s=1e-6, **mock.settings)
    await assert_all_play(fleet)
    return copies(fleet)


async def assert_all_play(fleet):
    assert {path: (await watch(fleet, path)).body for path in FILMS} == FILMS


@pytest.mark.parametrize("may_list", [True, False])
@pytest.mark.parametrize(
    ("status", "code", "more", "said"),
    [
        (403, "InvalidAccessKeyId", "", "InvalidAccessKeyId"),
        (403, "SignatureDoesNotMatch", "", "SignatureDoesNotMatch"),
        (403, "RequestTimeTooSkewed", "", "RequestTimeTooSkewed"),
        (403, "AccessDenied", "<Message>Request has expired</Message>", "RequestTimeTooSkewed"),
        (403, "InvalidObjectState", "", "InvalidObjectState"),
        (400, "ExpiredToken", "", "ExpiredToken"),
        (404, "NoSuchBucket", "", "NoSuchBucket"),
        (403, "AccessDenied", "", "vanished|AccessDenied"),
    ],
)
async def test_a_refusal_costs_no_copy(fleet, mock, quick, caplog, may_list, status, code, more, said):
    mock.missing = mock.missing if may_list else (403, "AccessDenied")
    before = await fill(fleet, mock)
    caplog.clear()
    mock.refuse = lambda request: error(status, code, more)
    await assert_all_play(fleet)
    await assert_all_play(fleet)
    assert copies(fleet) == before and len(before[0]) == len(FILMS)
    assert any(word in warnings_in(caplog) for word in said.split("|"))


async def test_an_archived_object_is_not_called_missing(fleet, mock, quick):
    await start_fleet(fleet, **mock.settings)
    mock.refuse = lambda request: error(403, "InvalidObjectState") if request.method == "GET" else None
    answer = await watch(fleet, "film-0.bin")
    assert answer.status == 503 and b"InvalidObjectState" in answer.body


@pytest.mark.parametrize("missing", [(404, "NoSuchKey"), (403, "AccessDenied")])
async def test_one_deleted_object_is_gone(fleet, mock, quick, missing):
    mock.missing = missing
    await fill(fleet, mock)
    del mock.files["film-1.bin"]
    assert (await watch(fleet, "film-1.bin")).status == 404
    await until(lambda: len(copies(fleet)[0]) == len(FILMS) - 1)


@pytest.mark.parametrize(
    "hint",
    [
        lambda: error(301, "PermanentRedirect", headers={"x-amz-bucket-region": "eu-north-1"}),
        lambda: error(400, "AuthorizationQueryParametersError", "<Region>eu-north-1</Region>"),
        lambda: error(301, "PermanentRedirect", "<Endpoint>videos.s3.eu-north-1.amazonaws.com</Endpoint>"),
    ],
)
async def test_a_wrong_region_is_corrected(fleet, mock, hint):
    mock.refuse = lambda request: None if "/eu-north-1/" in request.query["X-Amz-Credential"] else hint()
    origin = await front_upstream(fleet, **mock.settings)
    assert (await get(fleet, f"{origin}/film-0.bin")).body == FILMS["film-0.bin"]


@pytest.mark.parametrize("variable", ["AWS_REGION", "AWS_DEFAULT_REGION"])
async def test_urls_are_signed_for_the_region_and_its_own_host(monkeypatch, variable):
    """Signing sends nothing."""
    monkeypatch.delenv("AWS_ENDPOINT_URL")
    monkeypatch.setenv("AWS_DEFAULT_REGION", "us-west-2")
    monkeypatch.setenv(variable, "ap-south-2")
    url = await BucketAddress("s3://videos/a", None).url("GET", "film.bin")
    assert (url.host, url.path) == ("videos.s3.ap-south-2.amazonaws.com", "/a/film.bin")
    assert "/ap-south-2/s3/" in url.query["X-Amz-Credential"]
