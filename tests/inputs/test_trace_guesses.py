"""A guess that the cells contradict is put right, or refused with the flag that settles it."""

import pytest

from boxfleet import InputError, read_trace

T = 1_750_000_000


def rows(template, header=None, count=6):
    """Rows ten seconds apart, for two titles in turn."""
    lines = [
        template.format(n=n, at=T + 10 * n, since=10 * n, film=f"film{n % 2}", noise=(n * 7) % 5 + 1)
        for n in range(count)
    ]
    return "\n".join([header, *lines] if header else lines)


@pytest.mark.parametrize(
    "text",
    [
        rows("{at},10.0.0.{n},{film}", "time,key,name"),
        rows("2025-06-15 10:00:{since:02} {film}"),
        rows("{at},fe80::{n},{film}", "time,object,id"),
        rows("0.{noise}5,{at},{film}", "request_time,logged_date,path"),
        rows("{noise}00,{at},{film}", "time,seen_date,title"),
        rows("{since},0.00{n}1,{film}", "unix_offset,time_to_first_byte,object_id"),
        rows("2019-05-0{noise},{at},{film}", "upload_date,log_time_utc,title"),
    ],
)
def test_a_column_that_only_has_the_name_is_passed_over(saved, text):
    trace = read_trace(saved(text))
    assert (trace.span_s, list(trace.names), trace.requests) == (50, ["film0", "film1"], 6)


@pytest.mark.parametrize(
    ("text", "cause", "flags"),
    [
        (rows("{at} 10.0.0.{n} GET {film}"), "holds addresses", {"title_column": 4}),
        (rows("{at} Oct {film}"), "holds month names", {"title_column": 3}),
        (rows("{at} 0.{noise}5 {film}"), "holds times or durations", {"title_column": 3}),
        (rows("{at} {noise} /{film}"), "has URLs", {"title_column": 3}),
        (rows("{noise}\t{film}\t4\t{at}"), "looks more like the time", {"time_column": 4}),
        (rows("{at},10.0.0.{n},{film}", "time,id,what"), "holds addresses", {"title_column": "what"}),
        (
            rows("0.{noise}5,{since},{film}", "time,tick,title"),
            "how long something took",
            {"time_column": "tick"},
        ),
        (rows("{n}0,{since},{film}", "response_time,tick,title"), "how long", {"time_column": "tick"}),
    ],
)
def test_with_no_better_column_the_file_is_refused(saved, text, cause, flags):
    with pytest.raises(InputError, match=f"{cause}.*--{next(iter(flags)).replace('_', '-')}"):
        read_trace(saved(text))
    trace = read_trace(saved(text), **flags)
    assert (trace.span_s, trace.titles, trace.requests) == (50, 2, 6)


def test_films_may_be_named_like_months(saved):
    assert read_trace(saved("title,views\nMay,3\nAugust,2\nHeat,1\n")).titles == 3


@pytest.mark.parametrize("dated", ["Premiere date", "Published time", "Date added"])
def test_a_table_with_release_dates_is_no_trace(saved, dated):
    table = read_trace(saved(f"Film,{dated},Minutes watched\nA,2021-03-04,50\nB,,700\n"))
    assert (table.requests, table.views.tolist(), table.durations) == (None, [700, 50], None)
    assert table.columns == {"title": "Film", "views": "Minutes watched"}


def test_one_dated_row_a_title_is_a_doubt(saved):
    path = saved("title,date,audience\nA,2020-01-05,7\nB,2021-07-01,9\nC,2019-02-03,4\n")
    with pytest.raises(InputError, match=r"--views-column.*'audience'.*--time-column"):
        read_trace(path)
    assert read_trace(path, views_column="audience").views.tolist() == [9, 7, 4]
    assert read_trace(path, time_column="date").requests == 3


def test_total_watch_time_is_not_a_titles_length(saved):
    text = "video,plays,watch_time_minutes,duration\nA,40,900,95\nB,10,70,30\n"
    assert read_trace(saved(text)).durations.tolist() == [95, 30]
    table = read_trace(saved(text), runtime_column="none")
    assert table.durations is None and any("sum over all views" in note for note in table.notes())


@pytest.mark.parametrize(
    ("header", "cells", "flags"),
    [
        ("watch_time_s,duration_min", "9,5", {}),
        ("playDuration,videoLength", "9,300", {}),
        ("view_duration,video_duration", "9000,300000", {}),
        ("view_duration,video_duration", '"9,000","300,000"', {}),
        ("played,runtime", "0.0025,0:05", {"duration_unit": "h"}),
        ("played,runtime", "0.15,5", {"duration_unit": "min"}),
    ],
)
def test_a_viewings_play_time_is_not_its_titles_length(saved, header, cells, flags):
    trace = read_trace(saved(rows("{at},{film}," + cells, "time,title," + header)), **flags).lasting(1200)
    assert (set(trace.holds), set(trace.durations)) == ({9}, {300})


def test_leaving_at_once_and_looping_stay_within_the_title(saved):
    trace = read_trace(saved("time,title,play_time,duration\n1,a,0,60\n2,a,200,60\n3,a,,60\n")).lasting(1200)
    assert trace.holds.tolist() == [0.001, 60, 60]


def test_an_unknown_column_that_may_be_the_play_time_is_named(saved):
    notes = read_trace(saved(rows("{at},{film},5", "time,title,stay_duration"))).notes()
    assert any("'stay_duration'" in note and "--duration-column" in note for note in notes)


def test_a_bad_optional_cell_costs_only_that_cell(saved):
    trace = read_trace(saved("time,title,size,duration\n1,a,#DIV/0!,5\n2,b,70,-3\n3,b,70,4\n"))
    assert (trace.skipped, trace.sizes.tolist(), trace.holds.tolist()) == (0, [70, 0], [5, 0, 4])
    assert sum("'#DIV/0!' on line 2" in note or "'-3' on line 3" in note for note in trace.notes()) == 2


@pytest.mark.parametrize("ending", ["", "\n"])
def test_decades_are_no_error_and_a_stray_time_is_skipped(saved, ending):
    years = "".join(f"{year}-06-01,film{year % 2}\n" for year in range(1992, 2025))
    trace = read_trace(saved(f"date,title\n{years}1970-01-01,other{ending}"))
    assert (trace.requests, trace.titles, trace.skips[0].lines) == (33, 2, [35])


def test_a_lone_time_far_from_the_rest_gets_a_note(saved):
    trace = read_trace(saved(rows("{at},{film}", "time,title") + f"\n{T - 10**8},film0"))
    assert any("parts 1 of the rows from the rest" in note for note in trace.notes())


def test_an_exponent_shows_the_decimal_mark(saved):
    assert read_trace(saved("title,views\na,6.000E+03\n")).views.tolist() == [6000]
