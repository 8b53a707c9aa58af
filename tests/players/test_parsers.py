"""Whatever bytes come in, the Range parser gives a sound answer."""

from hypothesis import given
from hypothesis import strategies as st

from boxfleet_wire.http.ranges import evaluate, parse_range

SIZES = st.integers(0, 60)
HEADER = st.one_of(
    st.binary().map(lambda data: data.decode(errors="surrogateescape")),
    st.text("0123456789-, \t²٣+", max_size=20).map("bytes={}".format),
)


@given(
    st.dictionaries(st.sampled_from(["If-Range", "If-Match", "If-None-Match"]), HEADER, max_size=1),
    HEADER,
    SIZES,
)
def test_any_headers_give_spans_inside_the_file(conditions, wanted, size):
    status, spans = evaluate("GET", conditions | {"Range": wanted}, size, '"tag"')
    assert bool(spans) == (status in (200, 206))
    assert all(0 <= start < stop <= size for start, stop in spans) or spans == [(0, 0)]
    assert sum(stop - start for start, stop in spans) <= size


@given(SIZES, SIZES, st.integers(1, 60))
def test_a_range_means_what_a_slice_does(first, more, size):
    data = bytes(range(size))
    for spec, meant in [
        (f"{first}-{first + more}", data[first : first + more + 1]),
        (f"{first}-", data[first:]),
        (f"-{more}", data[-more:] if more else b""),
    ]:
        assert b"".join(data[start:stop] for start, stop in parse_range(f"bytes={spec}", size)) == meant
