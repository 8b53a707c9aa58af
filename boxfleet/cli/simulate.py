"""boxfleet simulate"""

import gc

from boxfleet.cli.flags import JsonFlag, with_scenario
from boxfleet.results import summary
from boxfleet.scenario import Scenario


@with_scenario()
def simulate(scenario: Scenario, as_json: JsonFlag = False) -> None:
    """Play a workload in virtual time, through the same decision core as a live fleet."""
    from boxfleet import simulator

    gc.freeze()  # or the collector walks every module at exit, which is 5% of a short run
    with summary.progress("Simulating", 1.0) as update:
        result = simulator.simulate(scenario, progress=update)
    summary.emit(result, as_json)
