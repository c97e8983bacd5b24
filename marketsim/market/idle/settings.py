"""What each key of scenario.toml needs in order to act. A test fails for a key that is not here.

A row has one or more keys, in which `*` stands for a name. The first need that is not met gives
the reason. `market/modes.py` lists what a mode refuses or leaves out as a whole.
"""

from collections.abc import Mapping
from typing import TypeVar

from marketsim.market.idle import agents as a
from marketsim.market.idle import needs as n
from marketsim.market.idle.columns import COLUMNS
from marketsim.market.idle.needs import CLOCK, Item, Need, need
from marketsim.market.idle.notes import Idle
from marketsim.market.idle.use import Use

Value = TypeVar("Value")

RESERVE = (n.CLEARS_AUCTIONS, n.RESERVE)
WIND = (n.AT_TIMES, n.DRAWN_WIND)
FORECAST = (CLOCK, n.SUCH_PLANT, n.FORECASTS_SEEN)
AGENT = (CLOCK, a.NOT_AT_COST)
DATED = (n.BY_THE_LAST_DAY, n.NOT_REPLACED, n.NOT_OVERRIDDEN)
DAYS_COUNT = need(
    lambda use: use.call.command != "water-values" or use.scenario.is_for_its_dates,
    "water-values has a horizon of its own, in weeks",
)
READS_RESERVOIRS = need(
    lambda use: (
        use.call.command != "learn"
        or any("file" in use.settings.strategies.get(name, {}) for name in use.in_use)
    ),
    "the game follows no rivers",
)
RESTORES = need(
    lambda use: use.scenario.inputs.of("restored_load"), "no Grid_export of the history is used"
)

SETTINGS: dict[str, tuple[Need, ...]] = {
    "format_version name description real assumed": (),
    "engine constraints": (CLOCK,),
    "run.start": (n.NOT_CALIBRATING,),
    "run.days": (n.NOT_CALIBRATING, DAYS_COUNT),
    "run.seed": (n.NOT_CALIBRATING, n.CHANCE),
    "run.warm_up_days": (CLOCK, a.MEMORY),
    "rules.scarcity rules.preset": (),
    "rules.surplus_price rules.reserve": (n.CLEARS_AUCTIONS,),
    "rules.gate_closure rules.pricing rules.constrained_on": (CLOCK,),
    "rules.constrained_on_ramping_down": (CLOCK, n.CONSTRAINED_ON, n.RAMPS_DOWN),
    "rules.price_cap rules.day_ahead rules.offers_at_cost rules.offer_format": (CLOCK,),
    "rules.long_periods rules.short_periods rules.dispatch_every": (CLOCK,),
    "rules.bands rules.price_tick rules.mw_tick": (CLOCK,),
    "rules.day_ahead_time": (CLOCK, n.DAY_AHEAD),
    "rules.long_every rules.long_offset": (CLOCK, n.LONG),
    "rules.short_every": (CLOCK, n.SHORT),
    "rules.rebidding": (CLOCK, n.SCHEDULES),
    "rules.rebid_limit_price rules.rebid_limit_mw": (CLOCK, n.REBIDDING, n.SCHEDULES),
    "rules.offer_cap": (n.TAKES_OFFERS, n.BELOW_PRICE_CAP),
    "demand.mean_mw": (n.MEAN_DEMAND,),
    "demand.variability": (n.AT_TIMES, n.DRAWN_DEMAND, n.SWINGING_DEMAND),
    "demand.persistence_days": (n.AT_TIMES, n.DRAWN_DEMAND, n.SWINGING_DEMAND, n.RANDOM_DEMAND),
    "demand.holidays": (n.AT_TIMES, n.DRAWN_DEMAND, n.SWINGING_DEMAND),
    "wind.persistence_hours wind.smoothing_hours wind.correlation wind.spread": WIND,
    "wind.peak wind.seasonal_swing wind.daily_swing": WIND,
    "demand.files demand.scale series.demand": (n.AT_TIMES,),
    "demand.grid_export_scale demand.generation_scale": (n.AT_TIMES, n.SCALED_FILE),
    "demand.smooth": (CLOCK, n.PUBLISHED_DEMAND, n.WITHIN_PERIODS),
    "forecasts.*.error forecasts.*.bias": FORECAST,
    "forecasts.*.persistence": (*FORECAST, n.SOME_ERROR),
    "hydro.opening_gwh hydro.storage_files": (n.NOT_CALIBRATING, n.LAKES, n.VALUES_WATER),
    "hydro.inflow_scale series.inflow series.inflow_cumecs": (n.FOLLOWS_LAKES, n.LAKES),
    "hydro.rivers": (n.NOT_CALIBRATING, n.LAKES, READS_RESERVOIRS),
    "hydro.terminal_values": (n.FOLLOWS_LAKES, n.LAKES),
    "fuels.price_per_gj.*": (n.fuel_is_burnt, n.PRICE_NOT_RECORDED, n.price_is_paid),
    "fuels.co2_per_gj.*": (n.EMISSIONS_COUNT,),
    "fuels.carbon_price": (n.EMITTERS, n.CARBON_NOT_RECORDED),
    "outages.forced": (n.NOT_CALIBRATING, n.AT_TIMES, n.BREAKDOWNS),
    "outages.maintenance": (n.AT_TIMES, n.MAINTENANCE),
    "reserve.free_mw reserve.fast_scarcity reserve.sustained_scarcity": RESERVE,
    "reserve.risks": (*RESERVE, n.FULL_RESERVE, n.stood_before),
    "reserve.minimum_risk_mw": (*RESERVE, n.FULL_RESERVE),
    "reserve.hvdc_cover_mw reserve.shared_mw": (*RESERVE, n.ISLANDS),
    "grid.file grid.costs": (),
    "grid.fast": (CLOCK, n.REAL_GRID),
    "agents.default": (*AGENT, a.DECIDES),
    "agents.cost": (CLOCK, a.COST_IS_USED),
    "agents.firms.*": (*AGENT, a.OWNS_PLANT, a.DECIDES),
    "agents.plants.*": (*AGENT, n.STANDS, a.DECIDES),
    "contracts.*.* extra_rules.*.*": (CLOCK,),
    "history.folders": (),
    "history.without": (n.HISTORY,),
    "history.usual_load_mw.*": (n.HISTORY, n.AT_TIMES, RESTORES),
    "series.potential": (n.NOT_CALIBRATING, n.AT_TIMES),
    # The reader of series names any column that reaches no plant.
    "series.must_run series.fuel_price series.carbon_price series.cost": (),
    "report.nodes report.metered": (n.DISPATCHES_DAYS,),
    "report.prices": (CLOCK,),
    "structure.retire": (n.stood_before,),
    "structure.split.*": (n.CLEARS_AUCTIONS, n.stood_before),
    "structure.merge.*": (n.CLEARS_AUCTIONS,),
    # These also need whatever the option, column or setting that they give needs.
    "strategies.*.*": (n.only_in("run", "learn"), a.IN_USE),
    "structure.plants.*.*": (n.STANDS,),
    "structure.lines.*.*": (),
    "changes.*.plants.*.* changes.*.lines.*.* changes.*.nodes.*.*": DATED,
    "changes.*.rules.* changes.*.reserve.*": (*DATED, n.FIRST_DAY_RULES),
    "changes.*.fuels.price_per_gj.* changes.*.fuels.carbon_price": DATED,
}


def by_key(table: Mapping[str, Value]) -> dict[str, Value]:
    """A table whose rows have several keys, with a row for each."""
    return {key: value for keys, value in table.items() for key in keys.split()}


def entry_of(path: tuple[str, ...]) -> tuple[str, list[str]]:
    """The key in `SETTINGS` that a setting falls under, and the names that its stars stand for."""
    for key in by_key(SETTINGS):
        parts = key.split(".")
        pairs = list(zip(parts, path, strict=False))
        if len(parts) == len(path) and all(part in ("*", given) for part, given in pairs):
            return key, [given for part, given in pairs if part == "*"]
    return "", []


def needs_of(use: Use, path: tuple[str, ...]) -> tuple[tuple[Need, ...], str]:
    """All that a setting needs, and the name of the plant, fuel or strategy that it is for."""
    key, names = entry_of(path)
    own = by_key(SETTINGS).get(key, ())
    if path[0] == "strategies":
        options = by_key(a.STRATEGIES.get(use.kind_of(path[1]), {}))
        return (*own, *options.get(path[2], ())), path[1]
    if path[0] == "changes" and path[2] in ("rules", "fuels", "reserve"):
        more, name = needs_of(use, path[2:])
        return (*own, *more), name
    if path[0] == "changes" or path[:2] in (("structure", "plants"), ("structure", "lines")):
        table, name, column = path[-3:]
        return (*own, *by_key(COLUMNS[f"{table}.csv"]).get(column, ())), name
    return own, names[0] if names else ""


def first_unmet(needs: tuple[Need, ...], use: Use, item: Item) -> Idle | None:
    return next(filter(None, (each(use, item) for each in needs)), None)
