"""RFC 9110 on every hop, and file names of every kind."""

import asyncio
import email.utils
import time
import unicodedata

import pytest

from client.reading.viewer import Viewer
from tests.players.support import get, requests, watch_url
from tests.support.fleet import write_noise

SIZE = 100_000
ODD_NAMES = [
    "with space .mp4",
    "100% real.mp4",
    "a%20b%2Fc.mp4",
    "what?.mp4",
    "no #1.mp4",
    "a+b&c=d;e,f.mp4",
    '[2024] {it\'s} "so" <b>.mp4',
    "back\\slash.mp4",
    "line\nbreak\r.mp4",
    "Ünïcödé/映画 🎬.MP4",
    "wait.../watch/v/~x..mp4",
    "http:/host.mp4",
    "-dash",
    "metrics",
    "api/v1/fleet",
    "shows/boxfleet.json.mp4",
    "é" * 120 + ".mp4",
]


@pytest.fixture(params=["origin", "box", "gateway"])
async def hop(request, fleet):
    """A film's bytes, and a way to ask one kind of server for it."""
    film = write_noise(fleet.media / "film.mp4", SIZE)
    await fleet.start(slot_rate=1e8)
    await fleet.preheat("film.mp4", 2)
    if request.param == "origin":
        url, servers = f"{fleet.origin_url}/film.mp4", [fleet.origin]
    elif request.param == "box":
        url, servers = watch_url(fleet.url, "film.mp4"), fleet.boxes
    else:
        url, servers = watch_url(await fleet.start_gateway(), "film.mp4"), [fleet.gateway]

    async def ask(method="GET", **headers):
        response = await get(fleet, url, method, {name.replace("_", "-"): headers[name] for name in headers})
        assert response.url.port in [server.listener.port for server in servers] or method not in (
            "GET",
            "HEAD",
        )
        for step in (*response.history, response):
            assert step.headers["Access-Control-Allow-Origin"] == "*"
        return response

    return film, ask


async def test_ranges_conditions_and_methods(fleet, hop):
    film, ask = hop
    etag = (await fleet.origin_catalogue()).find("film.mp4").file.etag

    head = await ask("HEAD", Range="bytes=0-9")
    assert (requests(fleet), fleet.control.tickets.by_id) == (0, {})
    whole = await ask()
    assert (head.body, whole.body) == (b"", film)
    for response in (head, whole):
        assert (response.status, response.content_length, response.content_type) == (200, SIZE, "video/mp4")
        assert (response.headers["ETag"], response.headers["Accept-Ranges"]) == (etag, "bytes")

    for spec, start, stop in [
        ("0-0", 0, 1),
        ("0-", 0, SIZE),
        ("16383-32768", 16383, 32769),
        ("99999-", SIZE - 1, SIZE),
        ("-500", SIZE - 500, SIZE),
        ("-999999", 0, SIZE),
        ("70000-" + "9" * 40, 70_000, SIZE),
        ("200000-, 5-9", 5, 10),
    ]:
        part = await ask(Range=f"bytes={spec}", If_Range=etag)
        assert (part.status, part.body) == (206, film[start:stop])
        assert part.headers["Content-Range"] == f"bytes {start}-{stop - 1}/{SIZE}"

    many = await ask(Range="bytes=50000-50009,0-4,-3")
    message = email.message_from_bytes(
        f"Content-Type: {many.headers['Content-Type']}\n\n".encode() + many.body
    )
    assert [(part["Content-Range"], part.get_payload(decode=True)) for part in message.get_payload()] == [
        (f"bytes 50000-50009/{SIZE}", film[50_000:50_010]),
        (f"bytes 0-4/{SIZE}", film[:5]),
        (f"bytes 99997-99999/{SIZE}", film[-3:]),
    ]
    for spec in ("100000-", "-0"):
        beyond = await ask(Range=f"bytes={spec}")
        assert (beyond.status, beyond.headers["Content-Range"]) == (416, f"bytes */{SIZE}")
    for ignored in ("bytes=9-5", "bytes=x", "items=0-5", "bytes="):
        response = await ask(Range=ignored)
        assert (response.status, response.body) == (200, film)
    for stale in ('"other"', f"W/{etag}", "Mon, 01 Jan 2024 00:00:00 GMT"):
        response = await ask(Range="bytes=5-9", If_Range=stale)
        assert (response.status, response.body) == (200, film)

    for condition, status in [
        ({"If_None_Match": f'"other", W/{etag}'}, 304),
        ({"If_None_Match": "*"}, 304),
        ({"If_None_Match": '"other"'}, 200),
        ({"If_Match": etag}, 200),
        ({"If_Match": f"W/{etag}"}, 412),
    ]:
        assert (await ask(**condition)).status == status

    preflight = await ask("OPTIONS", Origin="http://example.test", Access_Control_Request_Headers="if-range")
    assert (preflight.status, preflight.headers["Access-Control-Allow-Headers"]) == (204, "if-range")
    refused = await ask("DELETE")
    assert (refused.status, refused.headers["Allow"]) == (405, "GET, HEAD, OPTIONS")
    assert requests(fleet) <= 1


async def test_every_box_has_the_same_etag_and_answers_a_preflight(fleet):
    write_noise(fleet.media / "film.mp4", 1000)
    await fleet.start(slots=1, slot_rate=1e8)
    await fleet.preheat("film.mp4", 2)
    one, two = [await get(fleet, watch_url(fleet.url, "film.mp4", f"?viewer={name}")) for name in "ab"]
    assert one.url.port != two.url.port
    assert one.headers["ETag"] == two.headers["ETag"]
    assert (await get(fleet, one.url, "OPTIONS")).status == 204


@pytest.mark.parametrize("boxes", [0, 1])
async def test_any_file_name_works(fleet, boxes):
    files = {name: write_noise(fleet.media / name, 300) for name in ODD_NAMES}
    files |= {f"odd #show/{name}": write_noise(fleet.media / "odd #show" / name, 200) for name in ODD_NAMES}
    (fleet.media / "odd #show/index.m3u8").write_text("#EXTM3U\n#EXT-X-ENDLIST\n")
    (fleet.media / "odd #show/empty.vtt").touch()
    files["odd #show/empty.vtt"] = b""
    decomposed = unicodedata.normalize("NFD", "Amélie.mp4")
    files["Amélie.mp4"] = write_noise(fleet.media / decomposed, 300)
    await fleet.start(boxes=boxes, slots=100, storage=100, slot_rate=1e8)
    gateway = await fleet.start_gateway()
    async with Viewer(fleet.url) as viewer:
        for name, data in files.items():
            direct = await get(fleet, watch_url(fleet.url, name))
            assert (direct.status, direct.body) == (200, data), name
            assert (direct.url.port == fleet.origin.listener.port) == (boxes == 0 or name.endswith(".vtt"))
            assert (await get(fleet, watch_url(gateway, name))).body == data, name
            assert b"".join([chunk async for chunk in viewer.stream(name)]) == data, name


async def test_only_what_the_catalogue_lists_is_served(fleet):
    write_noise(fleet.media / ".hidden.mp4", 10)
    write_noise(fleet.folder / "outside.mp4", 10)
    (fleet.media / "link.mp4").symlink_to(fleet.folder / "outside.mp4")
    (fleet.media / "show").mkdir()
    (fleet.media / "show/index.m3u8").write_text("#EXTM3U\n#EXT-X-ENDLIST\n")
    await fleet.start()
    gateway = await fleet.start_gateway()
    leased = (await get(fleet, watch_url(fleet.url, "show/index.m3u8"))).url.parent
    for base in (f"{fleet.url}/watch", f"{gateway}/watch", fleet.origin_url, leased):
        for path in (
            ".hidden.mp4",
            "link.mp4",
            "../outside.mp4",
            "%2e%2e%2foutside.mp4",
            "%00",
            "%ff",
            "",
            "x" * 3000,
        ):
            assert (await get(fleet, type(leased)(f"{base}/{path}", encoded=True))).status == 404, (
                base,
                path,
            )
    for server in (fleet.url, gateway):
        assert b"'show/index.m3u8'" in (await get(fleet, watch_url(server, "show"))).body


async def test_the_redirect_is_the_same_on_kept_and_closed_connections(fleet):
    write_noise(fleet.media / "film.mp4", SIZE)
    await fleet.start()
    reader, writer = await asyncio.open_connection("127.0.0.1", fleet.tracker.listener.port)
    ask = b"HEAD /watch/film.mp4 HTTP/1.1\r\nHost: tracker\r\n"
    writer.write(ask + b"\r\n" + ask + b"\r\n" + ask + b"Connection: close\r\n\r\n")
    *answers, rest = (await reader.read()).decode().split("\r\n\r\n")
    writer.close()

    assert (len(answers), rest) == (3, "")
    for answer in answers:
        status, _, head = answer.partition("\r\n")
        headers = email.message_from_string(head)
        assert status == "HTTP/1.1 307 Temporary Redirect"
        assert headers["Location"].startswith(f"{fleet.origin_url}/film.mp4?")
        assert (headers["Cache-Control"], headers["Access-Control-Allow-Origin"]) == ("no-store", "*")
        assert email.utils.parsedate_to_datetime(headers["Date"]).timestamp() == pytest.approx(
            time.time(), abs=60
        )
