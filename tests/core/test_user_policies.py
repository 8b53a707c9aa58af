import textwrap
from pathlib import Path

import pytest

from boxfleet import Admission, InputError, Placement, PolicyError, Scenario, check_policy, simulate
from boxfleet.policies.loading import build_core, load_policy
from boxfleet_wire import outcomes
from tests.core.fleets import adopt, ask, populate, watch
from tests.core.pool import QUEUE

EXAMPLES = Path(__file__).parents[2] / "examples" / "policies"
SECOND_CHANCE = f"{EXAMPLES}/second_chance.py:SecondChance"
TWO_CHOICES = f"{EXAMPLES}/two_choices.py:TwoChoices"
HOOKS = {"admission": "admit(self, part, now)", "placement": "pull(self, part, box, now)"}


def write(folder, role, body):
    """A policy whose method is defined on line 3, and whose body is line 4."""
    path = folder / "my.py"
    path.write_text(
        f"from boxfleet import *\nclass Mine({role.title()}):\n    def {HOOKS[role]}:\n        {body}\n"
    )
    return f"{path}:Mine"


def test_options_are_typed_and_take_effect():
    eager, never = (simulate(placement=SECOND_CHANCE, placement_options={"misses": n}) for n in ("1", "9999"))
    assert eager.served > 0 and never.served == never.pulled == 0


def test_a_users_admission_can_match_a_built_in():
    settings = {"placement": "uniform", "boxes": 10, "titles": 80}  # one copy of each title
    assert simulate(admission=TWO_CHOICES, **settings).loss == simulate(admission="idlest", **settings).loss


@pytest.mark.parametrize(
    ("options", "message"),
    [({"mises": 2}, "no option 'mises'; it has: misses"), ({"misses": "x"}, "int.*misses")],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(InputError, match=message):
        simulate(placement=SECOND_CHANCE, placement_options=options)


BAD = [
    ("admission", "return 1 / 0", ":4: Mine.admit raised ZeroDivisionError"),
    ("admission", "return 99", ":3: Mine.admit named box 99, which does not exist"),
    ("admission", "return -1", ":3: Mine.admit named box -1"),
    ("admission", "return True", ":3: Mine.admit gave True where a box was expected"),
    ("admission", "return 0", ":3: Mine.admit chose box 0, which has no free slot"),
    ("admission", "return 1", ":3: Mine.admit chose box 1, which lacks part 2"),
    (
        "admission",
        "return Repack(9, [(s, 1) for s in self.fleet.streams_on(0)])",
        ":3: Mine.admit named box 9",
    ),
    ("admission", "self.fleet.holders(part).add(1)", ":4: Mine.admit raised AttributeError"),
    ("placement", "return Copy(1, part)", ":3: Mine.pull copied part 2 to box 1 without evicting enough"),
    ("placement", "return Copy(1, part, [7])", ":3: Mine.pull evicted part 7 from box 1"),
    ("placement", "return Copy(1, 3, [0])", ":3: Mine.pull returned Copy"),
    ("placement", "return Copy(0, part, [1])", ":3: Mine.pull chose box 0, which has no free slot"),
    ("placement", "return 1", ":3: Mine.pull returned 1 where a Copy was expected"),
    ("placement", "return self.fleet.popularity(part)", ":4: Mine.pull raised LookupError: only a placement"),
]


@pytest.mark.parametrize(("role", "body", "message"), BAD)
def test_a_mistake_stops_an_experiment_and_not_a_serving_tracker(tmp_path, role, body, message):
    scenario = Scenario(**{"placement": "uniform", role: write(tmp_path, role, body)})
    strict, serving = (
        populate(build_core(scenario, seed=0, popularity=None, strict=flag), [[0, 1], [0]])
        for flag in (True, False)
    )
    adopt(strict, 0, 0)
    with pytest.raises(PolicyError) as caught:
        watch(strict, 2)
    assert str(caught.value).startswith(f"{tmp_path / 'my.py'}{message}")

    stream = adopt(serving, 0, 0)
    assert (ask(serving, 2), serving.mistakes.count) == ((outcomes.POLICY_ERROR, [], []), 1)
    assert serving.mistakes.last == str(caught.value)
    assert (stream.box, set(serving.holdings(0))) == (0, {0, 1})


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (None, "cannot read the policy file"),
        ("def broken(:", r"my\.py:1: "),
        ("\nimport not_installed", r"my\.py:2: .*not_installed"),
        ("import boxfleet\nclass Other(boxfleet.Admission): ...", "does not exist; its admissions: Other"),
        ("import boxfleet\nclass Mine(boxfleet.Placement): ...", "not a subclass of boxfleet.Admission"),
        ("import boxfleet\nclass Mine(boxfleet.Admission): ...", "must define admit"),
    ],
)
def test_a_file_that_cannot_be_loaded(tmp_path, source, message):
    if source:
        (tmp_path / "my.py").write_text(source)
    with pytest.raises(InputError, match=message):
        simulate(admission=f"{tmp_path}/my.py:Mine")


def test_an_installed_package_names_its_policy(tmp_path, monkeypatch):
    write(tmp_path, "admission", "return None")
    (tmp_path / "my.py").rename(tmp_path / "refusing_plugin.py")
    info = tmp_path / "plugin-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: plugin\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[boxfleet.admissions]\nrefuse = refusing_plugin:Mine\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert simulate(placement="uniform", admission="refuse").loss == 1


def test_a_flag_reaches_an_option_of_the_same_name(tmp_path):
    source = """
        from __future__ import annotations
        import dataclasses, boxfleet
        class Mine(boxfleet.Admission):
            @dataclasses.dataclass
            class Options:
                max_moves: int | None = None
            def admit(self, part, now): ...
    """
    (tmp_path / "my.py").write_text(textwrap.dedent(source))
    scenario = Scenario(admission=f"{tmp_path}/my.py:Mine", max_moves=3)
    assert build_core(scenario, seed=0, popularity=None, strict=True).admission.options.max_moves == 3


def test_the_examples_conform():
    check_policy(load_policy(SECOND_CHANCE, Placement), {"misses": 1}, seeds=4)
    check_policy(load_policy(TWO_CHOICES, Admission), seeds=4)
    check_policy(load_policy(QUEUE, Admission), seeds=4)
    check_policy(load_policy("trunk-reservation", Admission), seeds=4)
