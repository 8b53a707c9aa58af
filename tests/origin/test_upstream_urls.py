"""A playlist's URLs mean through the fleet what they mean at the upstream."""

import itertools

import pytest
from aiohttp import web

from boxfleet_wire import limits
from tests.origin.support import (
    copies,
    finished_playlist,
    front_upstream,
    master_playlist,
    media_playlist,
    mpd,
    noise,
    segments_of,
    start_fleet,
    warnings_in,
    watch,
)
from tests.players.support import VIEWER_SECRET, get, signed, watch_url
from tests.support.fleet import until
from tests.support.ladders import ADAPTIVE, FRONTS, Player, front

PARTS = [noise(20_000 + number, number) for number in range(3)]


def answering(server, answer):
    """`answer` has the path below the server's URL and the query. It gives bytes, a response or None."""

    async def before(request):
        given = answer(request.path.removeprefix("/videos/"), request.query)
        return (
            web.Response(body=given, headers={"ETag": f'"{hash(given)}"'}) if type(given) is bytes else given
        )

    server.before = before


def moved(to):
    return web.Response(status=302, headers={"Location": to})


async def from_boxes(player):
    answers = await segments_of(player)
    assert all(answer.box for answer in answers)
    return [answer.body for answer in answers]


@pytest.mark.parametrize("through", FRONTS)
@pytest.mark.parametrize("url", ["clip.ts?n={}", "get?kind=ts&n={}", "?n={}", "clip.ts?n={}&note=a%20b%26c"])
async def test_a_query_can_name_a_segment(fleet, odd, through, url):
    odd.files["show/v.m3u8"] = finished_playlist(*map(url.format, range(3)))

    def answer(path, query):
        is_right = (
            path == f"show/{url.partition('?')[0] or 'v.m3u8'}" and query.get("note", "a b&c") == "a b&c"
        )
        return PARTS[int(query["n"])] if is_right and "n" in query else None

    answering(odd, answer)
    await start_fleet(fleet, url=odd.url)
    player = await Player(fleet).open(watch_url(await front(fleet, through), "show/v.m3u8"))
    assert [answer.body for answer in await segments_of(player)] == PARTS
    assert sum(box.uploads.sent_bytes for box in fleet.boxes) == sum(map(len, PARTS))


async def test_a_query_can_name_a_playlist_and_two_can_share_a_segments_path(fleet, odd):
    odd.files["a.m3u8"] = master_playlist("v.m3u8?q=0", "v.m3u8?q=1").encode()

    def answer(path, query):
        if path == "v.m3u8":
            return finished_playlist(f"only.ts?q={query['q']}")
        return PARTS[int(query["q"])] if path == "only.ts" else None

    answering(odd, answer)
    await start_fleet(fleet, url=odd.url)
    master = await Player(fleet).open(watch_url(fleet.url, "a.m3u8"))
    players = [await Player(fleet).open(master.base.parent / name) for name in master.references]
    assert [await from_boxes(player) for player in players] == [PARTS[:1], PARTS[1:2]]


async def test_a_dash_template_can_have_its_number_in_the_query(fleet, odd):
    template = '<SegmentTemplate duration="2" startNumber="0" media="get.m4s?n=$Number$&amp;key=k"/>'
    picture = f'<Representation id="v" bandwidth="80000">{template}</Representation>'
    odd.files["film.mpd"] = mpd(f"<Period><AdaptationSet>{picture}</AdaptationSet></Period>", 6).encode()
    answering(odd, lambda path, query: PARTS[int(query["n"]) % 3] if query.get("key") == "k" else None)
    await start_fleet(fleet, url=odd.url)
    player = await Player(fleet).open(watch_url(fleet.url, "film.mpd"))
    named = player.playlist.partition('media="')[2].partition('"')[0]
    answers = [await player.get(named.replace("$Number$", str(number))) for number in range(3)]
    assert [answer.body for answer in answers if answer.box] == PARTS


class Tokens:
    """Each fetch of the playlist gives new tokens, and those before `good_from` have expired."""

    def __init__(self, url):
        self._url, self._serials, self.good_from = url, itertools.count(), 0
        self.latest = -1

    def __call__(self, path, query):
        if path == "v.m3u8":
            self.latest = next(self._serials)
            return finished_playlist(*(self._url.format(n, f"{self.latest:08}{n}") for n in range(3)))
        if not path.endswith(".ts"):
            return None
        is_good = int(query.get("token", "-10")[:-1]) >= self.good_from
        return PARTS[int(query.get("n", path[0]))] if is_good else web.Response(status=403)


TOKENS = pytest.mark.parametrize("url", ["{}.ts?token={}", "film.ts?token={1}&n={0}"])


@TOKENS
async def test_a_token_that_changes_costs_no_copy(fleet, odd, quick, url):
    answering(odd, tokens := Tokens(url))
    await start_fleet(fleet, boxes=1, url=odd.url, recheck_s=1e-6)
    seen = []
    for _ in range(3):
        assert await from_boxes(await Player(fleet).open(watch_url(fleet.url, "v.m3u8"))) == PARTS
        seen.append(copies(fleet))
        tokens.good_from = tokens.latest + 1
    assert seen == seen[:1] * 3 and fleet.boxes[0].cache.origin_bytes == sum(map(len, PARTS))


@TOKENS
async def test_a_token_that_has_expired_is_renewed(fleet, odd, url):
    answering(odd, tokens := Tokens(url))
    await start_fleet(fleet, url=odd.url)
    player = await Player(fleet).open(watch_url(fleet.url, "v.m3u8"))
    tokens.good_from = tokens.latest + 1
    assert await from_boxes(player) == PARTS and "token" not in player.playlist


@pytest.mark.parametrize("through", FRONTS)
@pytest.mark.parametrize("url", ["{}.ts", "../2024/{}.ts", "/videos/store/2024/{}.ts"])
async def test_urls_start_where_the_playlist_was_redirected_to(fleet, odd, through, url):
    odd.files = {f"store/2024/{number}.ts": part for number, part in enumerate(PARTS)}
    odd.files["store/2024/final.m3u8"] = finished_playlist(*map(url.format, range(3)))
    answering(odd, lambda path, _: moved("../store/2024/final.m3u8") if path == "new/latest.m3u8" else None)
    await start_fleet(fleet, url=odd.url)
    player = await Player(fleet).open(watch_url(await front(fleet, through), "new/latest.m3u8"))
    assert [answer.body for answer in await segments_of(player)] == PARTS
    assert sum(box.uploads.sent_bytes for box in fleet.boxes) == sum(map(len, PARTS))


@pytest.mark.parametrize("url", ["/adverts/0.ts", "../../adverts/0.ts"])
async def test_a_url_outside_the_upstream_is_named_and_left_to_the_player(fleet, odd, caplog, url):
    odd.files = {"show/v.m3u8": finished_playlist(url, "/videos/show/1.ts"), "show/1.ts": PARTS[1]}
    await start_fleet(fleet, url=odd.url)
    player = await Player(fleet).open(watch_url(fleet.url, "show/v.m3u8"))
    outside = f"{odd.listener.url}/adverts/0.ts"
    assert player.references == [outside, "1.ts"] and outside in warnings_in(caplog)
    assert (await player.get("1.ts")).body == PARTS[1]
    assert not any("adverts" in request.path for request in odd.requests)


@pytest.mark.parametrize("source", ["folder", "upstream"])
@pytest.mark.parametrize("names", [("master", "low"), ("a.m3u", "v.m3u"), ("a.php", "V.M3U8")])
async def test_a_playlist_is_known_by_its_first_bytes(fleet, odd, source, names):
    odd.files = {f"show/{number}.ts": part for number, part in enumerate(PARTS)}
    odd.files[f"show/{names[0]}"] = master_playlist(names[1]).encode()
    odd.files[f"show/{names[1]}"] = b"\xef\xbb\xbf" + finished_playlist("0.ts", "1.ts", "2.ts")
    await serve(fleet, odd, source)
    player = await Player(fleet).open(watch_url(fleet.url, f"show/{names[0]}"))
    variant = await player.get(names[1])
    assert variant.content_type == "application/vnd.apple.mpegurl"
    assert await from_boxes(await Player(fleet).open(variant.url)) == PARTS


async def serve(fleet, odd, source, **tracker):
    """A fleet for the server's files, or for a folder with the same."""
    origin = await front_upstream(fleet, odd.url) if source == "upstream" else None
    for path, data in odd.files.items():
        (fleet.media / path).parent.mkdir(parents=True, exist_ok=True)
        (fleet.media / path).write_bytes(data)
    await fleet.start(origin=origin, uplink=10**9, scenario=ADAPTIVE, **tracker)


@pytest.mark.parametrize("through", FRONTS)
@pytest.mark.parametrize("init", ["all.mp4", "init.mp4"])
async def test_an_init_segment_can_be_a_range(fleet, odd, through, init):
    whole = noise(61_000)
    lines = "".join(f"#EXTINF:2,\n#EXT-X-BYTERANGE:30000@{at}\nall.mp4\n" for at in (1000, 31_000))
    head = f'#EXT-X-MAP:URI="{init}",BYTERANGE="900@100"\n{lines}'
    odd.files = {"v.m3u8": finished_playlist(head=head), "all.mp4": whole, "init.mp4": whole[:1000]}
    await start_fleet(fleet, url=odd.url)
    player = await Player(fleet).open(watch_url(await front(fleet, through), "v.m3u8"))
    for name, start, stop in (init, 100, 1000), ("all.mp4", 1000, 31_000), ("all.mp4", 31_000, 61_000):
        answer = await player.get(name, {"Range": f"bytes={start}-{stop - 1}"})
        assert (answer.status, answer.body) == (206, whole[start:stop])


@pytest.mark.parametrize("source", ["folder", "upstream"])
@pytest.mark.parametrize("through", FRONTS)
async def test_variables_and_steering_play_under_signed_urls(fleet, odd, source, through):
    definitions = '#EXT-X-DEFINE:NAME="where",VALUE="parts"\n#EXT-X-DEFINE:NAME="list",VALUE="v"\n'
    steering = '#EXT-X-CONTENT-STEERING:SERVER-URI="steer.json",PATHWAY-ID="."\n'
    odd.files = {f"show/parts/{number}.ts": part for number, part in enumerate(PARTS)} | {
        "show/a.m3u8": master_playlist("{$list}.m3u8", head=definitions + steering).encode(),
        "show/v.m3u8": finished_playlist(
            *(f"{{$where}}/{number}.{{$kind}}" for number in range(3)),
            head='#EXT-X-DEFINE:IMPORT="where"\n#EXT-X-DEFINE:NAME="kind",VALUE="ts"\n',
        ),
        "show/steer.json": b'{"VERSION": 1, "TTL": 300, "PATHWAY-PRIORITY": ["."]}',
    }
    await serve(fleet, odd, source, viewer_secret=VIEWER_SECRET)
    master = await Player(fleet).open(signed(await front(fleet, through), "show/a.m3u8"))
    steer, variant = (each.replace("{$list}", "v") for each in master.references)
    assert (await master.get(f"{steer}?_HLS_pathway=.")).body == odd.files["show/steer.json"]
    player = await Player(fleet).open(master.base.parent / variant)
    urls = (each.replace("{$where}", "parts").replace("{$kind}", "ts") for each in player.references)
    assert [(await player.get(url)).body for url in urls] == PARTS
    assert sum(box.uploads.sent_bytes for box in fleet.boxes) == sum(map(len, PARTS))


@pytest.mark.parametrize("through", FRONTS)
@pytest.mark.parametrize("head", ["", "#EXT-X-PLAYLIST-TYPE:EVENT\n"])
async def test_a_live_playlist_is_always_fresh(fleet, odd, caplog, through, head):
    odd.files = {f"tv/{number}.ts": part for number, part in enumerate(PARTS)}
    odd.files["tv/a.m3u8"] = master_playlist("v.m3u8").encode()
    odd.files["tv/v.m3u8"] = media_playlist("0.ts", head=head).encode()
    await start_fleet(fleet, url=odd.url)
    master = await Player(fleet).open(watch_url(await front(fleet, through), "tv/a.m3u8"))
    for count in (1, 2, 3):
        odd.files["tv/v.m3u8"] = media_playlist(*(f"{n}.ts" for n in range(count)), head=head).encode()
        player = await Player(fleet).open(master.base.parent / "v.m3u8")
        assert [answer.body for answer in await segments_of(player)] == PARTS[:count]
    assert "boxes do not serve" in warnings_in(caplog)


async def test_a_stream_that_has_ended_is_served_by_boxes(fleet, odd, quick, monkeypatch):
    monkeypatch.setattr(limits, "MISSING_S", 0.05)
    odd.files = {f"{number}.ts": part for number, part in enumerate(PARTS)}
    odd.files["v.m3u8"] = media_playlist("0.ts", head="#EXT-X-PLAYLIST-TYPE:EVENT\n").encode()
    await start_fleet(fleet, url=odd.url, recheck_s=0.05)
    assert (await watch(fleet, "v.m3u8")).headers["Cache-Control"] == "no-store"
    odd.files["v.m3u8"] = finished_playlist("0.ts", "1.ts", "2.ts")

    async def from_a_box():
        return (await (await Player(fleet).open(watch_url(fleet.url, "v.m3u8"))).get("2.ts")).box

    await until(from_a_box)


async def test_the_way_for_live_streams_stays_inside_the_upstream(fleet, odd):
    origin = await front_upstream(fleet, odd.url)
    for path in ("%2e%2e/secret", ".hidden", "a/%5c..%5cb"):
        url = watch_url(origin, "").with_path(f"/boxfleet.d/live/{path}", encoded=True)
        assert (await get(fleet, url)).status == 404
    assert not any(word in request.path for request in odd.requests for word in ("secret", "hidden", "\\"))
