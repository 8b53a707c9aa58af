"""A delimiter or a format is judged on all of the sample, whatever its first lines look like."""

import re

import pytest

from boxfleet import read_trace

REQUEST = '10.1.0.{0} - - [05/May/2025:08:{0:02}:00 +0000] "GET /film.mp4 HTTP/1.1" 200 900000 "-" "player"'
OTHER = '10.1.0.9 [05/May/2025:07:00:00 +0000] PLAY "studio" "camera{}" "" - 417 80211 "" "encoder" (5s)'


@pytest.mark.parametrize(
    ("delimiter", "inside"), [(",", "|"), (",", ";"), (";", "|"), ("\t", ","), (";", ",")]
)
@pytest.mark.parametrize("words", ["news sport local", "title views name", "time video id"])
def test_marks_inside_a_column_are_no_delimiter(saved, delimiter, inside, words):
    tags = words.split()
    rows = [(f"film{n}", inside.join(tags[: 3 if n < 8 else 1 + n % 3]), str(100 + n)) for n in range(30)]
    trace = read_trace(saved("\n".join(map(delimiter.join, [("video_id", "tags", "views"), *rows]))))
    assert dict(zip(trace.names, trace.views, strict=True)) == {name: int(views) for name, _, views in rows}


@pytest.mark.parametrize("others", [3, 40, 500])
def test_a_log_is_known_behind_another_programs_lines(cli, saved, others):
    lines = [*map(OTHER.format, range(others)), *map(REQUEST.format, range(12))]
    facts = cli("trace", saved("\n".join(lines)), "--max-broken", 1, "--json").json
    assert (facts["format"], facts["requests"], facts["titles"]) == ("combined", 12, 1)
    assert facts["skipped"] == others


@pytest.mark.parametrize("views", ["187000000000", "93500000000.5", "4" + "0" * 17])
def test_a_large_count_is_written_out(cli, saved, views):
    printed = cli("trace", saved(f"title,views\na,{views}\nb,{views}\n")).out
    assert f"{2 * float(views):,.0f}" in printed and not re.search(r"\de\+\d", printed)
