"""check_policy catches the usual mistakes about zones."""

import math
from pathlib import Path

import pytest

import boxfleet
from boxfleet import Admission, PolicyError, check_policy
from boxfleet.policies.loading import load_policy

EXAMPLES = Path(__file__).parents[2] / "examples"


class Zoned(Admission):
    """Each subclass is right on a fleet without zones."""

    knows_chunks = True

    def admit(self, part, now):
        if self.fleet.zones():
            self.look(self.fleet, self.request.zone)
        return self.fleet.idlest_holder(part)


class EveryViewerHasAZone(Zoned):
    def look(self, fleet, zone):
        fleet.zones().index(zone)


class EveryBoxHasAZone(Zoned):
    def look(self, fleet, zone):
        return [fleet.zones().index(fleet.zone(box)) for box in fleet.boxes()]


class EveryZoneHasABox(Zoned):
    def look(self, fleet, zone):
        if zone and len(fleet.boxes()) > 3:
            max(box for box in fleet.boxes() if fleet.zone(box) == zone)


class BoxesStayPut(Zoned):
    def setup(self):
        self.zones = {}

    def look(self, fleet, zone):
        assert all(self.zones.setdefault(box, fleet.zone(box)) == fleet.zone(box) for box in fleet.boxes())


class CrossingIsCheap(Zoned):
    def look(self, fleet, zone):
        math.sqrt(1 - fleet.crossing_cost())


class CrossingIsNeverFree(Zoned):
    def look(self, fleet, zone):
        return 1 / fleet.crossing_cost()


@pytest.mark.parametrize("policy", Zoned.__subclasses__(), ids=lambda policy: policy.__name__)
def test_a_wrong_belief_about_zones_is_caught(policy):
    with pytest.raises(PolicyError, match=r"zone='\w*'\)\.\nThe zones were \['north'.* crossing cost of"):
        check_policy(policy)


def test_a_streams_zone_may_only_be_read():
    class Rezones(Zoned):
        def look(self, fleet, zone):
            for box in fleet.boxes():
                for stream in fleet.streams_on(box):
                    stream.zone = fleet.zone(box)

    with pytest.raises(PolicyError, match=r"Rezones\.look changed stream\.zone"):
        check_policy(Rezones)


def test_the_example_keeps_streams_near_and_heeds_the_price():
    name = f"{EXAMPLES}/policies/near_first.py:NearFirst"
    check_policy(load_policy(name, Admission), seeds=4)
    scenario = boxfleet.load_scenario(EXAMPLES / "two-towns.toml", {"placement": "uniform", "titles": 60})
    cheap, dear = (boxfleet.simulate(scenario, admission=name, crossing_cost=price) for price in (0.5, 2))
    assert dear.crossing == 0 < cheap.crossing
    assert cheap.origin_load < dear.origin_load
