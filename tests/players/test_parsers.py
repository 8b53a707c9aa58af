"""Whatever bytes come in, the Range and catalogue parsers give a sound answer or a clear error."""

import json
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from boxfleet_wire.catalogue import Catalogue, File, Title
from boxfleet_wire.errors import InputError
from boxfleet_wire.ranges import evaluate, parse_range

SIZES = st.integers(0, 60)
HEADER = st.one_of(
    st.binary().map(lambda data: data.decode(errors="surrogateescape")),
    st.text("0123456789-, \t²٣+", max_size=20).map("bytes={}".format),
)
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text("a./\0é", max_size=5),
    lambda inner: st.lists(inner, max_size=3),
    max_leaves=5,
)
GOOD = Catalogue(
    [
        Title("film.mp4", (File("", 10),), 8, bytes(64), 2.0),
        Title("show", (File("a.m3u8", 3), File("empty", 0), File("v/0.ts", 8)), 8, bytes(64)),
    ]
).encode()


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


def check_is_refused_or_sound(data):
    with suppress(InputError):
        catalogue = Catalogue.decode(data, "the file")
        assert list(Catalogue.decode(catalogue.encode(), "again")) == list(catalogue)
        for title in catalogue:
            assert sum(title.locate(piece)[2] for piece in range(title.pieces)) == title.size
            assert len(title.id) == 16
            for file in range(len(title.files)):
                assert not {"..", ""} & set(title.file_path(file).split("/"))
                assert Catalogue([title]).find(title.file_path(file)) == (title, file)


@given(st.binary(max_size=8), st.integers(0, len(GOOD)), st.integers(0, len(GOOD)))
def test_a_catalogue_with_any_bytes_spliced_in(data, at, cut):
    check_is_refused_or_sound(GOOD[:at] + data + GOOD[at + cut :])
    check_is_refused_or_sound(GOOD[:at] + data + GOOD[at + len(data) :])


@given(st.integers(0, 1), st.sampled_from(Title.__struct_fields__), JSON)
def test_a_catalogue_with_any_value_in_a_field(title, field, value):
    document = json.loads(GOOD)
    document["titles"][title][field] = value
    check_is_refused_or_sound(json.dumps(document).encode())


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (b'"version":1', b'"version":2', "format version 2"),
        (b"film.mp4", b"../film.mp4", "leads out"),
        (b"v/0.ts", b"/etc/0.ts", "leads out"),
        (b"v/0.ts", b"a.m3u8", "twice"),
        (b'"show"', b'"film.mp4"', "twice"),
        (b'["",10]', b'["",100]', "one digest"),
    ],
)
def test_a_bad_catalogue_is_refused_with_its_cause(old, new, words):
    with pytest.raises(InputError, match=words):
        Catalogue.decode(GOOD.replace(old, new), "the file")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_a_catalogue_saved_by_an_editor_reads_the_same(encoding):
    text = json.dumps(json.loads(GOOD), indent=2).replace("\n", "\r\n")
    assert Catalogue.decode(text.encode(encoding), "the file").encode() == GOOD
