"""Secrets, leases, signed URLs and paths."""

import json
import logging
import socket
import time

import psutil
import pytest
from yarl import URL

from box_agent import agent
from boxfleet.cli import invoke
from boxfleet_wire import limits
from boxfleet_wire.errors import Denial, PeerError
from boxfleet_wire.http import listener
from boxfleet_wire.protocol import messages
from boxfleet_wire.protocol.lease import MOVABLE, SLOTLESS, Signer, player_url
from boxfleet_wire.protocol.link import BOX_ROUTE, VIEWER_ROUTE
from boxfleet_wire.viewing.signing import signature
from client.reading.viewer import Viewer
from tests.faults.support import FAST, SPEAKS, hear, play, redirect, status
from tests.support.fleet import ADMIN_TOKEN, JOIN_SECRET, until, write_noise

VIEWER_SECRET = "viewer-secret-for-tests"


@pytest.fixture
def film(fleet):
    return write_noise(fleet.media / "film.mp4", 50_000)


def lease_in(url, box):
    return box.uploads.signer.verify_token(url.split("/")[4].partition(".")[0])


@pytest.mark.parametrize("secret", [None, "not-the-join-secret", ADMIN_TOKEN])
async def test_a_box_needs_the_join_secret(fleet, film, secret):
    await fleet.start(boxes=0)
    with pytest.raises(PeerError, match="join secret is wrong or missing"):
        await fleet.add_box(join_secret=secret)
    assert not fleet.control.roster.by_index


async def test_the_join_secret_is_no_admin_token(fleet, film):
    await fleet.start(boxes=1)
    bearer = {"Authorization": f"Bearer {JOIN_SECRET}"}
    for headers in {}, bearer:
        async with fleet.session.post(
            f"{fleet.url}/api/v1/drain", json={"box": "box-0"}, headers=headers
        ) as answer:
            assert answer.status == 401
    async with fleet.session.get(fleet.url + VIEWER_ROUTE, headers=SPEAKS | bearer) as answer:
        assert answer.status == 401
    assert not fleet.control.fitness.drained


async def test_a_lease_is_good_for_one_title_at_one_box(fleet, film):
    write_noise(fleet.media / "other.mp4", 50_000)
    await fleet.start(boxes=2, slot_rate=FAST)
    for path in "film.mp4", "other.mp4":
        await fleet.preheat(path, 2)
    url = await redirect(fleet, "film.mp4")
    box, other_box = sorted(fleet.boxes, key=lambda box: lease_in(url, box) is None)
    lease, other_title = lease_in(url, box), fleet.control.titles.by_path["other.mp4"].whole.id

    signed = box.uploads.signer.sign(*lease)
    altered = signed.replace(lease.chunk, other_title)
    forged = other_box.uploads.signer.sign(*lease)
    from_join_secret = Signer(JOIN_SECRET.encode().ljust(32)).sign(*lease)
    for bad in altered, forged, from_join_secret, signed[:-1], b"":
        assert await status(fleet, player_url(box.listener.url, bad, 0, "film.mp4")) == 403
    assert await status(fleet, player_url(other_box.listener.url, signed, 0, "film.mp4")) == 403
    assert await status(fleet, f"{box.listener.url}/film.mp4") == 404
    async with fleet.session.get(player_url(box.listener.url, signed, 0, "other.mp4")) as response:
        assert await response.read() == film
    old = box.uploads.signer.sign(*lease._replace(stream=1, expires=lease.expires - 2 * limits.RESUME_S))
    assert await status(fleet, player_url(box.listener.url, old, 0, "film.mp4")) == 410


async def test_a_box_cannot_speak_for_another(fleet, film):
    await fleet.start(boxes=1, slot_rate=FAST)
    (honest,), (record,) = fleet.boxes, fleet.control.roster.by_index
    lease = lease_in(await redirect(fleet, "film.mp4", moves=1), honest)
    await until(lambda: not record.filling)
    rogue = await fleet.add_box(name=honest.name, cache_dir=fleet.folder / "rogue")
    running = messages.Running(lease.stream, lease.chunk, 0, MOVABLE)

    rogue._tell(messages.Ended(lease.stream, lease.serial))
    rogue._tell(messages.Lost(lease.chunk, 0))
    answer = await rogue._ask(messages.Resume(running, "film.mp4", False))
    assert not answer.lease and answer.location.startswith(fleet.origin_url)
    assert fleet.control.tickets.by_id[lease.stream].stream.box == record.index
    assert list(fleet.control.core.holders(0)) == [record.index]
    assert fleet.control.roster.by_name[honest.name] is record

    free_ride = messages.Running(1, lease.chunk, 0, MOVABLE | SLOTLESS)
    answer = await rogue._ask(messages.Resume(free_ride, "film.mp4", False))
    assert lease_in(answer.location, honest).flags == MOVABLE


async def test_a_box_cannot_claim_anothers_address(fleet, film):
    await fleet.start(boxes=1)
    join = messages.Join(bytes(32), "rogue", fleet.boxes[0].listener.url, 1, 1, None, 0.0, 0, [])
    headers = SPEAKS | {"Authorization": f"Bearer {JOIN_SECRET}"}
    async with fleet.session.ws_connect(fleet.url + BOX_ROUTE, headers=headers) as link:
        await link.send_bytes(messages.encode([join]))
        assert "something else answers" in (await hear(link, messages.Refused, messages.read_to_box)).reason
    assert len(fleet.control.roster.by_index) == 1


@pytest.mark.parametrize("skew_s", [-1e9, 1e9])
async def test_leases_work_whatever_the_boxs_clock_says(fleet, film, monkeypatch, skew_s):
    monkeypatch.setattr(agent, "_EPOCH", agent._EPOCH + skew_s)
    await fleet.start(boxes=1, slot_rate=FAST)
    before = agent.clock()
    lease = lease_in(await redirect(fleet, "film.mp4"), fleet.boxes[0])
    assert before - 60 < lease.expires <= agent.clock() + limits.LEASE_S + 0.01
    assert await play(fleet, "film.mp4") == (film, False)


async def test_viewers_can_be_made_to_show_a_signed_url(fleet, film):
    write_noise(fleet.media / "other.mp4", 1000)
    await fleet.start(boxes=1, slots=4, slot_rate=FAST, viewer_secret=VIEWER_SECRET)

    def proof(path="film.mp4", valid_s=600, secret=VIEWER_SECRET):
        expires = str(int(time.time() + valid_s))
        return {"expires": expires, "signature": signature(secret, path, expires)}

    async with Viewer(fleet.url) as viewer:
        extended = proof() | {"expires": "9999999999"}
        for bad in {}, proof("other.mp4"), proof(valid_s=-60), proof(secret="another-secret"), extended:
            assert await status(fleet, URL(f"{fleet.url}/watch/film.mp4").with_query(bad)) == 403
            with pytest.raises(Denial, match="signed URL"):
                await anext(viewer.stream("film.mp4", query=bad))
        assert not fleet.control.tickets.by_id
        assert b"".join([chunk async for chunk in viewer.stream("film.mp4", query=proof())]) == film
    assert await play(fleet, "film.mp4", **proof()) == (film, False)


@pytest.mark.parametrize(
    ("role", "peer", "hint"),
    [
        ("tracker", "--origin", "BOXFLEET_JOIN_SECRET"),
        ("box", "--tracker", "BOXFLEET_JOIN_SECRET"),
        ("gateway", "--tracker", "--public"),
        ("origin", None, "--public"),
    ],
)
@pytest.mark.parametrize("host", ["0.0.0.0", "::"])
def test_a_role_refuses_to_listen_beyond_loopback(role, peer, hint, host, monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("BOXFLEET_JOIN_SECRET", raising=False)
    monkeypatch.setattr(listener, "bind", lambda *_: pytest.fail("it tried to listen"))
    with socket.create_server(("127.0.0.1", 0)) as ours:
        flags = [peer, f"http://127.0.0.1:{ours.getsockname()[1]}"] if peer else []
        assert invoke([role, "--host", host, *flags]) == 2
    assert hint in capsys.readouterr().err


async def test_secrets_stay_out_of_logs_and_arguments(fleet, film, spawn_box, caplog, capfd, monkeypatch):
    caplog.set_level(logging.DEBUG)
    monkeypatch.setenv("BOXFLEET_LOG_LEVEL", "debug")
    await fleet.start(boxes=0, slot_rate=FAST, state_dir=fleet.folder / "state")
    process, _ = await spawn_box()
    with pytest.raises(PeerError):
        await fleet.add_box(join_secret="a-mistyped-secret")
    url = await redirect(fleet, "film.mp4")
    assert await status(fleet, url) == 200
    await fleet.stop(fleet.tracker)

    identity = fleet.folder / "real" / "boxfleet-box.json"
    assert identity.stat().st_mode & 0o077 == 0
    said = [
        capfd.readouterr(),
        [vars(record) for record in caplog.records],
        psutil.Process(process.pid).cmdline(),
    ]
    said = str([*said, fleet.control.settings, (fleet.folder / "state" / "snapshot.msgpack").read_bytes()])
    assert "box refused" in said and "joined" in said
    key = json.loads(identity.read_bytes())["key"]
    for secret in JOIN_SECRET, ADMIN_TOKEN, "a-mistyped-secret", key, url.split("/")[4]:
        assert secret not in said


async def test_no_path_leads_out_of_the_media_or_the_cache(fleet, film):
    private = write_noise(fleet.folder / "private.mp4", 100)
    (fleet.media / "link.mp4").symlink_to(fleet.folder / "private.mp4")
    await fleet.start(boxes=1, slot_rate=FAST)
    leased = (await redirect(fleet, "film.mp4")).rpartition("/")[0]
    paths = (
        "../private.mp4",
        "..%2fprivate.mp4",
        "%2e%2e/private.mp4",
        f"{fleet.folder}/private.mp4",
        "link.mp4",
    )
    for path in *paths, "../boxfleet-box.json", "film.mp4%00":
        for front in fleet.origin_url, f"{fleet.url}/watch", fleet.boxes[0].listener.url, leased:
            async with fleet.session.get(URL(f"{front}/{path}", encoded=True)) as response:
                body = await response.read()
            assert body != private and response.status == 404
