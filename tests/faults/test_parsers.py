"""Any bytes give a message, a lease or a refusal, and no message that parses can upset the tracker."""

from contextlib import suppress

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from boxfleet_wire.catalogue.chunking import Chunking
from boxfleet_wire.errors import PeerError
from boxfleet_wire.protocol import messages
from boxfleet_wire.protocol.inventory import Held, shelves_of
from boxfleet_wire.protocol.lease import LEASE_BYTES, Lease, Signer, to_token
from boxfleet_wire.viewing.signing import is_signed
from tests.faults.simulation import World

READERS = messages.read_from_box, messages.read_to_box, messages.read_from_viewer, messages.read_to_viewer
SIGNER = Signer(bytes(32))

values = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.text() | st.binary(),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(), inner, max_size=2),
    max_leaves=8,
)
counts, octets = st.integers(0, 2**63 - 1), st.integers(0, 255)
leases = st.builds(
    Lease,
    counts,
    counts,
    st.binary(min_size=16, max_size=16),
    octets,
    octets,
    st.floats(0, 1e12),
    st.integers(0, 2**32 - 1),
    st.integers(0, 2**32 - 1),
    st.sampled_from(["", "n", "north", "w" * 64]),
)


def read_all(frame):
    for read in READERS:
        with suppress(PeerError):
            assert all(isinstance(message, messages.Message) for message in read(frame))


@given(st.binary())
def test_any_bytes(frame):
    read_all(frame)


@given(st.integers(0, 45), st.lists(values, max_size=9))
def test_any_fields(tag, fields):
    read_all(msgpack.packb([[tag, *fields]]))


@given(st.data())
@settings(max_examples=200)
def test_real_messages_with_a_few_bytes_changed(data):
    chunk = Chunking(next(iter(World(0).catalogue)), by_rendition=True).chunks[0]
    running = messages.Running(1, chunk.id, 0, 1)
    samples = [
        messages.Join(
            bytes(32),
            "box",
            "http://box",
            4,
            8,
            None,
            1.0,
            1,
            [running],
        ),
        *shelves_of(chunk.path, [Held.of(chunk, 0, 1, chunk.size, True)]),
        messages.FillOrder(chunk, 0, 1, None),
        messages.Ask(1, "film", 2.0, True, "box", ("1", "2"), chunk.id),
        messages.Answer(1, 1, chunk.id, [("http://box", bytes(LEASE_BYTES))]),
    ]
    frame = bytearray(messages.encode([data.draw(st.sampled_from(samples))]))
    for at, byte in data.draw(st.lists(st.tuples(st.integers(0, len(frame) - 1), octets), max_size=3)):
        frame[at] = byte
    read_all(bytes(frame))


@given(st.binary() | st.binary(min_size=LEASE_BYTES, max_size=LEASE_BYTES), st.text())
def test_no_bytes_or_text_pass_for_a_lease(signed, token):
    assert (
        SIGNER.verify(signed) is SIGNER.verify_token(to_token(signed)) is SIGNER.verify_token(token) is None
    )


@given(leases, st.integers(0, LEASE_BYTES * 8 - 1))
def test_a_lease_is_read_back_and_any_changed_bit_voids_it(lease, bit):
    signed = bytearray(SIGNER.sign(*lease))
    assert SIGNER.verify_token(to_token(signed)) == lease
    assert Signer(bytes([1]) * 32).verify(bytes(signed)) is None
    signed[bit // 8] ^= 1 << bit % 8
    assert SIGNER.verify(bytes(signed)) is None


@given(st.text(), st.text() | st.integers().map(str), st.text(st.characters()))
def test_no_text_passes_for_a_signature(path, expires, signature):
    assert not is_signed("a-long-secret", path, (expires, signature, ""), 0.0)


@pytest.mark.parametrize("seed", range(24))
def test_a_box_and_a_viewer_that_talk_nonsense_break_no_invariant(seed, monkeypatch):
    monkeypatch.undo()  # time is virtual here, so the limits need no patience
    world = World(seed)
    rng, tracker, box, viewer = world.rng, world.tracker, world.boxes[0], world.viewers[1]

    def babble():
        if not tracker.is_active():
            return
        title, part, ref = rng.choice(list(world.catalogue)), rng.choice([0, 0, 1, 255]), rng.randrange(4)
        chunk = rng.choice(tracker.plane.titles.chunking(title).chunks)
        stream = rng.choice(
            [0, 1, tracker.plane.tickets.serial + rng.randrange(4), *tracker.plane.tickets.by_id]
        )
        running = messages.Running(stream, chunk.id, part, rng.randrange(256))
        lease = box.signer.sign(stream, stream, chunk.id, part, 5, 0.0, 1, 0)
        lies = [
            messages.Beat(0.0, [running]),
            messages.Ended(stream, 2**62),
            messages.Filled(chunk.id, part),
            messages.Lost(chunk.id, part),
            messages.Resume(
                running,
                rng.choice(["", "a", ".."]),
                rng.random() < 0.5,
                rng.choice([0, 0, 9]),
                rng.random() < 0.2,
            ),
        ]
        for caller in list(tracker.plane.boxes._callers):
            if caller.address == box.name:
                tracker.plane.boxes.receive(caller, [rng.choice(lies)], tracker.now())
        nonsense = [
            messages.Ask(
                ref,
                chunk.path,
                rng.choice([0, 1e-9, 1e12]),
                True,
                box.name,
                None,
                rng.choice([None, chunk.id]),
                rng.choice([0, 2**62]),
                session=rng.choice(["", "", "nonsense"]),
                flags=rng.randrange(256),
            ),
            messages.Release(ref),
            messages.Rehome(ref, part, lease),
            messages.Hello(1, [(ref, part, lease)] * 2),
        ]
        stranger = tracker.plane.viewers.connect(lambda message: None, viewer.name, False, tracker.now())
        with suppress(PeerError):
            tracker.plane.viewers.receive(stranger, rng.choices(nonsense, k=4), tracker.now())
        tracker.plane.viewers.hang_up(stranger, tracker.now())
        tracker.check()

    hear = box.hear
    box.hear = lambda batch: isinstance(batch[0], messages.Resumed) or hear(batch)
    for step in range(60):
        world.after(step / 5, babble)
    world.run()
