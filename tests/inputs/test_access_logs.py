import json
import time
from collections import Counter

import pytest

from boxfleet import InputError, read_trace


def hit(second, path, status=200, client=1, size=100, method="GET"):
    return (
        f"10.0.0.{client} - - [01/Mar/2024:{time.strftime('%H:%M:%S', time.gmtime(second))} +0100] "
        f'"{method} {path} HTTP/1.1" {status} {size} "-" "a \\"quoted\\" player"\n'
    )


def views(trace):
    return dict(zip(trace.names, trace.views.tolist(), strict=True))


def test_only_successful_downloads_count_and_queries_make_no_titles(saved):
    log = [
        hit(9, "/a%20b.mp4?token=2"),
        hit(0, "http://cdn.example/a%20b.mp4?token=1", size=900),
        hit(1, "/gone.mp4", 404),
        hit(2, "/a%20b.mp4", 503),
        hit(3, "/a%20b.mp4", 304, size="-"),
        hit(4, "/a%20b.mp4", method="HEAD"),
        '10.0.0.9 - - [01/Mar/2024:10:00:05 +0100] "\\x16\\x03" 400 0 "-" "-"\n',
        "half a li\n",
    ]
    trace = read_trace(saved("".join(log)))
    assert (trace.format, views(trace), trace.span_s, trace.sizes.tolist()) == (
        "combined",
        {"/a b.mp4": 2},
        9,
        [900],
    )
    assert [(skip.broken, skip.lines) for skip in trace.skips] == [
        (True, [8]),
        (False, [3, 4, 7]),
        (False, [6]),
        (False, [5]),
    ]


def test_a_combined_log_has_no_columns_to_choose_but_its_sizes_can_be_ignored(saved):
    assert read_trace(saved(hit(0, "/a")), size_column="none").sizes is None
    with pytest.raises(InputError, match="--time-column does not apply"):
        read_trace(saved(hit(0, "/a")), time_column="none")


def test_the_ranges_of_one_viewing_are_one_request_in_any_order(saved):
    log = [hit(at, "/a.mp4", 206) for at in (1500, 3000, 0, 10)]  # one viewing, with pauses
    log += [hit(5, "/a.mp4", 206, client=2), hit(9000, "/a.mp4", 206)]
    log += [hit(20, "/b.mp4", 206), hit(20, "/b.mp4")]
    trace = read_trace(path := saved("".join(log)))
    assert (trace.times.tolist(), trace.sizes.tolist(), trace.skipped) == ([0, 5, 20, 9000], [400, 100], 4)
    assert read_trace(path, viewing_gap="10m").requests == 6


@pytest.mark.parametrize(
    ("paths", "title"),
    [
        (["/v/{}/master.m3u8", "/v/{}/hd/index.m3u8", "/v/{}/hd/seg1.ts", "/v/{}/sd/seg2.ts"], "/v/{}"),
        (
            ["/v/{}/manifest.mpd", "/v/{}/init-stream0.m4s", "/v/{}/video/1/seg-7.mp4", "/v/{}/en.vtt"],
            "/v/{}",
        ),
        (["/v/{}/720p/0001.ts", "/v/{}/1080p/0002.ts"], "/v/{}"),
        (["/v/{}/out.m3u8", "/v/{}/out0.ts", "/v/{}/out1.ts"], "/v/{}/out"),
        (["/hls/{}.m3u8", "/hls/{}_720p.m3u8", "/hls/{}_720p_001.ts", "/hls/{}_002.ts"], "/hls/{}"),
    ],
)
def test_a_package_is_one_title_and_its_segments_one_viewing(saved, paths, title):
    watched = [(1, "film1"), (2, "film1"), (1, "film2")]
    log = [
        hit(at, path.replace("{}", film), client=client)
        for client, film in watched
        for at, path in enumerate(paths)
    ]
    trace = read_trace(saved("".join(log) + hit(0, "/v/trailer.mp4")))
    assert views(trace) == Counter(title.format(film) for _, film in watched) + Counter(["/v/trailer.mp4"])
    assert trace.sizes[0] == 100 * len(paths)


def test_cloudfront_requests_begin_time_taken_before_their_line(saved):
    log = (
        "#Version: 1.0\n#Fields: date time sc-bytes c-ip cs-method cs-uri-stem sc-status time-taken\n"
        "2024-03-01\t10:00:00\t500\t10.0.0.1\tGET\t/short.mp4\t200\t1.500\n"
        "2024-03-01\t10:01:00\t900\t10.0.0.2\tGET\t/long.mp4\t200\t100.000\n"
        "2024-03-01\t10:01:00\t0\t10.0.0.2\tGET\t/left.mp4\t000\t0.001\n"
        "#Version: 1.0\n#Fields: cs-uri-stem sc-status date time time-taken c-ip cs-method sc-bytes\n"
        "/long.mp4\t206\t2024-03-01\t10:02:00\t2.000\t10.0.0.2\tGET\t50\n"
        "/long.mp4\t206\t2024-03-01\t10:02:00\t2.000\t10.0.0.3\tGET\t50\n"
    )
    trace = read_trace(saved(log))
    assert (trace.format, trace.times.tolist(), trace.skipped) == ("cloudfront", [0, 38.5, 158], 2)
    assert [trace.names[rank] for rank in trace.ranks] == ["/long.mp4", "/short.mp4", "/long.mp4"]


def test_a_table_with_http_statuses_is_an_access_log(saved):
    text = "time\tmethod\turl\tresponse\tbytes\tagent\n1\tGET\t/a?x\t200\t9\n"
    text += "2\tGET\t/a\t404\t0\n3\tGET\t/a?y\t200\t9\n"
    assert views(read_trace(saved(text))) == {"/a": 2}
    assert views(read_trace(saved("time,title,status\n1,Why?,done\n2,Why? 2,left\n"))) == {
        "Why?": 1,
        "Why? 2": 1,
    }


def test_a_servers_json_log_gives_no_play_times(saved):
    def record(at, status):
        return json.dumps(
            {"ts": at, "request": {"uri": "/a.mp4", "remote_ip": "::1"}, "duration": 0.01, "status": status}
        )

    trace = read_trace(saved("\n".join([record(1, 200), record(2, 206), record(3, 500)])))
    assert (trace.requests, trace.holds) == (1, None)
