import os

import pytest

from boxfleet_wire import limits
from tests.origin.servers import KEY_ID, SECRET, OddServer, s3_server

QUIRKS = {
    "none": set(),
    "no ranges": {"Range"},
    "no HEAD": {"HEAD"},
    "a date alone": {"ETag"},
    "weak": {"Last-Modified"},
    "no length": {"Content-Length"},
    "no validator": {"ETag", "Last-Modified"},
    "nothing at all": {"HEAD", "Range", "Content-Length", "ETag", "Last-Modified"},
    "compressed": set(),
}


@pytest.fixture(autouse=True)
def no_ffprobe(monkeypatch):
    monkeypatch.setattr("origin_server.duration._by_ffprobe", lambda location: 0.0)


@pytest.fixture(autouse=True)
def aws_credentials(monkeypatch):
    """Never the developer's own, and never a real endpoint."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    given = {"ACCESS_KEY_ID": KEY_ID, "SECRET_ACCESS_KEY": SECRET, "EC2_METADATA_DISABLED": "true"}
    given |= {
        "CONFIG_FILE": os.devnull,
        "SHARED_CREDENTIALS_FILE": os.devnull,
        "ENDPOINT_URL": "http://127.0.0.1:1",
    }
    for name, value in given.items():
        monkeypatch.setenv(f"AWS_{name}", value)


@pytest.fixture(scope="session")
def bucket(tmp_path_factory):
    with s3_server(tmp_path_factory.mktemp("s3")) as server:
        yield server


@pytest.fixture
async def odd():
    server = OddServer()
    await server.listener.start("127.0.0.1", 0)
    yield server
    await server.listener.stop()


@pytest.fixture(params=QUIRKS)
def quirky(request, odd):
    odd.lacks, odd.weak, odd.compress = (
        QUIRKS[request.param],
        request.param == "weak",
        request.param == "compressed",
    )
    return odd


@pytest.fixture
def quick(monkeypatch):
    monkeypatch.setattr(limits, "CATALOGUE_POLL_S", 0.03)
    monkeypatch.setattr(limits, "BACKOFF_FIRST_S", 0.002)
