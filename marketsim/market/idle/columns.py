"""What each table, and each of its columns, needs in order to act. A test fails for one not here.

Under a table, `TABLE` has what the whole of it needs, and `ROW` what each row does.
"""

from datetime import timedelta

from marketsim.market.idle import needs as n
from marketsim.market.idle.agents import STRATEGIES
from marketsim.market.idle.needs import CLOCK, Item, Need, need, need_of
from marketsim.market.idle.notes import Idle
from marketsim.market.idle.use import Use
from marketsim.system.assets import Lake
from marketsim.system.calendar import midnight, minute_of
from marketsim.system.network import Line
from marketsim.world.maintenance import rows_for
from marketsim.world.series import Quantity

TABLE, ROW = "(table)", "(row)"


def _line(use: Use, item: Item) -> Line:
    return next(line for line in use.system.network.lines if line.name == item.name)


def _lake(use: Use, item: Item) -> Lake:
    return next(lake for lake in use.system.lakes if lake.name == item.name)


def _not_recorded(quantity: Quantity) -> Need:
    return need_of(
        lambda use, item: not use.is_recorded(quantity, item.name),
        f"a series or history gives the {quantity}",
    )


def _draws_potential(use: Use, item: Item) -> bool:
    typical = use.plans_ahead or use.call.at_load or use.call.command == "calibrate"
    return typical or not use.is_recorded("potential", item.name)


def _pays_its_own_price(use: Use, item: Item) -> bool:
    burners = [each for each in use.burners if each.plant == item.name]
    return all(each.fixed_price or not use.is_recorded("fuel_price", each.fuel) for each in burners)


def _has_must_run(use: Use, item: Item) -> bool:
    plant = use.plants.get(item.name)
    return not (use.plans_ahead and plant and plant.lake)


def _breaks_down(use: Use, item: Item) -> bool:
    return item.name not in use.plants or bool(use.plants[item.name].outages_a_year)


def _can_stop(use: Use, item: Item) -> bool:
    return item.name not in use.plants or not use.plants[item.name].must_run_mw


def _is_committed(use: Use, item: Item) -> bool:
    """By `self-commitment`, or perhaps by an agent of the user's own."""
    for strategy, plants in use.offering.items():
        kind = use.kind_of(strategy)
        may_commit = kind == "self-commitment" or kind not in STRATEGIES
        if may_commit and any(plant.name == item.name for plant in plants):
            return True
    return False


def _loses_units(use: Use, item: Item) -> Idle | None:
    """Maintenance takes out a unit at a time, as a breakdown does."""
    plant = use.plants.get(item.name)
    if plant and use.settings.outages.maintenance and n.draws_maintenance(use, plant):
        return n.AT_TIMES(use, item)
    found = (each(use, item) for each in (*DRAWN_OUTAGES, DRAWN_POTENTIAL, PLANT_FAILS))
    return next(filter(None, found), None)


def _is_serviced(use: Use, item: Item) -> bool:
    rows = use.scenario.seasons.maintenance
    plants = [plant for plant in use.plants.values() if item.value in rows_for(plant, rows)]
    return any(n.draws_maintenance(use, plant) for plant in plants)


def _sees_season(use: Use) -> bool:
    """Whether a strategy may read the lakes' usual storage and inflows."""
    kinds = {use.kind_of(name) for name in use.in_use}
    return bool(kinds & {"lake-value", "gentailer"} or kinds - STRATEGIES.keys())


def _usual_flows_count(use: Use, item: Item) -> Idle | None:
    """They are compared with, or else they are what inflows are drawn around."""
    if _sees_season(use):
        return None
    return n.FOLLOWS_LAKES(use, item) or SOME_INFLOW(use, item)


def _draws_inflow(use: Use, lake: str) -> bool:
    if use.plans_ahead:
        return True
    chains = use.scenario.inputs.chains
    assert chains
    number = [each.name for each in use.system.lakes].index(lake)
    fed = (chains.lake == number) & (chains.cumecs_per_mw > 0)
    places = [place for place, has in zip(chains.rivers.places, fed, strict=True) if has]
    by_place = all(use.is_recorded("inflow_cumecs", place) for place in places)
    return not (by_place or use.is_recorded("inflow", lake))


def _reads_chains(use: Use) -> bool:
    """They also say what a lake's recorded levels, or a place's inflow, come to."""
    settings = use.settings
    if settings.history.folders or settings.hydro.storage_files:
        return True
    if use.has_clock:
        cuts = any("file" in options for options in settings.strategies.values())
        return use.call.rivers or cuts or "inflow_cumecs" in settings.series
    return settings.hydro.rivers is not False


def _outage_is_seen(use: Use, item: Item) -> bool:
    start, end = use.span
    return minute_of(item.value.start) < end and minute_of(item.value.end) > start


def _forecast_is_seen(use: Use, item: Item) -> bool:
    day = item.value.trading_date
    start, end = use.span
    return day is None or (midnight(day) < end and midnight(day + timedelta(days=1)) > start)


def _carries_flow(use: Use, item: Item) -> bool:
    """Within an island that is one node, lines only bear on its losses."""
    lossy = any(line.loss_coefficient for line in use.system.network.lines)
    return not use.call.islands_only or lossy or _line(use, item).kind == "DC"


def _loses_a_pole(use: Use, item: Item) -> bool:
    """By a breakdown or in a history, or by any outage that takes cover from reserve."""
    settings = use.settings
    breaks_down = _line(use, item).outages_a_year and settings.outages.forced
    covers = settings.rules.reserve and settings.reserve.hvdc_cover_mw
    return bool(breaks_down or settings.history.folders or covers)


def _places_sites(use: Use) -> bool:
    settings = use.settings
    by_site = settings.history.folders or settings.report.prices
    return bool(by_site) or "Grid_export" in use.demand_kinds


def _maps_units(use: Use) -> bool:
    replays = any(use.kind_of(name) == "replay" for name in use.in_use)
    return replays or bool(use.settings.history.folders)


OUTSIDE = "that time is outside the run's days"
FORCED = need(lambda use: use.settings.outages.forced, "outages.forced is off")
MAINTAINED = need(lambda use: use.settings.outages.maintenance, "outages.maintenance is off")
DRAWN_OUTAGES = (n.NOT_CALIBRATING, n.AT_TIMES, FORCED)
DRAWN_POTENTIAL = need_of(_draws_potential, "a series or history gives the potential")
OWN_PRICE = need_of(_pays_its_own_price, "a series or history gives the price of the fuel")
MUST_RUN = need_of(_has_must_run, "{command} leaves hydro's least output to the rivers' limits")
PLANT_FAILS = need_of(_breaks_down, "outages_a_year is 0")
CAN_STOP = need_of(_can_stop, "plant with must-run output is never off")
COMMITTED = need_of(_is_committed, "the plant is not traded by self-commitment")
LINE_FAILS = need_of(lambda use, item: _line(use, item).outages_a_year, "outages_a_year is 0")
LOSES_A_POLE = need_of(_loses_a_pole, "the link never breaks down, and gives reserve no cover")
AC = need_of(lambda use, item: _line(use, item).kind == "AC", "a DC line's flow is chosen freely")
CARRIES_FLOW = need_of(_carries_flow, "each island is one node, unless full_network is asked for")
OWNERS = need_of(  # every plant has one, so only a change of owner is named
    lambda use, item: use.call.command != "water-values" or not item.path,
    "water values are the same whoever owns the plant",
)
LOOPS = need(lambda use: len(use.system.network.chords), "the AC lines form no loop")
LOSSES = need_of(lambda use, item: _line(use, item).loss_coefficient, "loss_coefficient is 0")
RECORDED_INFLOW = "a series or history gives the inflow"
DRAWN_INFLOW = (
    n.FOLLOWS_LAKES,
    need_of(lambda use, item: _draws_inflow(use, item.name), RECORDED_INFLOW),
)
SOME_INFLOW = need(
    lambda use: any(_draws_inflow(use, lake.name) for lake in use.system.lakes), RECORDED_INFLOW
)
SEES_SEASON = need(_sees_season, "no strategy compares a lake with its usual storage")
VARIES = need_of(lambda use, item: _lake(use, item).inflow_sigma, "inflow_sigma is 0")
SLOW = need_of(lambda use, item: _lake(use, item).slow_share, "slow_share is 0")
REGIONAL = need_of(
    lambda use, item: _lake(use, item).regional_correlation, "regional_correlation is 0"
)
USUAL_OPENING = need(
    lambda use: use.settings.hydro.opening_gwh is None and not use.settings.hydro.storage_files,
    "hydro.opening_gwh or hydro.storage_files gives the opening storage",
)
STORAGE = (n.NOT_CALIBRATING, n.LAKES, n.VALUES_WATER)
SHAPE = (n.AT_TIMES, n.SHAPED_DEMAND, n.SWINGING_DEMAND)
CHAINS = (
    n.NOT_CALIBRATING,
    need(_reads_chains, "each lake's energy is pooled, unless hydro.rivers is true"),
)

COLUMNS: dict[str, dict[str, tuple[Need, ...]]] = {
    "nodes.csv": {
        "name junction contract_mw": (),
        "load_share flat_mw": (n.SHARED_DEMAND,),
    },
    "lines.csv": {
        "name from_node to_node kind loss_coefficient": (),
        "capacity_mw reverse_mw": (CARRIES_FLOW,),
        "reactance": (AC, LOOPS, CARRIES_FLOW),
        "loss_step_mw": (LOSSES,),
        "outages_a_year": (*DRAWN_OUTAGES, CARRIES_FLOW),
        "repair_hours": (*DRAWN_OUTAGES, LINE_FAILS, CARRIES_FLOW),
        "poles": (LOSES_A_POLE,),
    },
    "plants.csv": {
        # Without the clock, one note says that batteries are idle.
        "name node capacity_mw fuel lake cost_slope heat_rate storage_mwh efficiency": (),
        "firm": (OWNERS,),
        "must_run_mw": (MUST_RUN, _not_recorded("must_run")),
        "cost": (_not_recorded("cost"),),
        "fuel_price": (_not_recorded("cost"), OWN_PRICE),
        "ramp_up_mw_per_hour ramp_down_mw_per_hour co2_per_mwh": (n.DISPATCHES_DAYS,),
        "capacity_factor": (DRAWN_POTENTIAL,),
        "outages_a_year": (*DRAWN_OUTAGES, DRAWN_POTENTIAL),
        "repair_hours": (*DRAWN_OUTAGES, DRAWN_POTENTIAL, PLANT_FAILS),
        "outage_mw": (_loses_units,),
        "start_cost": (CLOCK,),
        "notice_hours minimum_mw minimum_on_hours minimum_off_hours": (CLOCK, CAN_STOP, COMMITTED),
    },
    "bids.csv": {"name node mw price": ()},
    "lakes.csv": {
        "name capacity_gwh": (),
        "inflow_sigma": DRAWN_INFLOW,
        "weekly_autocorrelation regional_correlation": (*DRAWN_INFLOW, VARIES),
        "national_correlation slow_share base_flow": (*DRAWN_INFLOW, VARIES),
        "slow_days": (*DRAWN_INFLOW, VARIES, SLOW),
        "region": (*DRAWN_INFLOW, VARIES, REGIONAL),
    },
    "inflows.csv": {
        TABLE: (_usual_flows_count,),
        "lake month mw": (),
        "usual_gwh": (SEES_SEASON,),
    },
    "months.csv": {
        "month": (),
        "demand_factor": SHAPE,
        "storage_mean_gwh": STORAGE,
        "storage_sd_gwh": (*STORAGE, n.only_in("run", "learn")),
        "opening_gwh": (*STORAGE, USUAL_OPENING),
    },
    "daily_shape.csv": {
        TABLE: SHAPE,
        "hour winter_weekday winter_weekend summer_weekday summer_weekend": (),
    },
    "outages.csv": {
        TABLE: (n.AT_TIMES,),
        ROW: (need_of(_outage_is_seen, OUTSIDE),),
        "plant line start end mw": (),
        "kind": (CLOCK, n.FORECASTS_SEEN),
    },
    "maintenance.csv": {
        TABLE: (n.AT_TIMES, MAINTAINED),
        ROW: (need_of(_is_serviced, "no plant's planned outages are drawn from that row"),),
        "fuel plant first_month last_month share days": (),
    },
    "forecasts.csv": {
        TABLE: (CLOCK, n.FORECASTS_SEEN),
        ROW: (need_of(_forecast_is_seen, OUTSIDE),),
        "node plant trading_date trading_period lead mw": (),
    },
    "reserves.csv": {
        TABLE: (n.CLEARS_AUCTIONS, n.RESERVE),
        "plant node product mw share_of_output": (),
        "price": (n.FULL_RESERVE,),
    },
    "places.csv": {TABLE: CHAINS, "name lake kind capacity_mm3 inflow_cumecs": ()},
    "stations.csv": {
        TABLE: CHAINS,
        "name plant source target mw_per_cumec share spillway_cumecs": (),
    },
    "flows.csv": {
        TABLE: CHAINS,
        "source target least_cumecs most_cumecs excess_price": (),
        "first_month last_month from_hour to_hour": (),
    },
    "sites.csv": {
        TABLE: (need(_places_sites, "no Grid_export file, price file or history is given"),),
        "site node": (),
    },
    "units.csv": {
        TABLE: (need(_maps_units, "no real offers are replayed, and no history is given"),),
        "unit plant": (),
        "optimised": (need(lambda use: False, "only a benchmark on the real grid reads that"),),
    },
    "meters.csv": {TABLE: (n.HISTORY,), "station connections plant typical_mw embedded_mw": ()},
    "outage_codes.csv": {TABLE: (n.HISTORY,), "code plant": ()},
    "load_seasons.csv": {TABLE: (n.HISTORY,), "node month mw": ()},
    "gauges.csv": {
        TABLE: (n.HISTORY,),
        "place choice gauge factor smoothing_days peak_month estimate": (),
    },
    "yields.csv": {
        TABLE: (n.HISTORY,),
        "lake on_chains usable_share flood_mw flood_loss mw_per_cumec": (),
    },
}
