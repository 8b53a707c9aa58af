import pytest

from benchmarks.failover.etcd import EtcdCluster
from tests.support.tools import need


@pytest.fixture
async def start_etcd(fleet, tmp_path):
    need("etcd")
    clusters = []

    async def start(**options):
        flags = ["--election-timeout=250", "--heartbeat-interval=50", *options.pop("flags", ())]
        clusters.append(EtcdCluster(tmp_path / "etcd", fleet.session, flags=flags, **options))
        return await clusters[-1].start()

    yield start
    for cluster in clusters:
        cluster.kill()


@pytest.fixture
async def etcd(start_etcd):
    return await start_etcd()
