"""Small playlists that would cost a great deal to read, each with words from its refusal."""

from tests.origin.support import finished_playlist, mpd


def _manifest(inside, identity="v", copies=1, seconds=4):
    pictures = f'<Representation id="{identity}" bandwidth="800"/>' * copies
    return mpd(f"<Period><AdaptationSet>{inside}{pictures}</AdaptationSet></Period>", seconds).encode()


def _repeated(count, media="$RepresentationID$/$Number$.m4s"):
    timeline = f'<SegmentTimeline><S d="2" r="{count}"/></SegmentTimeline>'
    return f'<SegmentTemplate media="{media}">{timeline}</SegmentTemplate>'


_BY_DURATION = '<SegmentTemplate media="$Number$.m4s" timescale="{}" duration="1"/>'
_DOUBLING = f'#EXT-X-DEFINE:NAME="a",VALUE="{"x" * 9000}"\n'

EXCESSIVE = {
    "long-id.mpd": (_manifest(_repeated(10**9), "x" * 19_000), "characters"),
    "repeats.mpd": (_manifest(_repeated(10**9), "x" * 5000), "segments"),
    "long-urls.mpd": (_manifest(_repeated(150_000), "x" * 5000), "URLs add up"),
    "placeholders.mpd": (_manifest(_repeated(9, "$RepresentationID$" * 400), "x" * 8000), "characters"),
    "shared-timeline.mpd": (_manifest(_repeated(100_000), copies=400), "segments"),
    "ages.mpd": (_manifest(_BY_DURATION.format(1), seconds=10**10), "segments"),
    "instants.mpd": (_manifest(_BY_DURATION.format(10_000)), "too short"),
    "deep.mpd": (_manifest("<a>" * 2000 + "</a>" * 2000), "nested"),
    "deeper.mpd": (_manifest("<a>" * 100_000 + "</a>" * 100_000), "nested"),
    "wide.mpd": (_manifest("<a/>" * 1_000_000), "tags"),
    "instants.m3u8": (finished_playlist("0.ts", "1.ts").replace(b"INF:2", b"INF:0.000001"), "too short"),
    "variables.m3u8": (finished_playlist(*["{$a}" * 1000] * 5, head=_DOUBLING), "variables"),
    "endless.m3u8": (finished_playlist(*["a"] * 300_000), "segments"),
}
