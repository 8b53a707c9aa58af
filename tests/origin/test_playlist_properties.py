"""The playlist readers and URL rewriting, on generated input. Python's `urljoin` is the judge of URLs."""

from types import SimpleNamespace
from urllib.parse import quote, unquote, urljoin, urlsplit
from xml.sax.saxutils import quoteattr

from hypothesis import given, settings
from hypothesis import strategies as st
from yarl import URL

from boxfleet_wire.catalogue.files import File
from boxfleet_wire.catalogue.playlists import group, read_playlist, rewrite
from boxfleet_wire.catalogue.playlists.model import MOST_SEGMENTS
from origin_server.upstream.addresses import WebAddress
from origin_server.upstream.naming import rewritten
from tests.origin.support import finished_playlist, mpd

UPSTREAM, SESSION = "http://origin.example/videos/", "http://tracker.example/watch/~token/"
PATH = "my show/hd/v.m3u8"

numbers = st.sampled_from(["0", "1", "2.5", "-1", "", "1e400", "nan", "9" * 30, "1000000000", "٣", "x"])
steps = st.sampled_from(["a", "b%20c", "..", ".", "videos", "%C3%A9", "x;y", "~1"])
queries = st.sampled_from(["", "?n=1", "?n=2", "?n=1&t=a%2Fb", "?t=zz&n=2", "?1", "?u=/a/../b"])
urls = st.builds(
    lambda start, folders, name, query: start + "/".join([*folders, name]) + query,
    st.sampled_from(["", "", "/", "/videos/", UPSTREAM, "//origin.example/videos/", "http://other.example/"]),
    st.lists(steps, max_size=4),
    st.sampled_from(["0.ts", "1.ts", "get", "v.m3u8"]),
    queries,
)
odd_urls = urls | st.text('/.?#%:[]@$&{}\\ "aé\0', max_size=12)


def upstream_rewrite(data, path, found_at=None):
    answer = SimpleNamespace(url=URL(found_at or UPSTREAM + quote(path)), is_redirected=found_at is not None)
    return rewritten(data, path, answer, WebAddress(UPSTREAM, None), None)


def normal(url):
    """`urljoin` leaves the dots in an absolute URL, which a server takes out."""
    parts = urlsplit(url)
    return parts.netloc, unquote(urljoin("http://x", parts.path)), parts.query


@settings(max_examples=400)
@given(st.lists(urls, min_size=1, max_size=4), st.sampled_from([None, f"{UPSTREAM}store/1/final.m3u8"]))
def test_each_url_leads_through_the_fleet_to_what_it_meant_upstream(named, found_at):
    made = upstream_rewrite(finished_playlist(*named), PATH, found_at)
    (track,) = read_playlist(made.data, PATH).tracks
    for url, entry in zip(named, track.entries, strict=True):
        asked = urljoin(SESSION + quote(PATH), entry.url)
        if asked.startswith(SESSION):
            path = unquote(asked.removeprefix(SESSION))
            assert "?" not in asked
            asked = UPSTREAM + made.targets.get(path, quote(path))
        assert normal(asked) == normal(urljoin(found_at or UPSTREAM + quote(PATH), url))


hls_lines = st.one_of(
    odd_urls,
    st.builds("#EXTINF:{},".format, numbers),
    st.builds("#EXT-X-BYTERANGE:{}@{}".format, numbers, numbers),
    st.builds('#EXT-X-MAP:URI="{}",BYTERANGE="{}@{}"'.format, odd_urls, numbers, numbers),
    st.builds("#EXT-X-STREAM-INF:BANDWIDTH={},CODECS={}".format, numbers, numbers),
    st.builds(
        '#EXT-X-{}URI="{}"'.format, st.sampled_from(["KEY:", "MEDIA:", "CONTENT-STEERING:SERVER-"]), odd_urls
    ),
    st.builds(
        '#EXT-X-DEFINE:{}="a",VALUE="{}"'.format, st.sampled_from(["NAME", "IMPORT", "QUERYPARAM"]), odd_urls
    ),
    st.sampled_from(
        ["{$a}", "{$a}/{$b}.ts", "#EXT-X-ENDLIST", "#EXT-X-GAP", "#EXT-X-MEDIA-SEQUENCE:x", "#EXT-X-MAP:"]
    ),
)
hls_playlists = st.lists(hls_lines, max_size=10).map(lambda lines: "\n".join(["#EXTM3U", *lines]))


def element(name, children=None, **attributes):
    def spell(given, inside):
        return (
            f"<{name} {' '.join(f'{key}={quoteattr(text)}' for key, text in given.items())}>{inside}</{name}>"
        )

    inside = st.just("") if children is None else st.lists(children, max_size=3).map("".join)
    return st.builds(spell, st.fixed_dictionaries({}, optional=attributes), inside)


small = st.sampled_from(["1", "2", "3"]) | numbers.filter(lambda text: text != "1000000000")
templates = odd_urls | st.builds(
    "{}{}".format, urls, st.sampled_from(["$Number$", "$Time%09d$", "$RepresentationID$", "$$", "$x$", "$"])
)
timelines = element("SegmentTimeline", element("S", t=small, d=small, r=small))
addressing = st.one_of(
    element("BaseURL", st.sampled_from(["a/", "../", "/videos/", "a.ts", "?n=1", "//[", UPSTREAM])),
    element(
        "SegmentTemplate",
        timelines,
        media=templates,
        initialization=templates,
        duration=small,
        timescale=small,
    ),
    element(
        "SegmentList", element("SegmentURL", media=odd_urls, mediaRange=small) | timelines, duration=small
    ),
    element(
        "SegmentBase", element("Initialization", sourceURL=odd_urls, range=st.just("0-5")), indexRange=small
    ),
)
representations = element("Representation", addressing, id=odd_urls, bandwidth=numbers)
periods = element(
    "Period",
    addressing | element("AdaptationSet", addressing | representations),
    duration=st.sampled_from(["PT4S", "PT0S", "-PT1S", "P9999Y", "4"]),
)
manifests = st.lists(addressing | periods, max_size=3).map("".join).map(mpd)


@settings(max_examples=600)
@given(st.tuples(st.just("a.m3u8"), hls_playlists) | st.tuples(st.just("a.mpd"), manifests))
def test_any_playlist_is_read_or_has_a_fault(sample):
    path, data = sample[0], sample[1].encode()
    for version in (data, rewrite(data, path, UPSTREAM)[0], upstream_rewrite(data, path).data):
        playlist = read_playlist(version, path)
        if playlist is None or playlist.refusal:
            continue
        entries = [entry for track in playlist.tracks for entry in track.entries]
        assert len(entries) <= MOST_SEGMENTS and all(0 <= entry.duration < 1e40 for entry in entries)
        files = [File(name, 20, 20, bytes(32)) for name in (path, "a.ts", "0.ts", "a/1.ts")]
        titles = group(files, {path: playlist}, lambda file: 1.0, lambda path, cause: None)
        assert sorted(file.path for title in titles for file in title.files) == sorted(f.path for f in files)
