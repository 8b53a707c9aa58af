import inspect
import re
from collections import Counter

import pytest

import boxfleet
from boxfleet import Admission, Placement, PolicyError, Reject, Wait, check_policy
from boxfleet.policies.inspection import static_mistakes
from boxfleet.policies.loading import BUILT_IN, load_policy
from tests.core import newcomers

MISTAKEN = [
    each
    for each in vars(newcomers).values()
    if getattr(each, "__module__", None) == newcomers.__name__ and each is not newcomers.Idlest
]


@pytest.mark.parametrize("policy", MISTAKEN, ids=lambda policy: policy.__name__)
def test_a_newcomers_mistake_is_caught_at_its_line_and_can_be_replayed(policy):
    lines, first = inspect.getsourcelines(policy)
    ((number, quoted),) = [
        (at, line.partition("  # ")[2]) for at, line in enumerate(lines, first) if "#" in line
    ]
    with pytest.raises(PolicyError) as caught:
        check_policy(policy)
    problem, *_, replay = str(caught.value).splitlines()
    assert (
        problem.startswith(f"{newcomers.__file__}:{number}: {policy.__name__}") and quoted.strip() in problem
    )

    newcomers.SharesState.seen.clear()
    with pytest.raises(PolicyError) as again:
        eval(replay.removeprefix("To replay: "), {"boxfleet": boxfleet, policy.__name__: policy})
    assert str(again.value).splitlines()[0] == problem


@pytest.mark.parametrize(
    ("base", "name", "meant"),
    [
        (Admission, "onStreamStarted", "started"),
        (Admission, "on_end", "ended"),
        (Admission, "admitt", "admit"),
        (Admission, "set_up", "setup"),
        (Admission, "on_decision", "after_decision"),
        (Placement, "on_request", "after_request"),
        (Placement, "evicted", "removed"),
        (Placement, "learned", "learnt"),
    ],
)
def test_the_name_that_was_meant_is_given(base, name, meant):
    with pytest.raises(PolicyError, match=re.escape(f"Mine.{name} is never called; did you mean {meant}(")):
        check_policy(type("Mine", (base,), {name: lambda self: None}))


def test_helpers_and_built_in_policies_are_not_taken_for_mistakes():
    class Helped(Admission):
        def admit(self, part, now):
            return self.after_decision(self.on_ended(part))

        def on_ended(self, part):
            return self.fleet.idlest_holder(part)

        def after_decision(self, box):
            return box

        def summary(self):
            return ""

    check_policy(Helped, seeds=2)
    for base in (Admission, Placement):
        for name in BUILT_IN[base.__name__.lower()]:
            assert list(static_mistakes(load_policy(name, base))) == []


@pytest.mark.parametrize("base", [Admission, Placement])
def test_every_hook_outcome_and_kind_of_request_is_exercised(base):
    calls, heard = Counter(), []

    def counted(name):
        def hook(self, *arguments):
            calls[name] += 1
            return getattr(parent, name)(self, *arguments)

        return hook

    class Holding(Admission):
        knows_chunks = True

        def admit(self, part, now):
            box = self.fleet.idlest_holder(part)
            if self.request.viewer_class == "gold" or not self.fleet.holders(part):
                return box
            return Reject() if self.request.continues else Wait(5) if box is None else box

    def after_decision(self, request, outcome, now):
        heard.append((request, outcome))

    parent = Holding if base is Admission else load_policy("adaptive", Placement)
    hooks = {name for name, member in vars(base).items() if inspect.isfunction(member)}
    spy = type("Spy", (parent,), {name: counted(name) for name in hooks} | {"after_decision": after_decision})
    check_policy(spy, seeds=9, viewer_classes=["gold", "tin"])
    requests, outcomes = zip(*heard, strict=True)
    assert set(calls) == hooks
    assert set(outcomes) >= {"local", "served", "pulled", "no_copy", "declined", "timed_out", "left"}
    assert {request.viewer_class for request in requests} == {"gold", "tin", ""}
    assert any(request.waited and outcome == "served" for request, outcome in heard)
    for field in ("rendition", "rate", "position", "continues"):
        assert len({getattr(request, field) for request in requests}) > 1
