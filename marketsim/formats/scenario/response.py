"""Checks a scenario's load that can step back, and says when it cannot."""

from collections import defaultdict

from marketsim.market.scenario import Scenario
from marketsim.system.assets import System
from marketsim.system.errors import InputError
from marketsim.system.wording import listed
from marketsim.world.response import Response


def check_loads(system: System) -> None:
    """Refuse what would treat such load as a generator."""
    loads = {plant.name for plant in system.plants if plant.is_load}
    if burners := [use for use in system.fuel_uses if use.plant in loads]:
        raise InputError(f"{burners[0].place}: load that steps back has no heat_rate")
    if system.reserve is None:
        return
    reserves = system.reserve.reserves
    holders = {system.plants[offer.plant].name for offer in reserves.offers if offer.plant >= 0}
    if named := sorted(loads & holders):
        raise InputError(f"reserves.csv: {named[0]} is load, so give its node and no plant")
    if named := sorted(loads & {risk.name for risk in reserves.risks}):
        raise InputError(f"reserve.risks: {named[0]} is load, and so is no risk")


def metered_notes(scenario: Scenario) -> list[str]:
    """A note of the load that offers nothing in some of the run, as its demand is metered."""
    if not scenario.system.fleet.loads.any():
        return []
    by_time: dict[str, list[str]] = defaultdict(list)
    periods = len(scenario.periods)
    for name, share in Response(scenario.inputs).metered_shares(*scenario.span).items():
        if share == 1:
            by_time["in this run"].append(name)
        elif share:
            by_time[f"in {round(share * periods):,} of its {periods:,} periods"].append(name)
    return [
        f"Metered demand already holds any response to prices, so {when} no more is offered by "
        f"{listed(names)}."
        for when, names in by_time.items()
    ]
