"""The same four responses, as each server writes them, are the same three viewings."""

import gzip
import json
import sys
from datetime import UTC, datetime, timedelta

import openpyxl
import pyarrow
import pyarrow.parquet
import pytest

from boxfleet import InputError, read_trace
from boxfleet.log_formats import LOG_FORMATS

START = datetime(2025, 6, 9, 23, 59, 50, tzinfo=UTC)
AGENT = "Player/2.1 (a b; c)"
# Second of arrival, seconds taken, address, path, status, bytes.
RESPONSES = [
    (0, 25, "203.0.113.7", "/m/one.mp4", 200, 7000),
    (4, 1, "2001:db8::7", "/m/two.mp4", 200, 3000),
    (9, 2, "203.0.113.8", "/m/gone.mp4", 404, 90),
    (20, 3, "203.0.113.8", "/m/one.mp4", 200, 7000),
]


def written(template, head=""):
    """In a template, `at` is when the request came and `end` when its response ended."""
    lines = []
    for second, taken, ip, path, status, size in RESPONSES:
        at, end = START + timedelta(seconds=second), START + timedelta(seconds=second + taken)
        values = {"at": at, "end": end, "at_s": at.timestamp(), "end_s": end.timestamp(), "s": taken}
        values |= {"ms": taken * 1000, "ip": ip, "path": path, "status": status, "size": size, "agent": AGENT}
        lines.append(template.format(**values))
    return head + "\n".join(lines) + "\n"


def as_json(record):
    """A value in <> is a number."""
    text = json.dumps(record).replace("{", "{{").replace("}", "}}").replace('"<', "{").replace('>"', "}")
    return written(text.replace("(", "{").replace(")", "}"))


CLF, ISO = "{at:%d/%b/%Y:%H:%M:%S}", "{at:%Y-%m-%dT%H:%M:%S.%fZ}"
COMBINED = "{ip} - - [" + CLF + ' +0000] "GET {path} HTTP/2.0" {status} {size} "-" "{agent}"'
HAPROXY = "{ip}:4711 [" + CLF + ".000] www~ pool/a 0/0/0/1/{ms} {status} {size} - - ---- 2/2/0/0/0 0/0 "
BALANCER = "{ip}:4711 10.0.0.9:80 0.001 0.002 0.000 {status} {status} 120 {size} "
BALANCER += '"GET https://a.example:443{path} HTTP/1.1"'
FASTLY = as_json(
    {
        "timestamp": "(at:%Y-%m-%dT%H:%M:%S%z)",
        "client_ip": "(ip)",
        "host": "a.example",
        "url": "(path)",
        "request_method": "GET",
        "response_status": "<status>",
        "response_body_size": "<size>",
    }
)
LOGS = [
    ("combined", written(COMBINED + ' 17 "web@docker" "http://10.0.0.9:80" {ms}ms')),
    ("combined", written("Jun  9 23:59:50 edge nginx[12]: " + COMBINED)),
    ("haproxy", written(HAPROXY + '"GET {path} HTTP/1.1"')),
    (
        "haproxy",
        written(
            "<134>2025-06-09T23:59:50Z lb haproxy[3]: " + HAPROXY + '{{a|b c}} "GET {path} HTTP/1.1" 0/0'
        ),
    ),
    (
        "squid",
        written("{end_s:.3f} {ms:6} {ip} TCP_HIT/{status} {size} GET http://a.example{path} - NONE/- -"),
    ),
    (
        "s3",
        written(
            "9f0e media [" + CLF + " +0000] {ip} - 5A1 REST.GET.OBJECT key "
            '"GET {path}?X-Amz-Expires=60 HTTP/1.1" {status} - {size} {size} {ms} 8 "-" "{agent}" - h= SigV4'
        ),
    ),
    ("alb", written("h2 " + ISO + " app/web/1f " + BALANCER + ' "{agent}" - - arn "Root=1-2" "-" "-" 0')),
    ("elb", written(ISO + " web " + BALANCER + ' "{agent}" - -')),
    (
        "w3c",
        written(
            "{end:%Y-%m-%d %H:%M:%S} GET {path} - {ip} Player/2.1+(a) {status} 0 {size} {ms}",
            "#Fields: date time cs-method cs-uri-stem cs-uri-query c-ip cs(User-Agent) sc-status "
            "sc-win32-status sc-bytes time-taken\n",
        ),
    ),
    (
        "w3c",
        written(
            '{end:%Y-%m-%d %H:%M:%S} "{agent} ""x""" {s}.000 {ip} GET {path}?t=1 {status} {size}',
            "#Fields: date time cs(User-Agent) time-taken c-ip cs-method cs-uri sc-status bytes\n"
            "#Software: Apache Tomcat/10.1\n",
        ),
    ),
    (
        "traefik",
        as_json(
            {
                "ClientAddr": "(ip):4711",
                "DownstreamContentSize": "<size>",
                "DownstreamStatus": "<status>",
                "Duration": "<ms>",
                "OriginStatus": 0,
                "RequestContentSize": 0,
                "RequestCount": 12,
                "RequestMethod": "GET",
                "RequestPath": "(path)",
                "StartUTC": "(at:%Y-%m-%dT%H:%M:%S).000000000Z",
                "time": "(end:%Y-%m-%dT%H:%M:%SZ)",
            }
        ),
    ),
    (
        "caddy",
        as_json(
            {
                "ts": "<end_s>",
                "request": {
                    "client_ip": "(ip)",
                    "method": "GET",
                    "uri": "(path)",
                    "headers": {"Accept": ["*"]},
                },
                "bytes_read": 0,
                "user_id": "",
                "duration": "<s>",
                "size": "<size>",
                "status": "<status>",
                "resp_headers": {"Date": ["today"], "Content-Length": ["(size)"]},
            }
        ),
    ),
    (
        "cloudflare",
        as_json(
            {
                "ClientIP": "(ip)",
                "ClientRequestBytes": 900,
                "ClientRequestMethod": "GET",
                "ClientRequestURI": "(path)",
                "EdgeEndTimestamp": "(end_s:.0f)000000000",
                "EdgeResponseBytes": "<size>",
                "EdgeResponseStatus": "<status>",
                "EdgeStartTimestamp": "(at_s:.0f)000000000",
            }
        ),
    ),
    ("fastly", FASTLY),
    (
        "fastly",
        "".join(f"<134>2025-06-09T23:59:50Z cache-ams1 logs[7]: {line}\n" for line in FASTLY.splitlines()),
    ),
    (
        "akamai",
        as_json(
            {
                "reqTimeSec": "(at_s:.3f)",
                "bytes": "(size)",
                "cliIP": "(ip)",
                "statusCode": "(status)",
                "reqMethod": "GET",
                "reqPath": "(path)",
                "objSize": "(size)",
                "totalBytes": "99999",
                "transferTimeMSec": "(ms)",
            }
        ),
    ),
]


def assert_the_three_viewings(trace):
    assert (trace.times.tolist(), trace.ranks.tolist()) == ([0, 4, 20], [0, 1, 0])
    assert (list(trace.names), trace.sizes.tolist()) == (["/m/one.mp4", "/m/two.mp4"], [7000, 3000])
    assert ([skip.reason for skip in trace.skips], trace.holds) == (["failed requests"], None)


@pytest.mark.parametrize(("name", "text"), LOGS, ids=[name for name, _ in LOGS])
def test_each_servers_log(saved, name, text):
    for flags in ({}, {"trace_format": name}):
        trace = read_trace(saved(text), **flags)
        assert trace.format == name
        assert_the_three_viewings(trace)


@pytest.mark.parametrize(("name", "text"), LOGS, ids=[name for name, _ in LOGS])
def test_a_log_saved_from_a_terminal_with_its_colours(saved, name, text):
    trace = read_trace(saved("".join(f"\x1b[1;32m{line}\x1b[m\x1b[K\n" for line in text.splitlines())))
    assert trace.format == name
    assert_the_three_viewings(trace)


def test_every_format_has_a_sample():
    assert {format.name for format in LOG_FORMATS} <= {name for name, _ in LOGS}


@pytest.mark.parametrize(
    ("log_format", "template"),
    [
        (
            "$msec|$remote_addr|$request|$status|$bytes_sent|$request_time|$http_user_agent",
            "{end_s:.3f}|{ip}|GET {path} HTTP/1.1|{status}|{size}|{s}.000|{agent}",
        ),
        (
            """log_format cdn '$time_iso8601 $http_x_forwarded_for up=$upstream_addr '
                              '$uri$is_args$args ${status} "$http_user_agent" $body_bytes_sent';""",
            '{at:%Y-%m-%dT%H:%M:%S}+00:00 {ip}, 10.1.1.1 up=a:80, b:80 {path}?k=1 {status} "{agent}" {size}',
        ),
        (
            r"$time_local\t$request_method\t$request_uri\t$status\t$bytes_sent",
            CLF + " +0000\tGET\t{path}\t{status}\t{size}",
        ),
    ],
)
def test_any_other_log_by_its_nginx_format(saved, log_format, template):
    path = saved(written(template))
    assert_the_three_viewings(read_trace(path, log_format=log_format))
    with pytest.raises(InputError, match="no line fits --log-format"):
        read_trace(path, log_format='$remote_addr [$time_local] "$request"')
    with pytest.raises(InputError, match="single quotes"):
        read_trace(path, log_format=' [] "" ')


def test_the_objects_size_and_not_a_ranges_is_the_titles(saved):
    line = (
        "9f0e media [" + CLF + ' +0000] {ip} - 5A1 REST.GET.OBJECT k "GET /f.mp4 HTTP/1.1" 206 - 250 1000 9'
    )
    trace = read_trace(saved(written(line))).lasting(100)
    assert (trace.sizes.tolist(), trace.holds.tolist()) == ([1000], [25, 25, 50])


def test_a_w3c_time_taken_of_unknown_unit_is_not_used(saved):
    head = "#Fields: date time cs-uri-stem sc-status sc-bytes time-taken\n"
    trace = read_trace(saved(written("{at:%Y-%m-%d %H:%M:%S} {path} {status} {size} {ms}", head)))
    assert_the_three_viewings(trace)
    assert any("time-taken" in note for note in trace.notes())


def columns():
    seconds, _, _, paths, statuses, sizes = zip(*RESPONSES, strict=True)
    times = [START + timedelta(seconds=second) for second in seconds]
    return {"time": times, "url": paths, "status": statuses, "bytes": sizes}


def test_parquet_also_nested_and_packed(tmp_path):
    table, path = columns(), tmp_path / "log"
    table |= {"request": [{"url": url.encode()} for url in table.pop("url")], "tags": [[1], [], [2], None]}
    pyarrow.parquet.write_table(pyarrow.table(table), path, row_group_size=3)
    trace = read_trace(path)
    assert trace.format == "parquet"
    assert_the_three_viewings(trace)
    whole = path.read_bytes()
    path.write_bytes(gzip.compress(whole))
    assert_the_three_viewings(read_trace(path))
    path.write_bytes(whole[:-30])
    with pytest.raises(InputError, match="cannot read it as parquet"):
        read_trace(path)


def test_a_workbook_with_a_heading_and_several_sheets(tmp_path):
    book, path, table = openpyxl.Workbook(), tmp_path / "report.xlsx", columns()
    table["time"] = [time.replace(tzinfo=None) for time in table["time"]]
    log, top = book.create_sheet("Log"), book.create_sheet("Top")
    for row in (["Last night"], [], list(table), *zip(*table.values(), strict=True)):
        log.append(row)
    for row in (["Title", "Views", "Runtime"], ["Dune", 12, timedelta(minutes=90)]):
        top.append(row)
    book.save(path)
    assert_the_three_viewings(trace := read_trace(path))
    assert trace.format == "xlsx" and any("--sheet" in note for note in trace.notes())
    assert read_trace(path, sheet="Top").durations.tolist() == [5400]
    with pytest.raises(InputError, match="'Log', 'Top'"):
        read_trace(path, sheet="Other")


def test_a_missing_extra_says_what_to_install(tmp_path, monkeypatch):
    pyarrow.parquet.write_table(pyarrow.table(columns()), tmp_path / "parquet")
    openpyxl.Workbook().save(tmp_path / "xlsx")
    for extra, module in (("parquet", "pyarrow"), ("xlsx", "openpyxl")):
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(InputError, match=rf"pip install 'boxfleet\[{extra}\]'"):
            read_trace(tmp_path / extra)
