import logging
import os
import signal

import pytest
import uvloop
from hypothesis import HealthCheck, settings

from tests.support.encoded import encode
from tests.support.tools import need

os.environ["AWS_EC2_METADATA_DISABLED"] = "true"  # botocore would look for credentials there
# With CI set, pytest spends hours on a full diff of two videos, and buries the test's name under it.
if os.environ.pop("CI", ""):
    os.environ["NO_TEST_MAY_SKIP"] = "true"
# A shell starts a background job with SIGINT ignored. The commands that tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


def pytest_asyncio_loop_factories(config, item):
    return {"uvloop": uvloop.new_event_loop}


@pytest.fixture(autouse=True)
def logging_as_it_was():
    """A command that is run in this process points the log at a stream that ends with it."""
    root = logging.getLogger()
    handlers, level = list(root.handlers), root.level
    yield
    root.handlers = handlers
    root.setLevel(level)


@pytest.fixture
async def fleet(tmp_path, caplog):
    """An in-process fleet. The test fails if any role logs an error, such as a handler's traceback."""
    from tests.support.fleet import Fleet

    running = Fleet(tmp_path)
    yield running
    await running.close()
    errors = [record for record in caplog.get_records("call") if record.levelno >= logging.ERROR]
    assert not errors, [(record.getMessage(), record.exc_info) for record in errors]


@pytest.fixture(scope="session")
def encoded(tmp_path_factory):
    return encode(tmp_path_factory.mktemp("encoded"))


@pytest.fixture(scope="session")
def hls_js():
    from benchmarks.stock_players import read_hls_js

    return read_hls_js(need("mediamtx"))
