"""However a file was saved, it reads as the clean one does."""

import gzip
import io
import json
import random
import struct
import sys
from datetime import UTC, datetime, timedelta, timezone

import pytest
import zstandard

from boxfleet import read_trace
from boxfleet.traces.formats import decoding

START = datetime(2024, 3, 10, 22, 30, tzinfo=UTC)
SIZES = {"Amélie": 1_234_567, "Up Up": 2_500, "007": 800}
ROWS = [(0, "007"), (5, "Amélie"), (5, "Up Up"), (40_000, "Amélie"), (300_000, "Up Up"), (900_000, "Amélie")]


def table(time=lambda at: f"{at.timestamp():.0f}", size=str, header="time,title,size", between=","):
    rows = ((time(START + timedelta(seconds=at)), title, size(SIZES[title])) for at, title in ROWS)
    return "".join(between.join(row) + "\n" for row in (header.split(","), *rows))


def dated(pattern, zone=UTC):
    return table(lambda at: f'"{at.astimezone(zone).strftime(pattern)}"')


def lines(text, change):
    header, *rows = text.splitlines()
    return "\n".join([header, *change(rows)])


def jsonl(record):
    return "".join(json.dumps(record(START.timestamp() + at, title)) + "\n" for at, title in ROWS)


CLEAN = table()
FORMS = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    "two gzip members": gzip.compress(CLEAN[:40].encode()) + gzip.compress(CLEAN[40:].encode()),
    "two zstd frames": zstandard.compress(CLEAN[:40].encode()) + zstandard.compress(CLEAN[40:].encode()),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "decomposed accents": CLEAN.replace("é", "e\u0301", 1),
    "no-break space": CLEAN.replace("Up Up", "Up\xa0Up", 1),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "tabs": table(between="\t"),
    "semicolons": table(between=";"),
    "pipes": table(between="|"),
    "spaces around": table(between=" , "),
    "separator line": "sep=;\n" + table(between=";"),
    "all quoted": "".join('"' + row.replace(",", '","') + '"\n' for row in CLEAN.splitlines()),
    "line break in a cell": CLEAN.replace("Up Up", '"Up\nUp"'),
    "trailing separators": CLEAN.replace("\n", ",\n") + ",,,\n,,,\n",
    "blank rows": "\n\n" + CLEAN.replace("\n", "\n  \n"),
    "title above": "Views by title, March\nExported,2024-04-01\n\n" + CLEAN,
    "details above": "Report title,Plays by date\nDate,Monday\n" + CLEAN,
    "a year as a column": CLEAN.replace("\n", ",2023\n"),
    "comments": "# made by hand\n" + lines(CLEAN, lambda rows: [rows[0], "# a remark", *rows[1:]]),
    "commented header": "# " + CLEAN,
    "no header": CLEAN.partition("\n")[2],
    "letter case": table(header="TIME,Title,SIZE"),
    "other names": table(header="Request time (UTC),videoId,File size"),
    "other order": "".join(",".join(["x", *row.split(",")[::-1]]) + "\n" for row in CLEAN.splitlines()),
    "rows out of order": lines(CLEAN, lambda rows: random.Random(1).sample(rows, len(rows))),
    "rows reversed": lines(CLEAN, reversed),
    "grouped with commas": table(size=lambda size: f'"{size:,}"'),
    "grouped with points": table(size=lambda size: f"{size:,}".replace(",", "."), between=";"),
    "grouped with spaces": table(size=lambda size: f"{size:,}".replace(",", "\u202f")),
    "unit in the cell": table(size=lambda size: f"{size / 1000} kB"),
    "unit in the header": table(
        size=lambda size: f"{size / 1e6:f}".replace(".", ","), header="time,title,size_mb", between=";"
    ),
    "milliseconds": table(lambda at: f"{at.timestamp() * 1e3:.0f}"),
    "nanoseconds": table(lambda at: f"{at.timestamp() * 1e9:.0f}"),
    "seconds from 0": table(lambda at: f"{(at - START).total_seconds():.3f}"),
    "minutes by the header": table(
        lambda at: str((at - START) / timedelta(minutes=1)), header="time_min,title,size"
    ),
    "date and time apart": table(lambda at: f"{at:%Y-%m-%d,%H:%M:%S}", header="date,time,title,size"),
    "mixed zones": table(lambda at: at.astimezone(timezone(timedelta(minutes=30 * at.day))).isoformat()),
    "named zone": dated("%a %b %d %H:%M:%S EST %Y", timezone(timedelta(hours=-5))),
    **{
        pattern: dated(pattern)
        for pattern in (
            "%Y-%m-%dT%H:%M:%SZ",
            "%Y-%m-%d %H:%M:%S UTC",
            "%Y/%m/%d %H:%M:%S",
            "%Y%m%d%H%M%S",
            "%d.%m.%y %H:%M:%S",
            "%d/%m/%Y %H:%M:%S",
            "%m/%d/%Y %I:%M:%S %p",
            "%d/%b/%Y:%H:%M:%S %z",
            "%a, %d %b %Y %H:%M:%S GMT",
            "%B %d, %Y, %I:%M:%S %p",
        )
    },
    "json lines": jsonl(
        lambda at, title: {"time": at, "title": title, "size": SIZES[title], "x": float("nan")}
    ),
    "nested json": jsonl(lambda at, title: {"TS": str(at), "video": {"title": title, "size": SIZES[title]}}),
}


def requests_of(trace):
    return [
        (at, trace.names[rank]) for at, rank in zip(trace.times.tolist(), trace.ranks.tolist(), strict=True)
    ]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_requests(saved, form):
    trace = read_trace(saved(FORMS[form]))
    assert requests_of(trace) == ROWS
    assert (list(trace.names), trace.sizes.tolist()) == (list(SIZES), list(SIZES.values()))
    assert trace.skipped == 0


@pytest.mark.parametrize(
    "form", ["windows line ends", "utf-16", "line break in a cell", "%m/%d/%Y %I:%M:%S %p"]
)
def test_nothing_depends_on_where_a_block_ends(saved, monkeypatch, form):
    for size in range(96, 112):
        monkeypatch.setattr(decoding, "_BLOCK_BYTES", size * (2 if form == "utf-16" else 1))
        assert requests_of(read_trace(saved(FORMS[form]))) == ROWS


def test_standard_input_may_be_packed(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(FORMS["two zstd frames"])))
    assert requests_of(read_trace("-")) == ROWS


@pytest.mark.parametrize("pack", [bytes, gzip.compress, zstandard.compress])
def test_the_cache_simulators_formats(saved, pack):
    rows = [(100, 7, 512), (101, 2**63 + 1, 4096), (105, 7, 512)]
    files = {
        "text": "".join(f"{at}  {title} {size}\n" for at, title, size in rows).encode(),
        "oracle-general": b"".join(struct.pack("<IQIq", *row, -1) for row in rows),
    }
    for format, content in files.items():
        trace = read_trace(saved(pack(content)))
        assert (trace.format, trace.sizes.tolist()) == (format, [512, 4096])
        assert requests_of(trace) == [(0, "7"), (1, str(2**63 + 1)), (5, "7")]


def test_play_times_in_several_spellings(saved):
    trace = read_trace(saved("time,title,duration\n1,a,90\n2,a,1:30\n3,a,1.5m\n4,a,0:01:30\n5,a,n/a\n"))
    assert trace.holds.tolist() == [90, 90, 90, 90, 0]


@pytest.mark.parametrize(
    "text",
    [
        "title,views\nB,870\nA,12300\n007,5\n",
        'Top titles\n\nRank,Video title,Views\n1,A,"12,300"\n2,B,870\n3,007,5\n,Total,"13,175"\n',
        "Views;Title\n12.300;A\n870;B\n5;007\n",
        'Content,Video title,Video publish time,Views\nx,A,"Jan 5, 2024",12.3K\ny,B,,870\nz,007,,5\n',
        "date,title,views\n2024-01-01,A,12000\n2024-01-02,A,300\n2024-01-01,B,870\n2024-01-01,007,5\n",
        "A\t12300\nB\t870\n007\t5\n",
        "Our film,Plays\nA,12 300\nB,870\n007,5\n".encode("utf-16"),
    ],
)
def test_popularity_tables(saved, text):
    table = read_trace(saved(text))
    assert dict(zip(table.names, table.views.tolist(), strict=True)) == {"A": 12300, "B": 870, "007": 5}
    assert (table.requests, table.span_s) == (None, None)


def test_a_film_called_total_stays(saved):
    assert list(read_trace(saved("title,views\nTotal,50\nA,40\n#1 Hit,30\n")).names) == [
        "Total",
        "A",
        "#1 Hit",
    ]


def test_many_titles_across_blocks_keep_their_names_and_counts(saved, monkeypatch):
    monkeypatch.setattr(decoding, "_BLOCK_BYTES", 2000)
    titles = random.Random(0).choices(
        [f"a title with a long name, number {n}"[n % 30 :] for n in range(3000)], k=6000
    )
    trace = read_trace(saved("time;title\n" + "".join(f"{at};{title}\n" for at, title in enumerate(titles))))
    assert [title for _, title in requests_of(trace)] == [title.strip() for title in titles]
