from boxfleet import Scenario
from boxfleet.policies.loading import build_core, factory, load_policy, typed_options
from tracker.core import Capacity, Core, StreamRequest
from tracker.policy import Admission, Placement


def make_core(caches, slots=1, *, storage=None, titles=None, **settings):
    """Boxes that hold the given parts; titles of 1,000 bytes that play for a second."""
    scenario = Scenario(**{"placement": "uniform", **settings})
    return populate(
        build_core(scenario, seed=0, popularity=None, strict=True), caches, slots, storage, titles
    )


def core_with(placement="uniform", admission="exact", *, strict=True, segments=1):
    """A core with no titles or boxes, from policy classes or names."""

    def maker(policy, base):
        policy = load_policy(policy, base) if isinstance(policy, str) else policy
        return factory(policy, typed_options(policy, {}), "0")

    return Core(maker(placement, Placement), maker(admission, Admission), stripes=segments, strict=strict)


def populate(core, caches, slots=1, storage=None, titles=None):
    for _ in range(titles or 10):
        core.add_title(1000, 1.0)
    for box, cache in enumerate(caches):
        room = storage or max(1, -(-len(cache) // core.stripes))
        core.add_box(Capacity(slots[box] if isinstance(slots, list) else slots, None, room), 0.0, cache)
    return core


def request(core, title, now=0.0, ends=1.0, **how):
    return core.request(StreamRequest(core.parts_of(title)[0], ends, **how), now)


def adopt(core, part, box, ends=1.0, movable=True):
    return core.adopt(StreamRequest(part, ends, movable), box)


def watch(core, title, now=0.0, ends=1.0, **how):
    """The request's one stream, or None."""
    streams = request(core, title, now, ends, **how).streams
    assert len(streams) <= 1
    return streams[0] if streams else None


def ask(core, title, now=0.0, ends=1.0, **how):
    """The request's outcome, the boxes that serve it, and its instructions."""
    decision = request(core, title, now, ends, **how)
    core.check()
    return decision.outcome, [stream.box for stream in decision.streams], list(decision.instructions)
