"""A check for users' policies: put one through all that can happen to a fleet."""

import contextlib
import io
import re
from collections.abc import Mapping, Sequence
from typing import Any

from boxfleet.policies.inspection import place_in_class, shared_state, source_files, static_mistakes
from boxfleet.policies.loading import factory, load_policy, typed_options
from boxfleet.policies.random_driver import VIEWER_CLASSES, RandomDriver, zones_of_case
from boxfleet.policies.tracing import Tracer
from boxfleet_wire.errors import InputError, PolicyError
from tracker.core import Core
from tracker.policy import Admission, Placement, Policy, Reject, Repack, Stream, Wait

_STEPS = 600
_RETRACES = 3  # of a case that differs from run to run, which may also come out the same by chance


def check_policy(
    policy: type[Placement] | type[Admission],
    options: Mapping[str, Any] | None = None,
    *,
    seeds: int = 24,
    seed: int | None = None,
    viewer_classes: Sequence[str] = VIEWER_CLASSES,
) -> None:
    """Raise PolicyError if the policy has a hook that is never called, fails, decides the impossible, or is
    not repeatable. The error gives the file and line, and the `seed` that plays just that case again.

    It is run on `seeds` small fleets with unequal boxes and titles, pinned streams, segments, p2p requests,
    boxes that die, drain and shrink, titles that come and go, and a restart of the tracker. Viewers are of
    the `viewer_classes` or of none, and some are refused, wait, or leave while they wait. Half of the
    fleets have zones, at various prices: some viewers and boxes are in none, a zone may have no box, and a
    box may come back in another zone.
    A policy that knows chunks also meets chunks, uplinks, unequal rates, relays and partial copies.
    """
    if not (isinstance(policy, type) and issubclass(policy, Placement | Admission)):
        raise InputError(f"check_policy takes a subclass of Placement or Admission, not {policy!r}")
    classes = [viewer_classes] if isinstance(viewer_classes, str) else list(viewer_classes)
    call = f"boxfleet.check_policy({policy.__name__}" + f", {dict(options or {})!r}" * bool(options)
    call += f", viewer_classes={classes!r}" * (classes != list(VIEWER_CLASSES))
    if mistakes := list(static_mistakes(policy)):
        raise PolicyError("\n".join([*mistakes, f"To replay: {call})"]))
    chosen = typed_options(policy, options or {})
    for number in range(seeds) if seed is None else (seed,):
        case, shared = _Case(policy, chosen, number, classes), shared_state(policy)
        try:
            if case.play() == case.play():
                continue
            problem, cause = case.explain_difference(shared), None
        except Exception as error:
            problem, cause = case.explain(error), error.__cause__ or error
        raise PolicyError(f"{problem}\nTo replay: {call}, seed={number})") from cause


class _Picky(Admission):
    """A placement's partner, so that it also meets requests that are refused or held."""

    knows_chunks = True

    def admit(self, part: int, now: float) -> int | Repack | Reject | Wait | None:
        if (luck := self.random.random()) < 0.05:
            return Reject()
        found = self.fleet.shortest_repack(part)
        return Wait(self.fleet.duration(part)) if found is None and luck < 0.9 else found


class _Case:
    """One small fleet and all that happens to it."""

    def __init__(self, policy: type[Policy], options: Any, seed: int, classes: Sequence[str]) -> None:
        self._policy, self._options, self._seed, self._classes = policy, options, seed, classes
        self._driver: RandomDriver | None = None

    def play(self) -> list[object]:
        self._driver = None
        self._driver = driver = RandomDriver(self._new_core, self._seed, self._classes)
        first_seen: dict[Stream, object] = {}
        for _ in range(_STEPS):
            driver.step()
            driver.core.check()
            for stream in driver.streams:
                fields = stream.part, stream.movable, stream.ends, stream.viewer_class, stream.zone
                if stream.tag is not None or first_seen.setdefault(stream, fields) != fields:
                    raise AssertionError(f"{stream} was changed")
        return [*driver.history, driver.core.counters]

    def explain(self, error: Exception) -> str:
        """Plays it again to find the line."""
        request, name, message = self._last_request(), self._policy.__name__, str(error)
        tracer = self._trace()
        if tracer.changed is not None:
            line, field = tracer.changed
            return (
                f"{line.place}: {name}.{line.function} changed stream.{field}, which a policy may only read; "
                "expected it to keep its own notes, in a dict by stream"
            )
        if not isinstance(error, PolicyError):
            return f"{place_in_class(self._policy)}: {name} changed what it may only read: {error!r}"
        found = re.fullmatch(rf".*?:\d+: {re.escape(name)}\.(\w+) (?!raised )(.*)", message, re.DOTALL)
        if found and (returning := tracer.last_return(getattr(self._policy, found[1]).__name__)):
            message = f"{returning.place}: {name}.{found[1]} {found[2]}"
        return message + request + self._zones()

    def explain_difference(self, shared_before: Mapping[str, str]) -> str:
        name, differs = self._policy.__name__, "decided differently in two runs with the same seed"
        for member, held in shared_state(self._policy).items():
            if held != shared_before.get(member):
                return (
                    f"{place_in_class(self._policy, member)}: {name} {differs}, since all its runs share "
                    f"{member}; expected self.{member} to be made in setup()"
                )
        place, first = place_in_class(self._policy), self._trace().lines
        for _ in range(_RETRACES):
            pairs = enumerate(zip(first, self._trace().lines, strict=False))
            if at := next((number for number, (one, other) in pairs if one != other), None):
                place = first[at - 1].place  # the last line that both ran
                break
        expected = "draw only from self.random, read no clock, and keep state on self"
        return f"{place}: {name} {differs}; expected it to {expected}"

    def _trace(self) -> Tracer:
        tracer = Tracer(source_files(self._policy), lambda: self._driver.streams if self._driver else ())
        with contextlib.suppress(Exception), contextlib.redirect_stdout(io.StringIO()), tracer.following():
            self.play()
        return tracer

    def _last_request(self) -> str:
        with contextlib.suppress(LookupError):
            if self._driver is not None:
                return f"\nThe last request was {self._driver.core.admission.fleet.request()}."
        return ""

    def _zones(self) -> str:
        if self._driver is None or not (table := self._driver.core.zones):
            return ""
        boxes = [box.zone for box in self._driver.boxes]
        price = f"a crossing cost of {table.crossing_cost:g}"
        return f"\nThe zones were {list(table.names)}, at {price}, and the boxes were in {boxes}."

    def _new_core(self, segments: int) -> Core:
        policy, seed = self._policy, self._seed

        def maker(base: type[Policy], partner: type[Policy]) -> Any:
            if issubclass(policy, base):
                return factory(policy, self._options, str(seed))
            return factory(partner, typed_options(partner, {}), str(seed))

        placement = load_policy("adaptive" if policy.knows_chunks else "lru", Placement)
        admission = (load_policy("exact", Admission), load_policy("idlest", Admission), _Picky)[seed % 3]
        popularity = (
            [1 / rank for rank in range(1, 9)] if getattr(policy, "needs_popularity", False) else None
        )
        return Core(
            maker(Placement, placement),
            maker(Admission, admission),
            stripes=segments,
            popularity=popularity,
            zones=zones_of_case(seed),
        )
