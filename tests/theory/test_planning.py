import json

import pytest

from boxfleet import InputError, Scenario, plan, simulate, theory
from boxfleet.cli import invoke
from boxfleet.planning import search

SMALL = Scenario(boxes=8, titles=30, storage=6, placement="lru", length=80)


def least(reaches):
    return next(value for value in range(1, 1000) if reaches(value))


def test_the_bound_on_boxes_keeps_the_demand_fixed():
    found = plan(boxes=50, storage=100, offload=0.99, simulate=False)
    assert found.offered_streams == 160
    assert found.boxes.at_least == least(lambda boxes: theory.erlang_loss(160, 4 * boxes) <= 0.01)
    assert found.boxes.simulated is found.boxes.unreachable is None


def test_the_bound_on_storage_comes_in_the_unit_of_the_scenario():
    popularity = theory.zipf_popularity(1000)
    titles = least(lambda storage: popularity[: 16 * storage].sum() >= 0.7)
    asked = {"titles": 1000, "offload": "70%", "vary": "storage", "simulate": False}
    counted, sized = plan(**asked), plan(**asked, storage="5GB", title_size="1GB")
    assert (counted.storage.unit, counted.storage.at_least, counted.boxes) == ("titles", titles, None)
    assert (sized.storage.unit, sized.storage.at_least) == ("bytes", titles * 10**9)


def test_a_simulated_answer_is_the_least_that_reaches_the_target():
    answer = plan(SMALL, offload=0.95, vary="boxes").boxes
    boxes = answer.simulated.value
    assert answer.at_least < boxes
    offloads = [1 - simulate(SMALL, boxes=n, load=0.8 * 8 / n).origin_load for n in (boxes - 1, boxes)]
    assert offloads[0] < 0.95 <= offloads[1] == pytest.approx(answer.simulated.offload)


def test_classes_groups_and_viewers_boxes_survive_a_change_of_fleet():
    scenario = SMALL.replace(
        mode="p2p",
        classes=[{"titles_per_box": 4}],
        box_groups=[{"count": 4, "slots": 2, "storage": 2}, {"count": 4, "slots": 6, "storage": 4}],
        runs=2,
        length=30,
    )
    found = plan(scenario, offload=0.85)
    assert found.titles == 32
    assert found.boxes.at_least == 9  # 26 titles of the 32 fit in 8 boxes or fewer
    assert found.storage.at_least == 4
    for answer in (found.boxes, found.storage):
        assert answer.simulated.offload >= 0.85 and answer.simulated.ci95 > 0


def test_a_popularity_table_is_weighed_by_bytes(tmp_path):
    table = tmp_path / "views.csv"
    table.write_text("title,views,size\nshort,90,1000\nlong,10,91000\n")
    bounds = plan(popularity=table, boxes=1, slots=50, load=0.1, storage=1).bounds
    assert bounds["loss"] == pytest.approx(0.1)  # by holding the short one
    assert bounds["offload"] == pytest.approx(0.91)  # by holding the long one


def test_a_trace_keeps_its_requests_while_the_fleet_varies(tmp_path):
    trace = tmp_path / "requests.csv"
    trace.write_text("time,title\n" + "".join(f"{second},t{second % 2}\n" for second in range(400)))
    found = plan(
        trace=trace, duration=20, storage=2, slots=4, offload=0.99, vary="boxes", placement="uniform"
    )
    assert found.boxes.at_least == found.boxes.simulated.value == 5  # twenty play at once


def test_a_target_that_the_bounds_rule_out_is_not_simulated():
    answer = plan(SMALL, load=2, offload=0.9, vary="storage").storage
    assert (answer.at_least, answer.simulated, answer.trials) == (None, None, [])
    assert f"at most {1 - theory.erlang_loss(64, 32):.1%}; it takes more boxes" in answer.unreachable


def test_a_policy_that_cannot_reach_the_target_is_given_up_on():
    answer = plan(SMALL, placement="demand-driven", offload=0.9, vary="boxes", length=30).boxes
    assert answer.at_least and answer.simulated is None
    assert "stopped rising" in answer.unreachable and len(answer.trials) < 10


def test_the_overloaded_titles_of_a_placement_are_named():
    report = plan(boxes=4, titles=4, storage=1, slots=1, zipf=1, load=1, placement="uniform").placement
    assert report["overloaded"] == {"titles": ["title-1"], "streams": pytest.approx(1.92), "slots": 1}
    assert report["limit_loss"] == pytest.approx(0.92 / 4)
    shares = theory.zipf_popularity(4, 1)
    assert report["exact_loss"] == pytest.approx(sum(p * theory.erlang_loss(4 * p, 1) for p in shares))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"offload": 90}, "give a share such as 0.9"),
        ({"offload": 1}, "below 1"),
        ({"vary": "boxes"}, "--vary needs a target"),
        ({"offload": 0.9, "vary": "box"}, "did you mean 'boxes'"),
        ({"offload": 0.9, "churn": {"rate": 0.1}}, "plan without them"),
        ({"placement": "hot-warm-cold"}, "add --mode p2p"),
    ],
)
def test_a_question_that_makes_no_sense_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        plan(**arguments)


def test_the_command_answers_in_words_and_in_json(capsys):
    flags = ["plan", "--load", "2", "--offload", "90%", "--placement", "proportional", "--length", "10"]
    assert invoke([*flags, "--json"]) == 0
    document = json.loads(capsys.readouterr().out)
    assert (document["schema"], document["target_offload"], document["bounds"]["limit"]) == (1, 0.9, 0.5)
    assert document["storage"]["at_least"] is None
    assert invoke(flags) == 0
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert any(
        line.startswith(f"Boxes, simulated {document['boxes']['simulated']['value']} ") for line in lines
    )
    assert any(line.startswith("Storage cannot reach it") for line in lines)


@pytest.mark.parametrize(
    "curve",
    [
        lambda size: 1 - 30 / size,
        lambda size: min(0.905, size / 240),
        lambda size: 0.95 if size >= 333 else 0.5 + size / 1e4,
    ],
    ids=["smooth", "plateau", "step"],
)
def test_the_search_finds_where_an_offload_crosses_the_target(monkeypatch, curve):
    monkeypatch.setattr(search, "_simulate", lambda _, size, *rest: search.Trial(size, 0, curve(size), None))
    answer = plan(titles=2000, offload=0.9, vary="boxes", length=1).boxes
    exact = least(lambda size: curve(size) >= 0.9)
    assert exact <= answer.simulated.value <= 1.04 * exact and len(answer.trials) <= 15


def test_both_questions_get_the_same_answers_in_processes_of_their_own(monkeypatch):
    alone = plan(SMALL, offload=0.9, length=20)
    monkeypatch.setattr("boxfleet.planning._WORTH_A_PROCESS", 1)
    assert plan(SMALL, offload=0.9, length=20) == alone
