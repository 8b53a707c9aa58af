"""An etcd cluster on loopback, and a cable to it that can be cut."""

import asyncio
import shutil
import subprocess
import time
from contextlib import suppress

from benchmarks.ports import free_port
from benchmarks.roles import program
from boxfleet_wire.http.network import NETWORK_ERRORS


class EtcdCluster:
    def __init__(self, folder, session, members=1, flags=(), tls=None):
        """`tls` is a client's context, for `flags` that make the members serve HTTPS."""
        self._folder, self._session, self._flags, self._tls = folder, session, flags, tls
        self.ports = [free_port() for _ in range(members)]
        self.urls = [f"{'https' if tls else 'http'}://127.0.0.1:{port}" for port in self.ports]
        self._peers = [f"http://127.0.0.1:{free_port()}" for _ in range(members)]
        self._processes = {}

    async def start(self):
        """Start the members that are not running, and wait until each can read."""
        etcd = program("etcd", "etcd-server")
        cluster = ",".join(f"m{member}={peer}" for member, peer in enumerate(self._peers))
        for member, (url, peer) in enumerate(zip(self.urls, self._peers, strict=True)):
            flags = {
                "name": f"m{member}",
                "data-dir": self._folder / f"m{member}",
                "initial-cluster": cluster,
            }
            flags |= {"listen-client-urls": url, "advertise-client-urls": url}
            flags |= {"listen-peer-urls": peer, "initial-advertise-peer-urls": peer}
            command = [etcd, *(f"--{name}={value}" for name, value in flags.items()), *self._flags]
            if member not in self._processes:
                self._processes[member] = subprocess.Popen(command, stderr=subprocess.DEVNULL)
        deadline = time.monotonic() + 60
        for member, process in self._processes.items():
            while not await self._is_healthy(member):
                assert process.poll() is None and time.monotonic() < deadline, "etcd did not start"
                await asyncio.sleep(0.05)
        return self

    async def _is_healthy(self, member):
        with suppress(*NETWORK_ERRORS):
            async with (
                asyncio.timeout(2),
                self._session.get(f"{self.urls[member]}/health", ssl=self._tls or True) as response,
            ):
                return response.ok
        return False

    async def call(self, method, body=None, member=0):
        url = f"{self.urls[member]}/v3/{method}"
        async with self._session.post(url, json=body or {}, ssl=self._tls or True) as response:
            return await response.json(content_type=None)

    async def leader(self):
        while True:
            for member in self._processes:
                status = await self.call("maintenance/status", member=member)
                if status.get("leader") == status["header"]["member_id"]:
                    return member
            await asyncio.sleep(0.1)

    def kill(self, *members):
        """By default all of them."""
        for member in members or list(self._processes):
            process = self._processes.pop(member)
            process.kill()
            process.wait()

    def wipe(self):
        self.kill()
        shutil.rmtree(self._folder)


class Cable:
    """Leads to some ports on loopback. While it is cut, bytes vanish and nothing is closed."""

    def __init__(self):
        self.is_cut, self._servers, self._writers = False, [], set()

    async def lead_to(self, port):
        async def connect(reader, writer):
            with suppress(OSError):
                far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
                await asyncio.gather(self._carry(reader, far_writer), self._carry(far_reader, writer))
            writer.close()

        self._servers.append(server := await asyncio.start_server(connect, "127.0.0.1", 0))
        return f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"

    async def _carry(self, reader, writer):
        self._writers.add(writer)
        with suppress(OSError):
            while (data := await reader.read(65536)) and not writer.is_closing():
                if not self.is_cut:
                    writer.write(data)
        self._writers.remove(writer)
        writer.close()

    def close(self):
        for each in (*self._servers, *self._writers):
            each.close()
