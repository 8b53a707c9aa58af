"""What each release offered and stored still works. Its folder was recorded from it: do not edit that."""

import json
import shutil

import pytest

import boxfleet
from tests.released import observe
from tests.released.observe import RELEASE

RELEASES = [RELEASE, RELEASE.with_name("0.2")]


def recorded(name, release=RELEASE):
    return json.loads((release / f"{name}.json").read_text())


def assert_kept(old, new, where=""):
    """Every value of `old` is in `new`, which may have more keys."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert_kept(value, new[key], f"{where}.{key}")
    elif isinstance(old, list):
        for one, other in zip(old, new, strict=True):
            assert_kept(one, other, where)
    else:
        assert new == (pytest.approx(old, rel=1e-9) if isinstance(old, float) else old), where


@pytest.mark.parametrize("surface", observe.SURFACES, ids=lambda surface: surface.__name__)
def test_no_name_is_gone_and_no_new_argument_is_required(surface):
    now, broken = surface(), {}
    for key, names in (entry for each in RELEASES for entry in recorded(surface.__name__, each).items()):
        old, new = set(names), set(now.get(key, ()))
        gone = {name for name in old - new if not name.startswith("needs:")}
        required = {name for name in new - old if name.startswith("needs:")}
        if gone or required or key not in now:
            broken[key] = sorted(gone | required)
    assert broken == {}


@pytest.mark.parametrize("settings", recorded("simulations"))
def test_a_seeded_simulation_gives_the_same_numbers(settings):
    numbers = observe.simulate(settings)
    for release in RELEASES:
        assert_kept(recorded("simulations", release)[settings], numbers)


@pytest.mark.parametrize("stored", ["0.1/scenario.toml", "0.1/result.json", "0.2/result.json"])
def test_a_stored_scenario_or_result_repeats_its_run(stored):
    path = RELEASE.parent / stored
    result = recorded("result", path.parent)
    del result["notes"]
    assert_kept(result, boxfleet.simulate(boxfleet.load_scenario(path)).to_dict())


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_a_stored_result_opens_with_no_figure_made_up_for_it(release):
    result = boxfleet.Result.from_dict(stored := recorded("result", release))
    assert_kept(stored, result.to_dict())
    assert {*result.quality.values(), result.origin_p95_bit_s, result.origin_rate} == {None}


def test_a_stored_paper_json_is_drawn_again(tmp_path):
    shutil.copy(RELEASE / "paper.json", tmp_path)
    observe.command("paper", "--out", tmp_path, "--redraw")
    assert {path.stem for path in tmp_path.glob("*.png")} == {
        figure["name"] for figure in recorded("paper")["figures"]
    }
