import json
import pickle
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from boxfleet import InputError, Scenario, load_scenario
from boxfleet.scenario.boxes import box_specs
from boxfleet.scenario.settings import SETTINGS

LADDER = [{"rate": "1Mbit", "share": 0.25}, {"rate": "4Mbit", "share": "75%"}]
FULL = {
    "renditions": LADDER,
    "retention": [[0, 1], [0.1, 0.5], [1, 0.2]],
    "storage": "50GB",
    "duration": "20m",
    "placement_options": ["half-life=3"],
    "box_groups": [{"count": 3, "slots": 10}, {"count": 9, "storage": 2}],
    "classes": [{"titles_per_box": 2, "weight": 3}],
    "flash_crowds": [{"at": "1h", "length": 2, "load": 0.5}],
    "daily_cycle": {"swing": 0.3},
    "faults": [{"kind": "kill-box", "at": 3, "boxes": "25%"}, {"kind": "kill-box", "at": 4, "boxes": 1}],
    "churn": {"rate": 0.01},
}


def test_friendly_values_become_plain_ones():
    scenario = Scenario(
        boxes="4,000", duration="20m", warmup="25%", title_size="1MiB", placement="LRU", mode="P2P"
    )
    assert (scenario.boxes, scenario.duration, scenario.warmup) == (4000, 1200, 0.25)
    assert (scenario.title_size, scenario.placement, scenario.mode) == (1 << 20, "lru", "p2p")
    assert Scenario(seed=str(2**62 + 1)).seed == 2**62 + 1


def test_a_scenario_survives_json_and_pickle():
    scenario = Scenario(**FULL)
    assert Scenario.from_dict(json.loads(json.dumps(scenario.to_dict()))) == scenario
    assert pickle.loads(pickle.dumps(scenario)) == scenario
    assert [fault.boxes for fault in scenario.faults] == [0.25, 1]


def test_an_uplink_and_slots_replace_each_other(saved):
    assert Scenario().slots == 4
    by_rate = Scenario(slots=2).replace(uplink="20Mbit")
    assert (by_rate.slots, by_rate.uplink) == (None, 2_500_000)
    assert Scenario.from_dict(by_rate.to_dict()) == by_rate
    assert by_rate.replace(slots=3) == Scenario(slots=3)
    assert load_scenario(saved("slots = 2"), {"uplink": "20Mbit"}) == by_rate


def test_groups_and_classes_scale_with_the_fleet():
    scenario = Scenario(**FULL)
    assert (scenario.boxes, scenario.titles) == (12, 24)
    larger = scenario.replace(boxes=40)
    assert larger.titles == 80
    assert box_specs(larger) == [(10, None, None, 50 * 10**9, "")] * 10 + [(4, None, 2, None, "")] * 30
    assert scenario.replace(box_groups=[{"count": 5}]).boxes == 5


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"boxs": 3}, "unknown setting 'boxs'; did you mean 'boxes'?"),
        (
            {"faults": [{"kind": "kill-box", "at": 1, "down_fr": 1}]},
            "entry 1: unknown setting 'down_fr'; did you",
        ),
        ({"faults": [{"kind": "kill"}]}, "'at' is missing"),
        ({"holding": "exponental"}, "did you mean 'exponential'?"),
        ({"boxes": 0}, "boxes: 0 is not a whole number from 1"),
        ({"slots": 2.5}, "slots: 2.5 is not a whole number"),
        ({"slots": True}, "slots: True"),
        ({"load": "nan"}, "load: 'nan' is not a number above 0"),
        ({"warmup": 1}, "below 1"),
        ({"duration": "0s"}, "duration:"),
        ({"trace": "a", "popularity": "b"}, "--trace and --popularity both say"),
        ({"trace": "a", "drift": 0.1}, "--drift changes made-up requests"),
        ({"media": "a", "title_size": 9}, "have their own sizes"),
        ({"max_moves": 1, "admission": "idlest"}, "--max-moves has no effect on the admission idlest"),
        ({"uplink": "20Mbit", "slots": 4}, "--uplink and --slots both say"),
        ({"uplink": 20}, "uplink: 20 is not a rate from 1kbit"),
        ({"box_groups": [{"count": 1, "slots": 2, "uplink": "9Mbit"}]}, "entry 1 has both uplink and slots"),
        ({"renditions": LADDER[:1]}, "renditions: the shares add up to 0.25"),
        ({"renditions": LADDER[:1] * 4}, "renditions: the rate 1 Mbit/s is given twice"),
        ({"renditions": [{"rate": "1Mbit", "share": -1}]}, "renditions: entry 1: share: -1"),
        ({"renditions": LADDER, "title_size": "1GB"}, "both say how large"),
        ({"renditions": LADDER, "trace": "a"}, "renditions is for made-up viewings"),
        ({"retention": [0, 1]}, "retention: write it as pairs"),
        ({"retention": [[0, 100], [100, 30]]}, "retention: 100 is not a number"),
        ({"retention": [[0, 0.9], [1, 0.3]]}, "retention: the first point must be [0, 1]"),
        ({"retention": [[0, 1], [0.5, 0.2], [1, 0.3]]}, "retention: the share still watching cannot rise"),
        ({"retention": [[0, 1], [0.5, 0.5], [0.2, 0.3]]}, "retention: positions must be in order"),
        ({"retention": [[0, 1], [0.5, 0.5]]}, "retention: it stops at position 0.5"),
        ({"retention": [[0, 1], [0, 0], [1, 0]]}, "retention: everyone leaves at position 0"),
        ({"retention": [[0, 1], [1, 0]], "holding": "exponential"}, "both say how long"),
        ({"switching": 2}, "switching: 2 is not a number"),
        ({"chunk": "0s"}, "chunk:"),
        ({"push_probability": 0.5}, "use --placement demand-driven"),
        ({"admission": "counter", "counter_boxes": 17}, "more than the fleet's 16 boxes"),
        ({"faults": [{"kind": "kill-box", "at": 1, "boxes": 17}]}, "names 17 boxes"),
    ],
)
def test_refusals_name_the_cause(settings, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load_scenario(None, settings)


ANYTHING = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text("019.-=%smGB a", max_size=6),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["count", "at", "rate"]), inner)
    ),
    max_leaves=3,
)


@given(st.dictionaries(st.sampled_from(list(SETTINGS)), ANYTHING, max_size=2))
def test_any_value_gives_a_scenario_or_a_clear_error(settings):
    try:
        scenario = load_scenario(None, settings)
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert Scenario.from_dict(scenario.to_dict()).boxes == scenario.boxes


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_a_file_as_editors_save_it(saved, encoding, end):
    text = end.join(["# Café", "Boxes = 40", "zipf-shift = 2", "[daily_cycle]", "swing = 0.1", ""])
    assert load_scenario(saved(text.encode(encoding))) == Scenario(
        boxes=40, zipf_shift=2, daily_cycle={"swing": 0.1}
    )


def test_no_break_spaces_from_a_web_page(saved):
    assert load_scenario(saved("boxes\xa0=\xa07")).boxes == 7


def test_flags_override_the_file_and_its_paths_are_relative_to_it(saved, tmp_path):
    path = saved(
        'boxes = 9\nslots = 2\ntrace = "t.csv"\nplacement = "my.py:Mine"\nplacement_options = {a = 1, b = 2}'
    )
    scenario = load_scenario(path, {"boxes": "5", "placement_options": ["b=3"]})
    assert (scenario.boxes, scenario.slots, scenario.placement_options) == (5, 2, {"a": 1, "b": "3"})
    assert (scenario.trace, scenario.placement) == (str(tmp_path / "t.csv"), f"{tmp_path}/my.py:Mine")
    assert load_scenario(path, {"placement": "lru"}).placement_options == {}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("duration = 20m", "straight quotes"),
        ("time,title\n1,a\n", "a trace goes after --trace"),
        ("schema = 2", "written in schema 2"),
        ("titels = 4", "did you mean 'titles'?"),
        ("[churn]\nrate = 1\nboxes = 4", "churn: unknown setting 'boxes'"),
        ("a = " + "[" * 5000, "nested too deeply"),
    ],
)
def test_a_bad_file_is_named_with_the_cause(saved, text, message):
    with pytest.raises(InputError, match=rf"s\.toml: .*{re.escape(message)}"):
        load_scenario(saved(text, "s.toml"))
