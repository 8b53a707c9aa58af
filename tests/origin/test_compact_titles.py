"""A title's compact form says just what its spelt-out form does."""

import json
from contextlib import suppress

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from boxfleet_wire import limits
from boxfleet_wire.catalogue.chunking import Chunking
from boxfleet_wire.catalogue.compact import compacted, outline, spelt_out, with_digests
from boxfleet_wire.catalogue.file_format import decode_annex
from boxfleet_wire.catalogue.files import File, digests_of, piece_size_for
from boxfleet_wire.catalogue.finding import Catalogue
from boxfleet_wire.catalogue.listing import Listed, Listing, encode, weight_of
from boxfleet_wire.catalogue.reader import VERSION_HEADER
from boxfleet_wire.catalogue.series import Series
from boxfleet_wire.catalogue.titles import Rendition, Segment, Title, WholeFiles, start_times
from boxfleet_wire.errors import InputError
from tests.players.support import get
from tests.support.ladders import write_ladder

NAMES = st.lists(st.text("ab1/\n", min_size=1, max_size=4), min_size=1, max_size=12, unique=True)


def made_file(path, size, role="media"):
    return File(path, size, 8, digests_of((path.encode() * size)[:size], 8), role, stamp="5")


@st.composite
def titles(draw):
    """Renditions of whole files, with gaps, or in ranges of one file."""
    files, renditions = [made_file("show/master.m3u8", 5, "playlist")], []
    for number in range(draw(st.integers(1, 3))):
        names, form = draw(NAMES), draw(st.sampled_from(["files", "gaps", "ranges"]))
        durations = [draw(st.sampled_from([0.5, 2.002, 4.0])) for _ in names]
        segments = []
        if form == "ranges":
            files.append(made_file(f"show/{number}.mp4", 20 * len(names)))
        for index, (name, at_s) in enumerate(zip(names, start_times(durations), strict=False)):
            if form != "ranges":
                files.append(
                    made_file(f"show/{number}-{name.replace('//', '-')}.ts", draw(st.integers(1, 30)))
                )
            start, stop = (20 * index, 20 * index + 20) if form == "ranges" else (0, files[-1].size)
            segments.append(
                Segment(len(files) - 1, start, stop, at_s * (1 + (form == "gaps")), durations[index])
            )
        renditions.append(Rendition(10.0, tuple(segments)))
    return Title("show", tuple(files), 9.0, tuple(renditions))


@given(titles(), st.sampled_from([None, 1.0, 5.0]))
def test_it_has_the_same_files_and_chunks(title, chunk_s):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(limits, "INLINE_DIGESTS_BYTES", 64)
        light, annexes = outline(compacted(title))
    light = decode_annex(encode(light), Title, "details")
    assert spelt_out(with_digests(light, annexes)) == title
    assert (light.id, light.size) == (title.id, title.size)

    catalogue, listing = Catalogue([light]), Listing()
    listing.apply([Listed.of(light)])
    for place, file in enumerate(title.files):
        found = catalogue.find(file.path)
        assert (found.place, found.file.id, found.file.size) == (place, file.id, file.size)
        assert next(listing.candidates(file.path)).path == "show"
        if found.file.listed_in:
            annex, at = found.file.listed_in
            assert annexes[annex][at:].startswith(file.digests)
    assert catalogue.find("show/0-c.ts") is None

    for by_rendition in (True, False):
        ours, plain = Chunking(light, by_rendition, chunk_s), Chunking(title, by_rendition, chunk_s)
        assert ours.by_id().keys() == plain.by_id().keys()
        for rendition in range(len(title.renditions)):
            for each in title.segments(rendition):
                chunk = ours.chunk_for(each.file, each.start, each.stop)
                assert chunk.id == plain.chunk_for(each.file, each.start, each.stop).id
                assert chunk.find(title.files[each.file].path, each.start, each.stop) is not None


@given(titles(), st.text('0123456789AQz-"[],./n\\', max_size=3), st.data())
def test_details_with_anything_spliced_in_are_refused_or_sound(title, insert, data):
    good = encode(compacted(title))
    at = data.draw(st.integers(0, len(good)))
    with suppress(InputError):
        title = decode_annex(good[:at] + insert.encode() + good[at + len(insert) :], Title, "details")
        assert all(".." not in file.path.split("/") for file in title.files)
        for chunk in Chunking(title, True).by_id().values():
            assert chunk.grows or sum(chunk.locate(piece)[2] for piece in range(chunk.pieces)) == chunk.size


def test_a_film_weighs_under_half_a_megabyte():
    files, renditions = [made_file("film/master.m3u8", 5, "playlist")], []
    for rate in (16_000, 16_000, 100_000, 200_000, 375_000, 560_000, 750_000):
        size, first, number = 4 * rate, len(files), len(renditions)
        digests = bytes(32 * -(-size // piece_size_for(size)))
        files += [
            File(f"film/{number}/s{at:05}.m4s", size, piece_size_for(size), digests) for at in range(1800)
        ]
        renditions.append(
            Rendition(rate, tuple(Segment(first + at, 0, size, 4.0 * at, 4.0) for at in range(1800)))
        )
    film = Title("film", tuple(files), 7200.0, tuple(renditions))
    light, _ = outline(compacted(film))
    assert len(msgspec.msgpack.encode(light)) < weight_of(light) < 500_000 < weight_of(film) / 40
    assert len(Chunking(light, True).chunks) == 840


@pytest.mark.parametrize("version", [1, 2])
async def test_the_api_gives_earlier_versions_with_all_their_digests(fleet, monkeypatch, version):
    monkeypatch.setattr(limits, "INLINE_DIGESTS_BYTES", 0)
    segments = write_ladder(fleet.media / "show", rates=[10_000])
    await fleet.start(boxes=0)
    assert fleet.control.titles.catalogue.find("show/10000/0.ts").file.listed_in
    answer = await get(fleet, f"{fleet.url}/api/v1/catalogue", headers={VERSION_HEADER: str(version)})
    (title,) = json.loads(answer.body)["titles"]
    files = [title] if version == 1 else title["details"]["files"]
    digests = b"".join(msgspec.convert(file["digests"], bytes) for file in files)
    assert json.loads(answer.body)["version"] == version
    assert all(digests_of(data, 16384) in digests for data in segments.values())


@pytest.mark.parametrize(
    ("declared", "sizes", "estimated"),
    [
        (1000, [], 1000),
        (1000, [2000], 1000),
        (1000, [400], 300),
        (1000, [40_000], 10_000),
        (1000, [400] * 15, 100),
    ],
)
def test_an_upstreams_chunk_is_estimated_by_what_has_been_measured(declared, sizes, estimated):
    series = Series.unmeasured(1, [f"film/{number}.ts" for number in range(1800)])
    rendition = Rendition(declared, WholeFiles.of(1, [4.0] * 1800))
    film = Title("film", (made_file("film/a.m3u8", 5, "playlist"),), 7200.0, (rendition,), series=(series,))
    chunking = Chunking(film, by_rendition=True)
    unmeasured_id = chunking.chunk(0, 7).id
    for place, size in enumerate(sizes, 1):
        chunking.note_measured(place, size)
    chunk = chunking.chunk(0, 7)
    assert (chunk.id, chunk.size, chunk.share) == (unmeasured_id, 60 * estimated, pytest.approx(1 / 120))
