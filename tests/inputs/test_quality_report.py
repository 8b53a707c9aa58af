"""Quality beside origin load, in a comparison's table, files and report."""

import csv
import html
from dataclasses import replace

import pytest

import boxfleet
from boxfleet.comparison.report import render


@pytest.fixture(scope="module")
def comparison():
    fleet = {"boxes": 4, "uplink": "12Mbit", "titles": 20, "duration": "1m", "length": 10, "runs": 2}
    return boxfleet.compare(**fleet, downlink="2.5Mbit", admission=["bounded", "idlest"], workers=1)


def with_quality(comparison, leader, rival):
    """The first cell leads on origin load. Each has the quality given, and is otherwise flawless."""
    flawless = {"rebuffering": 0, "stalled_viewings": 0, "start_delay_s": 1, "mean_bit_s": 3e6}
    results = [
        replace(result, origin_load=load, quality=result.quality | flawless | quality, ci95=None)
        for result, load, quality in zip(comparison.results, (0.2, 0.3), (leader, rival), strict=True)
    ]
    return replace(comparison, results=results)


@pytest.mark.parametrize(
    ("price", "words"),
    [
        (
            {"rebuffering": 0.08},
            "its viewers stall more: their rebuffering is 8.0%, against 0.0% with idlest",
        ),
        ({"stalled_viewings": 0.05}, "more of its viewings stall"),
        ({"mean_bit_s": 2e6}, "their mean bit rate is 2 Mbit/s, against 3 Mbit/s with idlest"),
        ({"start_delay_s": 4}, "its viewers wait longer"),
    ],
)
def test_a_lead_that_viewers_paid_for_is_never_given_alone(comparison, price, words):
    bought, earned = with_quality(comparison, price, {}), with_quality(comparison, {}, price)
    for text in (str(bought), html.unescape(render(bought))):
        assert "bounded leads on origin load, but" in text and words in text
    assert "leads on origin load, but" not in str(earned)


def test_the_files_have_quality_with_intervals_and_the_origins_rate(comparison, tmp_path):
    comparison.save(tmp_path)
    row, result = next(csv.DictReader((tmp_path / "results.csv").open())), comparison.results[0]
    assert result.quality["rebuffering"] > 0
    for name, value in (result.quality | {"origin_p95_bit_s": result.origin_p95_bit_s}).items():
        assert (float(row[name]), float(row[f"{name}_ci95"])) == (value, result.ci95[name])
    rates = [
        row for row in csv.DictReader((tmp_path / "origin_rate.csv").open()) if row["admission"] == "bounded"
    ]
    assert [int(row["origin_bit_s"]) for row in rates] == result.origin_rate["bit_s"]
    report = (tmp_path / "report.html").read_text()
    assert "Origin load against what viewers got" in report and "95th percentile" in report
