"""Reading HLS and DASH, and keeping their URLs inside the fleet."""

from urllib.parse import urljoin

import pytest
from hypothesis import given
from hypothesis import strategies as st

from boxfleet_wire.catalogue.files import File
from boxfleet_wire.catalogue.playlists import group, read_playlist, rewrite
from tests.origin.support import master_playlist, media_playlist, mpd

ORIGIN = "http://origin.example/videos"
HLS = media_playlist("a.ts", head='#EXT-X-MAP:URI="a.ts",BYTERANGE="5@0"\n#EXT-X-BYTERANGE:10@5\n')
HLS += "#EXT-X-BYTERANGE:7\n#EXTINF:1.5\na.ts\n#EXT-X-GAP\n#EXTINF:1,\ngap.ts\n"


def period(inside, attributes="", above=""):
    return (
        f'<Period {attributes}><AdaptationSet mimeType="video/mp4">{above}'
        f'<Representation id="v" bandwidth="800">{inside}</Representation></AdaptationSet></Period>'
    )


def entries(text, path="a.mpd"):
    playlist = read_playlist(text if isinstance(text, bytes) else text.encode(), path)
    assert playlist.fault is None
    return [tuple(entry) for track in playlist.tracks for entry in track.entries]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", " \r\r\n\n"])
def test_playlists_as_editors_save_them(encoding, line_end):
    assert entries(HLS.replace("\n", line_end).encode(encoding), "a.m3u8") == [
        ("a.ts", 2, 5, 15),
        ("a.ts", 1.5, 15, 22),
        ("", 1, 0, None),
    ]
    text = '\n<?xml version="1.0" encoding="UTF-16"?>\n' + mpd(period("<BaseURL>\né.mp4\n</BaseURL>"))
    assert entries(text.replace("\n", line_end).encode(encoding)) == [("é.mp4", 4, 0, None)]


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        (
            period(
                '<BaseURL>v/</BaseURL><SegmentTemplate startNumber="9"/>',
                above='<SegmentTemplate media="$RepresentationID$$$$Bandwidth$-$Number%03d$" duration="3"/>',
            ),
            [("v/v$800-009", 3), ("v/v$800-010", 1)],
        ),
        (
            period(
                '<SegmentTemplate media="$Time$" timescale="10" presentationTimeOffset="50"><SegmentTimeline>'
                '<S t="50" d="5" r="-1"/><S t="60" d="15" r="-1"/></SegmentTimeline></SegmentTemplate>'
            ),
            [("50", 0.5), ("55", 0.5), ("60", 1.5), ("75", 1.5)],
        ),
        (
            "<BaseURL>../x/</BaseURL>"
            + period("<BaseURL>ad.mp4</BaseURL>")
            + period('<BaseURL>film.mp4</BaseURL><SegmentBase indexRange="5-9"/>', 'start="PT1S"'),
            [("../x/ad.mp4", 1), ("../x/film.mp4", 3)],
        ),
    ],
)
def test_ways_to_name_segments_in_dash(body, expected):
    assert [entry[:2] for entry in entries(mpd(body))] == expected


@pytest.mark.parametrize(
    ("template", "words"),
    [
        ('media="$Number$" duration="1" timescale="1000000000"', "more than 1,000 segments"),
        ('media="$Colour$" duration="1"', "unknown $Colour$"),
        ('media="a" duration="long"', "duration='long'"),
        ('media="a" duration="1" timescale="0"', "timescale"),
    ],
)
def test_a_template_that_makes_no_sense(monkeypatch, template, words):
    monkeypatch.setattr("boxfleet_wire.catalogue.playlists.dash.MOST_SEGMENTS", 1000)
    assert words in read_playlist(mpd(period(f"<SegmentTemplate {template}/>")).encode(), "a.mpd").fault


SAMPLES = [
    ("a.m3u8", HLS),
    ("a.m3u8", master_playlist("a.m3u8", "/a.ts", head='#EXT-X-MEDIA:TYPE=AUDIO,URI="a.m3u8"\n')),
    (
        "a.mpd",
        mpd(
            period(
                '<BaseURL>/</BaseURL><SegmentList><SegmentURL media="a.ts" mediaRange="1-2"/></SegmentList>'
            )
        ),
    ),
]


@given(
    st.sampled_from(SAMPLES),
    st.integers(0, 300),
    st.integers(0, 9),
    st.binary(max_size=3) | st.text('-9e.,"/\n', max_size=4).map(str.encode),
)
def test_a_playlist_with_anything_spliced_in_still_gives_titles(sample, at, cut, insert):
    path, text = sample
    data = text.encode()[:at] + insert + text.encode()[at + cut :]
    rewrite(data, path, ORIGIN)
    playlist = read_playlist(data, path)
    files = [File(name, 20, 20, bytes(32)) for name in (path, "a.ts")]
    titles = group(files, {path: playlist} if playlist else {}, lambda file: 1.0, lambda path, cause: None)
    assert sorted(file.path for title in titles for file in title.files) == [path, "a.ts"]


@pytest.mark.parametrize(
    ("url", "path"),
    [
        ("/other/a%20b.ts?x=1", "other/a%20b.ts?x=1"),
        ("/videos/my%20show/v/0.ts", "my%20show/v/0.ts"),
        ("HTTPS://Origin.example:443/videos/0.ts", "0.ts"),
        ("//origin.example/videos/my%20show/a:b.ts", "my%20show/a:b.ts"),
    ],
)
def test_urls_into_the_origin_stay_in_the_session(url, path):
    session = "http://tracker/watch/~token/"
    text = media_playlist(url, head=f'#EXT-X-KEY:METHOD=AES-128,URI="{url}"\n')
    playlist = read_playlist(rewrite(text.encode(), "my show/a.m3u8", ORIGIN)[0], "a.m3u8")
    urls = [*playlist.keys, playlist.tracks[0].entries[0].url]
    folder, _, name = url.rpartition("/")
    for body in (
        f"<BaseURL>{folder}/</BaseURL>" + period(f'<SegmentTemplate media="{name.replace(":", "%3A")}"/>'),
        period("<BaseURL>deep/er/</BaseURL>", above=f'<SegmentTemplate media="{url}"/>'),
        "<BaseURL>/else/where/</BaseURL>" + period(f"<BaseURL>{url}</BaseURL>"),
    ):
        urls.append(
            entries(rewrite(mpd(body).encode(), "my show/a.mpd", ORIGIN)[0])[0][0].replace("%3A", ":")
        )
    assert {urljoin(f"{session}my%20show/a", url) for url in urls} == {session + path}


@pytest.mark.parametrize("url", ["http://ads.example/videos/0.ts", "http://origin.example/private/0.ts"])
def test_other_urls_are_left_alone_with_a_note(url):
    for path, text in [
        ("a.m3u8", "\ufeff" + media_playlist(url, "0.ts").replace("\n", "\r\n")),
        ("a.mpd", mpd(f"<BaseURL>{url}</BaseURL>" + period("<BaseURL>/0.mp4</BaseURL>"))),
    ]:
        data, (note,) = rewrite(text.encode(), path, ORIGIN)
        assert data == text.encode()
        assert path in note and url.split("/")[2] in note
