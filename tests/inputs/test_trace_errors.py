"""Nothing is misread in silence: a doubt is a message that names its flag, and a broken row is counted."""

import gzip
import json
import re
import struct
from pathlib import Path

import numpy as np
import pytest
import zstandard
from hypothesis import given, settings
from hypothesis import strategies as st

from boxfleet import InputError, read_trace
from boxfleet.traces import limits
from boxfleet.workload.trace_report import describe

GOOD = "time,title\n" + "".join(f"{1_700_000_000 + at},t{at % 7}\n" for at in range(100))


@pytest.mark.parametrize(
    ("text", "flag", "value", "span_s"),
    [
        ("time,title\n01/02/2024,a\n01/03/2024,b\n", "date_order", "mdy", 86400),
        ("time,title\n01/02/2024,a\n01/03/2024,b\n", "date_order", "dmy", 29 * 86400),
        ("time,title\n13/02/2024,a\n14/02/2024,a\n02/15/2024,b\n", "date_order", "dmy", 86400),
        ("time;title\n1.250;a\n2.500;b\n", "decimal", "point", 1.25),
        ("time;title\n1.250;a\n2.500;b\n", "decimal", "comma", 1250),
        ("time,title\n45352.25,a\n45352.75,b\n", "time_unit", "days", 43200),
        ("zeit,title,x\n1,a,b\n4,a,b\n", "time_column", "Zeit", 3),
        ("time,was,wer\n1,a,b\n4,a,b\n", "title_column", "2", 3),
        ("Begin time,Stop time,title\n1,5,a\n3,9,a\n", "time_column", "stop time", 4),
        ("time:title\n1:a\n4:b\n", "delimiter", ":", 3),
        (GOOD + "soon,a\n" * 30, "max_broken", "1", 99),
    ],
)
def test_a_doubt_names_the_flag_that_settles_it(saved, text, flag, value, span_s):
    with pytest.raises(InputError, match="--" + flag.replace("_", "-")):
        read_trace(saved(text))
    assert read_trace(saved(text), **{flag: value}).span_s == span_s


@pytest.mark.parametrize(
    ("header", "first", "given", "span_s", "noted"),
    [
        ("time_ms", 1_700_000_000, None, 0.03, True),
        ("time_us", 1_700_000_000_000, None, 30e-6, True),
        ("time_ms", 1_700_000_000, "s", 30, False),
        ("time_ms", 1_700_000_000, "ms", 0.03, False),
        ("time_ms", 1_700_000_000_000, None, 0.03, False),
        ("time_ms", 5_000, None, 0.03, False),
    ],
)
def test_times_that_belie_their_header_get_a_note(saved, header, first, given, span_s, noted):
    trace = read_trace(saved(f"{header},title\n{first},a\n{first + 30},b\n"), time_unit=given)
    assert np.ptp(trace.times) == pytest.approx(span_s, rel=1e-4)
    assert any("--time-unit" in note for note in trace.notes()) == noted


def test_a_guessed_code_page_is_said_and_can_be_named(saved):
    path = saved("time,title\n1,Брат\n2,Кино\n".encode("cp1251"))
    assert any("--encoding" in note for note in read_trace(path).notes())
    assert list(read_trace(path, encoding="cp1251").names) == ["Брат", "Кино"]


def test_a_header_is_never_guessed_at_the_cost_of_rows(saved):
    rows = GOOD.splitlines()[1:]
    trace = read_trace(saved("\n".join([*rows[:50], "oops,x", *rows[50:]])), time_column=1, title_column=2)
    assert (trace.requests, trace.skips[0].lines) == (100, [51])
    trace = read_trace(saved("\n".join([*rows[:50], "time,title", *rows[50:]])))
    assert "What stands above line 51 is not read." in trace.notes()


def test_broken_rows_are_counted_by_line_and_cost_no_others(saved):
    rows = GOOD.splitlines()
    broken = {3: "yesterday,a", 10: "17000,cut", 20: "1700000001,", 30: "1700000001", 40: "1700000001,Up, Up"}
    broken |= {50: '1700000001,"never closed', 90: "nan,a"}
    for line, text in broken.items():
        rows[line - 1] = text
    trace = read_trace(saved("\n".join([*rows, "time,title"])))
    assert (trace.requests, trace.skipped, trace.span_s) == (93, 8, 99)
    assert sorted(line for skip in trace.skips if skip.broken for line in skip.lines) == list(broken)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "it is empty"),
        (b"time,title\n", "a header and no rows"),
        (b"PK\x03\x04rest", "save the sheet as CSV"),
        (bytes(range(1, 99)) * 4, "neither text nor oracleGeneral"),
        (b'[\n  {\n    "time": 1\n  }\n]', "jq -c"),
        (b"title,views\na,0\n", "no title has any views"),
        (gzip.compress(GOOD.encode())[:-20], "cut short"),
        (zstandard.compress(GOOD.encode())[:-20], "cut short"),
        (gzip.compress(GOOD.encode())[:-8] + bytes(8), "damaged"),
        (GOOD.encode() + b"x" * (limits.LONGEST_LINE + 1), "line 102 is longer than the limit"),
        (zstandard.compress(b"\n" * (64 << 20)), "past the limit of 500 to 1"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_the_file_and_the_cause(saved, content, message):
    with pytest.raises(InputError, match=rf"log\.gz: .*{re.escape(message)}"):
        read_trace(saved(content, "log.gz"))


@pytest.mark.parametrize("limit", ["LARGEST_UNPACKED_BYTES", "MOST_ROWS"])
def test_size_limits_hold_for_packed_files_too(saved, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 400 if "BYTES" in limit else 50)
    with pytest.raises(InputError, match="more than the limit"):
        read_trace(saved(gzip.compress(GOOD.encode())))


def test_the_docs_state_the_limits():
    page = (Path(__file__).parents[2] / "docs/reference/traces.md").read_text()
    for figure in (
        limits.LONGEST_LINE,
        limits.MOST_ROWS,
        limits.LARGEST_UNPACKED_BYTES >> 30,
        limits.HIGHEST_PACKING_RATIO,
    ):
        assert f"| {figure:,} " in page


SAMPLES = [
    b'time,title,size,duration\n2024-03-01T10:00:00Z,"a, b",1.5kB,1:30\n13/03/2024 10:00,c,"1,200",2.5\n' * 2,
    b"Title;Views\na;1.234\nb;5\nTotal;1.239\n",
    b'{"ts":1.5,"request":{"uri":"/a/1.ts"},"status":200}\n' * 3,
    b'::1 - - [01/Mar/2024:10:00:00 +0100] "GET /a/index.m3u8?x HTTP/1.1" 206 5 "-" "p"\n' * 3,
    b"#Fields: date time cs-uri-stem sc-status time-taken\n" + b"2024-03-01\t10:00:00\t/a\t200\t1.5\n" * 3,
    b"time,ip,url,status,bytes,range\n1,a,/f/a.m3u8,200,9,\n"
    + b"".join(
        b"%d,a,/f/hd%d.ts,206,7,bytes=%d-\n%d,b,/g.mp4,206,5,0-4/9\n" % (n, n, n, n) for n in range(4)
    ),
    b"1700000000.5 7 ::1 TCP_HIT/200 5 GET http://h/a/1.ts - NONE/- -\n" * 3,
    b"1 2 3\n4 5 6\n7 8 9\n",
    struct.pack("<IQIq", 1, 2, 3, -1) * 12,
    gzip.compress(GOOD.encode(), mtime=0),
    zstandard.compress(GOOD.encode()),
]
TOKENS = st.sampled_from(
    [*(bytes([byte]) for byte in b'\0\n\r\t ",;.:-#/%{[9\xff'), b"1e99", b"\\ud800", "²".encode()]
)


@st.composite
def damaged(draw):
    content = bytearray(draw(st.sampled_from(SAMPLES)))
    for _ in range(draw(st.integers(1, 4))):
        at = draw(st.integers(0, len(content)))
        content[at : at + draw(st.integers(0, 12))] = draw(TOKENS | st.binary(max_size=4))
    return bytes(content)


FORMATS = st.none() | st.sampled_from(["csv", "text", "jsonl", "combined", "cloudfront", "oracle-general"])


@pytest.mark.filterwarnings("error")
@settings(max_examples=300)
@given(st.tuples(st.binary(max_size=200) | damaged(), FORMATS) | st.tuples(damaged(), st.none()))
def test_any_bytes_give_a_sound_result_or_a_clear_error(tmp_path_factory, case):
    path = tmp_path_factory.getbasetemp() / "arbitrary"
    path.write_bytes(case[0])
    try:
        trace = read_trace(path, trace_format=case[1])
    except InputError as error:
        assert str(error).startswith(str(path)) and "\n" not in str(error)
        return
    assert all(trace.names) and len(set(trace.names)) == trace.titles
    assert np.isfinite(trace.views).all() and (np.diff(trace.views) <= 0).all()
    if trace.times is not None:
        assert trace.times[0] == 0 and np.isfinite(trace.times).all() and (np.diff(trace.times) >= 0).all()
        assert np.bincount(trace.ranks).tolist() == trace.views.tolist()
        timed = trace.lasting(60)
        assert (timed.holds > 0).all() and np.isfinite(timed.durations).all()
        json.dumps(describe(trace, 60), allow_nan=False)
