"""A trace's viewers get their zones from their addresses."""

import json

import pytest

from boxfleet import InputError, Scenario, read_trace
from boxfleet.comparison.jobs import Inputs
from boxfleet.workload.prepare import prepare

ZONES = [
    {"name": "wide", "networks": ["10.0.0.0/8"]},
    {"name": "town", "networks": ["10.2.0.0/16", "2001:db8::/32"]},
]
VIEWERS = {"10.2.0.7": 1, "10.1.0.7": 0, "192.0.2.7": -1, "2001:db8::7": 1}
PROXY = "10.9.9.9"
GET = '"GET /v/a.mp4 HTTP/1.1"'
COMBINED = f'- - [01/Mar/2026:20:00:0@ +0000] {GET} 200 900 "-" "player"'
HAPROXY = "[01/Mar/2026:20:00:0@.000] in out/s 0/0/0/1/2 200 900 - - ---- 1/1/1/1/0 0/0"
ISO = "2026-03-01T20:00:0@Z"


def json_line(**fields):
    return json.dumps(fields)


# A header, if any, and a row in which ADDR stands for the address and @ for a digit of the time.
FORMS = {
    "combined": f"ADDR {COMBINED}",
    "with a user": f"ADDR {COMBINED.replace('- -', '- ann')}",
    "with a virtual host": f"{PROXY}:80 ADDR {COMBINED}",
    "forwarded": f'{PROXY} {COMBINED} "ADDR, 10.8.8.8"',
    "nothing forwarded": f'ADDR {COMBINED} "-"',
    "haproxy": f"ADDR:5000 {HAPROXY} {GET}",
    "haproxy, forwarded": f"{PROXY}:5000 {HAPROXY} {{ADDR}} {GET}",
    "s3": f"own bucket [01/Mar/2026:20:00:0@ +0000] ADDR - id REST.GET.OBJECT v/a.mp4 {GET} 200 - 900 900",
    "alb": f'https {ISO} app/lb ADDR:5000 {PROXY}:80 0.0 0.0 0.0 200 200 10 900 {GET} "player"',
    "elb": f"{ISO} lb ADDR:5000 {PROXY}:80 0.0 0.0 0.0 200 200 10 900 {GET}",
    "squid": f"177239520@.000 0 ADDR TCP_MISS/200 900 GET http://h/v/a.mp4 - DIRECT/{PROXY} video/mp4",
    "w3c": "#Fields: date time s-ip c-ip cs-uri-stem sc-status\n"
    f"2026-03-01 20:00:0@ {PROXY} ADDR /v/a.mp4 200",
    "cloudfront": "#Fields: date time c-ip cs-uri-stem sc-status x-forwarded-for\n"
    f"2026-03-01\t20:00:0@\t{PROXY}\t/v/a.mp4\t200\tADDR,%2010.8.8.8",
    "traefik": json_line(StartUTC=ISO, RequestPath="/v/a.mp4", DownstreamStatus=200, ClientHost="ADDR"),
    "caddy": json_line(
        ts="177239520@",
        status=200,
        duration=0,
        request={"uri": "/v/a.mp4", "remote_ip": PROXY, "headers": {"X-Forwarded-For": ["ADDR"]}},
    ),
    "cloudflare": json_line(
        EdgeStartTimestamp=ISO, ClientRequestURI="/v/a.mp4", EdgeResponseStatus=200, ClientIP="ADDR"
    ),
    "fastly": json_line(
        timestamp=ISO, url="/v/a.mp4", response_status=200, response_body_size=9, client_ip="ADDR"
    ),
    "akamai": json_line(reqTimeSec="177239520@", reqPath="/v/a.mp4", statusCode=200, cliIP="ADDR"),
    "table": "time,title,ip\n@,a,ADDR",
    "several addresses": f"time,server_ip,client,title,peer,Viewer address\n@,{PROXY},tv,a,{PROXY},ADDR",
    "table, forwarded": f'time,title,client_ip,x_forwarded_for\n@,a,{PROXY},"ADDR, 10.8.8.8"',
    "table without a header": "177239520@,a,900,ADDR",
    "jsonl": json_line(time=ISO, title="a", user="ann", geo={"addr": "ADDR"}),
}


def written(form):
    *header, row = FORMS[form].split("\n")
    rows = [row.replace("@", str(second)).replace("ADDR", ip) for second, ip in enumerate(VIEWERS)]
    return "\n".join([*header, *rows, ""])


@pytest.mark.parametrize("form", FORMS)
def test_every_format_gives_zones_and_only_when_asked(saved, form):
    path = saved(written(form))
    assert read_trace(path, zones=ZONES).zones.tolist() == list(VIEWERS.values())
    assert read_trace(path).zones is None


def test_a_flag_names_the_column(saved):
    path = saved(written("table, forwarded"))
    assert read_trace(path, zones=ZONES, address_column="client_ip").zones.tolist() == [0] * 4
    assert read_trace(path, zones=ZONES, address_column="none").zones is None
    with pytest.raises(InputError, match="--address-column ip: no such column among 'time', "):
        read_trace(path, zones=ZONES, address_column="ip")


def test_zones_stay_with_their_viewings_through_sorting_spreading_and_cutting(saved):
    lines = [
        f"10.{title}.0.{viewer} - - [01/Mar/2026:20:{viewer // 4:02}:{4 * segment:02} +0000] "
        f'"GET /film{title}/720p/seg{segment}.ts HTTP/1.1" 200 90000 "-" "player"\n'
        for viewer in range(40)
        for title in [1 + viewer % 3]
        for segment in range(3)
    ]
    scenario = Scenario(trace=saved("".join(reversed(lines))), zones=ZONES, duration=60, length=5)
    prepared = prepare(scenario)
    titles = [prepared.names[title] for title in prepared.workload.titles]
    assert len(titles) == 20 and (prepared.workload.times % 1).any()
    assert prepared.workload.zones.tolist() == ["film2" in title for title in titles]


def test_a_note_says_how_viewers_got_their_zones(saved):
    def prepared(text, zones=ZONES):
        return prepare(Scenario(trace=saved(text), zones=zones, warmup=0))

    assert "1 of the 4 viewings are in no zone" in prepared(written("table")).notes[-1]
    unnamed = prepared("time,title,user\n" + "".join(f"{second},a,ann\n" for second in range(50)))
    assert "No addresses were found" in unnamed.notes[-1] and set(unnamed.workload.zones) == {0, 1}
    unlisted = prepared(written("table"), [{"name": "a", "share": 0}, {"name": "b", "share": 1}])
    assert "list no networks" in unlisted.notes[-1] and set(unlisted.workload.zones) == {1}


def test_a_trace_is_read_again_for_other_networks_but_not_for_other_shares(saved):
    first = Scenario(trace=saved(written("table")), zones=ZONES)
    swapped, shared = (
        first.replace(zones=ZONES[::-1]),
        first.replace(zones=[ZONES[0] | {"share": 1}, ZONES[1]]),
    )
    inputs = Inputs.read([first, swapped, shared])
    assert len(inputs.sources) == 2
    assert inputs.sources_of(swapped).table.zones.tolist() == [0, 1, -1, 0]
