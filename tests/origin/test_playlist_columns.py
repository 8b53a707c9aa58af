"""What is done to a track's segments in bulk, against doing it to one at a time."""

import m3u8
from hypothesis import given
from hypothesis import strategies as st

from boxfleet_wire.catalogue.playlists import read_playlist
from boxfleet_wire.catalogue.playlists.model import Playlist, Track
from boxfleet_wire.catalogue.playlists.packages import no_warnings, resolve
from boxfleet_wire.catalogue.playlists.resolving import PathFinder
from boxfleet_wire.catalogue.playlists.urls import Relocator
from tests.origin.support import mpd

ORIGIN, PATH = "http://origin.example/videos/", "show/v.m3u8"

lines = st.sampled_from(
    [
        *["#EXTINF:2,\n0.ts", "#EXTINF:1.5,a title\n 1.ts ", "#EXTINF: 3\n#EXT-X-DISCONTINUITY\n\n2.ts"] * 5,
        *["#EXTINF:4,", "#EXTINF:x,", "#EXTINF:-1,", "#EXTINF", "stray.ts", "# a remark", "#EXT-X-GAP"],
        *["#EXT-X-BYTERANGE:5@3", "#EXT-X-BITRATE:8", "#EXT-X-VERSION:x", "#EXT-X-STREAM-INF:BANDWIDTH=8"],
    ]
)


@given(st.lists(lines, max_size=6))
def test_segment_lines_are_read_as_the_library_reads_them(some):
    text = "\n".join(["#EXTM3U", "#EXT-X-TARGETDURATION:2", "#EXTINF:2,", "first.ts", *some])
    playlist, tags = read_playlist(text.encode(), PATH), []
    try:
        parsed = m3u8.parse(text, custom_tags_parser=lambda line, number, *_: tags.append(number))
    except ValueError:
        assert playlist.fault == f"line {tags[-1]} is malformed"
        return
    expected = []
    for number, segment in enumerate(parsed["segments"], 1):
        if "uri" not in segment or segment.get("duration", -1) < 0:
            assert playlist.fault.startswith(
                f"segment {number} has no {'usable' if 'uri' in segment else 'URL'}"
            )
            return
        span = (3, 8) if "byterange" in segment else (0, None)
        expected.append(("" if segment["gap_tag"] else segment["uri"], segment["duration"], *span))
    assert playlist.tracks[0].entries == expected
    assert [each.url for each in playlist.variants] == [each["uri"] for each in parsed["playlists"]]


runs = st.builds(
    lambda folder, name, query, count: [(folder + name + query).format(at) for at in range(count)],
    st.sampled_from(["", "hd/", "./", "../show/", "../../", "/videos/", ORIGIN, "//", "http://other/show/"]),
    st.sampled_from(["{}.ts", "a%20{}.ts", "é{}.ts", "a%2F{}.ts", "{}", ".{}.ts", "a:{}.ts", "get.ts"]),
    st.sampled_from(["", "", "?t=a/b", "?n={0}", "?", "#t"]).map(lambda query: query.replace("{0}", "1")),
    st.integers(1, 4),
)
tracks = st.lists(runs, min_size=1, max_size=3).map(lambda some: [url for run in some for url in run])
FILES = {
    f"{folder}{name}{at}.ts" for folder in ("", "show/", "show/hd/") for name in ("", "a ") for at in range(3)
}


@given(tracks)
def test_urls_in_bulk_lead_where_each_leads_alone(urls):
    relocator = Relocator(PATH, [ORIGIN])
    assert relocator.all_relative(urls) == list(map(relocator.relative, urls))
    (track,) = resolve(Playlist([Track(urls=urls)]), PATH, FILES, no_warnings).tracks
    assert track.urls == list(map(PathFinder(PATH, FILES).find, urls))


def test_a_timeline_means_the_same_however_it_is_written():
    def segments(steps):
        timeline = f"<SegmentTimeline>{steps}</SegmentTimeline>"
        template = f'<SegmentTemplate media="{{$Time$}}">{timeline}</SegmentTemplate>'
        body = f"<Period><AdaptationSet><Representation>{template}</Representation></AdaptationSet></Period>"
        return [each[:2] for each in read_playlist(mpd(body).encode(), "a.mpd").tracks[0].entries]

    usual, unusual = '\n<S t="5" d="2" r="1" />\n<S d="1"/>', "<S r='1' d='2' t='5'></S><!-- a --><S d='1'/>"
    assert segments(usual) == segments(unusual) == [("{5}", 2), ("{7}", 2), ("{9}", 1)]
