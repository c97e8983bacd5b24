"""The conditions under which a setting or column can act, each with the reason to give if not."""

from collections.abc import Callable
from datetime import timedelta
from typing import Any, NamedTuple

from marketsim.market.idle.notes import Idle
from marketsim.market.idle.use import Command, Use
from marketsim.system.assets import Plant
from marketsim.system.calendar import PERIOD_MINUTES
from marketsim.system.errors import nearest
from marketsim.system.values import minutes
from marketsim.world.maintenance import rows_for
from marketsim.world.series import CARBON, Given


class Item(NamedTuple):
    """One thing that the user gave."""

    key: str  # as a note names it
    path: tuple[str, ...] = ()  # of a setting
    name: str = ""  # of the plant, fuel, strategy and so on that it is for
    value: Any = None  # a setting's value, or the whole row of a table


Need = Callable[[Use, Item], Idle | None]


def need(holds: Callable[[Use], object], otherwise: str) -> Need:
    """A condition on the scenario and the command."""
    return need_of(lambda use, item: holds(use), otherwise)


def need_of(holds: Callable[[Use, Item], object], otherwise: str) -> Need:
    """A condition that also depends on what was given."""

    def unmet(use: Use, item: Item) -> Idle | None:
        if holds(use, item):
            return None
        return Idle(item.key, otherwise.format(command=use.call.command, name=item.name))

    return unmet


def only_in(*commands: Command) -> Need:
    return need(lambda use: use.call.command in commands, "{command} makes no use of that")


# What each command takes from a scenario.
CLOCK = need(lambda use: use.has_clock, "{command} does not run the market's clock")
DISPATCHES_DAYS = only_in("run", "benchmark")
FOLLOWS_LAKES = only_in("run", "benchmark", "water-values")
CLEARS_AUCTIONS = only_in("run", "benchmark", "learn", "calibrate")
TAKES_OFFERS = only_in("run", "learn", "calibrate")
NOT_CALIBRATING = only_in("run", "benchmark", "water-values", "learn")
AT_TIMES = need(lambda use: not use.call.at_load, "the game is played at a given load")
VALUES_WATER = need(lambda use: not use.call.water_given, "the game is given a water value")
HISTORY = need(lambda use: use.settings.history.folders, "no history is given")
REAL_GRID = need(lambda use: use.scenario.grid, "the scenario is not on a real grid")
LAKES = need(lambda use: use.system.lakes, "the scenario has no lakes")


# The rules.
def _longest_schedule(use: Use) -> int:
    rules = use.settings.rules
    return rules.horizon if rules.day_ahead else max(rules.long_periods, rules.short_periods)


def _prices_an_open_period(use: Use) -> bool:
    gate = min(minutes(rules.gate_closure) for rules in use.every_rules)
    return _longest_schedule(use) > gate // PERIOD_MINUTES + 1


def _below_the_price_cap(use: Use, item: Item) -> bool:
    caps = [rules.price_cap for rules in use.every_rules]
    return any(cap is None or item.value is None or item.value < cap for cap in caps)


NO_SCHEDULES = "there are no schedules, as rules.long_periods and rules.short_periods are 0"
SCHEDULES = need(_longest_schedule, NO_SCHEDULES)
LONG = need(lambda use: use.settings.rules.long_periods, "rules.long_periods is 0")
SHORT = need(lambda use: use.settings.rules.short_periods, "rules.short_periods is 0")
DAY_AHEAD = need(lambda use: use.settings.rules.day_ahead, "rules.day_ahead is off")
REBIDDING = need(lambda use: use.settings.rules.rebidding, "rules.rebidding is off")
CONSTRAINED_ON = need(
    lambda use: any(rules.constrained_on for rules in use.every_rules),
    "rules.constrained_on is off",
)
RAMPS_DOWN = need(
    lambda use: any(plant.ramp_down_mw_per_hour is not None for plant in use.plants.values()),
    "no plant has a ramp_down_mw_per_hour",
)
PRICES_IN_TIME = need(_prices_an_open_period, "no schedule reaches beyond the gate")
BELOW_PRICE_CAP = need_of(_below_the_price_cap, "rules.price_cap is no higher")
RESERVE = need(lambda use: use.settings.rules.reserve, "rules.reserve is off")
ISLANDS = need(lambda use: len(use.scenario.islands) > 1, "there is only one island")
FULL_RESERVE = need(
    lambda use: use.call.command != "benchmark",
    "the benchmark's reserve is free, and covers only the HVDC link",
)


# Demand, forecasts and chance.
def _uses_the_mean(use: Use) -> bool:
    """It also settles how flat load is set aside when a national total is shared out."""
    flat = any(node.flat_mw for node in use.system.network.nodes)
    if use.call.at_load:
        return flat
    return use.draws_demand or use.call.learner or (flat and use.shares_demand)


def _scale_of_history(use: Use) -> str:
    """With a table of meters, Grid_export is first made up to what was generated."""
    return "generation" if use.files.has_table("meters.csv") else "grid_export"


def _is_scaled_by(use: Use, item: Item) -> bool:
    by_kind = {"Generation_MD": "generation", "Grid_export": "grid_export", "report": "grid_export"}
    if not use.settings.demand.files:
        by_kind["Grid_export"] = _scale_of_history(use)
    return item.path[-1] in {f"{by_kind.get(kind)}_scale" for kind in use.demand_kinds}


def _has_published_demand(use: Use) -> bool:
    return any(not isinstance(record, Given) for record in use.scenario.inputs.of("demand"))


FOR_LOAD = ("responsive-load", "dry-year")  # strategies that use neither forecasts nor chance


def _sees_forecasts(use: Use) -> bool:
    blind = ("marginal-cost", "water-value", "price-chasing", "roth-erev", "replay", "battery")
    return bool(_longest_schedule(use)) or not use.has_only(*blind, *FOR_LOAD)


def _has_breakdowns(use: Use) -> bool:
    plants = [plant for plant in use.plants.values() if plant.outages_a_year]
    if any(use.plans_ahead or not use.is_recorded("potential", plant.name) for plant in plants):
        return True
    return any(line.outages_a_year for line in use.system.network.lines)


def draws_maintenance(use: Use, plant: Plant) -> bool:
    """Whether maintenance.csv has a row for the plant, and no record stands in its place."""
    recorded = use.is_recorded("outage", plant.name) or use.is_recorded("potential", plant.name)
    has_rows = rows_for(plant, use.scenario.seasons.maintenance)
    return bool(has_rows) and (use.plans_ahead or not recorded)


def _has_maintenance(use: Use) -> bool:
    return any(draws_maintenance(use, plant) for plant in use.plants.values())


def _draws_wind(use: Use) -> bool:
    farms = [plant.name for plant in use.plants.values() if plant.fuel == "wind"]
    return any(use.plans_ahead or not use.is_recorded("potential", farm) for farm in farms)


def _draws(use: Use) -> bool:
    settings = use.settings
    farms = [plant for plant in use.plants.values() if plant.intermittent]
    foreseeable = ("marginal-cost", "water-value", "price-chasing", "supply-function")
    return bool(
        use.plans_ahead
        or (settings.demand.variability and use.draws_demand)
        or (use.has_clock and any(size.error for _, size in settings.forecasts))
        or (settings.outages.forced and _has_breakdowns(use))
        or (settings.outages.maintenance and _has_maintenance(use))
        or any(lake.inflow_sigma for lake in use.system.lakes)
        or not all(use.is_recorded("potential", farm.name) for farm in farms)
        or not use.has_only(*foreseeable, "replay", "battery", *FOR_LOAD)
    )


NOT_GENERATED = "files, a series or history give all the demand"
DRAWN_DEMAND = need(lambda use: use.draws_demand, NOT_GENERATED)
RANDOM_DEMAND = need(lambda use: use.settings.demand.variability, "demand.variability is 0")
DRAWN_WIND = need(_draws_wind, "no wind farm's potential is drawn")
MEAN_DEMAND = need(_uses_the_mean, "no demand is generated, as it is all given")
SHARED_DEMAND = need(
    lambda use: use.draws_demand or use.shares_demand or use.call.at_load or use.scenario.real,
    NOT_GENERATED,
)
SHAPED_DEMAND = need(lambda use: use.draws_demand or "report" in use.demand_kinds, NOT_GENERATED)
SWINGING_DEMAND = need(
    lambda use: use.system.network.shares_load, "all load is flat, as no node has a load_share"
)
SCALED_FILE = need_of(_is_scaled_by, "no demand comes from that kind of file")
PUBLISHED_DEMAND = need(_has_published_demand, "no demand comes from demand.files or history")
WITHIN_PERIODS = need(
    lambda use: minutes(use.settings.rules.dispatch_every) < PERIOD_MINUTES,
    "dispatch is by whole half hours",
)
FORECASTS_SEEN = need(_sees_forecasts, f"{NO_SCHEDULES}, and no agent reads forecasts")
SUCH_PLANT = need_of(
    lambda use, item: item.name == "demand" or item.name in {p.fuel for p in use.plants.values()},
    "there is no {name} plant",
)
SOME_ERROR = need_of(
    lambda use, item: getattr(use.settings.forecasts, item.name).error,
    "forecasts.{name}.error is 0",
)
BREAKDOWNS = need(_has_breakdowns, "no plant or line breaks down at random, by outages_a_year")
MAINTENANCE = need(_has_maintenance, "no plant's planned outages are drawn from maintenance.csv")
CHANCE = need(_draws, "nothing in the scenario is drawn at random")


# Fuel.
def fuel_is_burnt(use: Use, item: Item) -> Idle | None:
    """The fuel is that of some plant whose cost is worked out from a heat rate."""
    if any(each.fuel == item.name for each in use.burners):
        return None
    fuels = {plant.fuel for plant in use.plants.values()}
    if item.name in fuels:
        return Idle(item.key, f"no {item.name} plant's cost is worked out from a heat_rate")
    reason = f"no plant burns {item.name!r} on these dates"
    if near := nearest(item.name, fuels):
        reason += f" (did you mean {near!r}?)"
    return Idle(item.key, reason)


def price_is_paid(use: Use, item: Item) -> Idle | None:
    """It names the plant that has a price of its own, even if other plant pays this one."""
    own = [each.plant for each in use.burners if each.fuel == item.name and each.own_price]
    if not own:
        return None
    reason = (
        "a plant's own fuel_price wins. Set structure.plants.NAME.fuel_price, "
        "or leave that column of plants.csv blank"
    )
    return Idle(item.key, reason, tuple(own))


def _emissions_count(use: Use, item: Item) -> bool:
    """In a plant's cost, or else in the tonnes that a summary reports."""
    if use.call.command in ("run", "benchmark"):
        return any(plant.fuel == item.name for plant in use.plants.values())
    priced = use.settings.fuels.carbon_price or use.scenario.inputs.of("carbon_price")
    return bool(priced) and any(each.fuel == item.name for each in use.burners)


PRICE_NOT_RECORDED = need_of(
    lambda use, item: not use.is_recorded("fuel_price", item.name),
    "a series or history gives the price of {name}",
)
CARBON_NOT_RECORDED = need(
    lambda use: not use.is_recorded("carbon_price", CARBON),
    "a series or history gives the price of carbon",
)
EMITTERS = need(
    lambda use: any(each.co2_per_gj for each in use.burners),
    "no plant's cost is worked out from a heat_rate and a fuel with emissions",
)
EMISSIONS_COUNT = need_of(_emissions_count, "no emissions of {name!r} are priced or counted")


# The structure, and changes by date.
def _lasts_until_the_start(use: Use, item: Item) -> bool:
    """Of two changes to one value before the run, the later wins."""
    changes = use.settings.changes_by(use.settings.run.start)
    later = [change for day, change in changes if str(day) > item.path[1]]
    return not any(_has(change.model_dump(), item.path[2:]) for change in later)


def _is_not_overridden(use: Use, item: Item) -> bool:
    settings = use.settings
    kind, name = item.path[2:4]
    if kind == "plants" and name in settings.structure.retire:
        return False
    if _has(settings.structure.model_dump(), item.path[2:]):
        return False
    return _has(settings.model_dump(mode="json", include={"changes"}), item.path)


def _has(content: Any, path: tuple[str, ...]) -> bool:
    for part in path:
        if not isinstance(content, dict):
            return False
        content = content.get(part)
    return content is not None


def _by_the_last_day(use: Use, item: Item) -> bool:
    run = use.settings.run
    return item.path[1] < str(run.start + timedelta(days=run.days))


def stood_before(use: Use, item: Item) -> Idle | None:
    """Each plant of a list would have capacity, but for `[structure]`."""
    standing = use.files.standing() | use.plants.keys()
    if missing := tuple(name for name in item.value if name not in standing):
        return Idle(item.key, "there is no such capacity on these dates", missing)
    return None


BY_THE_LAST_DAY = need_of(_by_the_last_day, "the date is after the run's last day")
NOT_REPLACED = need_of(_lasts_until_the_start, "a later change has replaced that by the start")
NOT_OVERRIDDEN = need_of(_is_not_overridden, "an override or [structure] holds on every date")
FIRST_DAY_RULES = need_of(
    lambda use, item: use.has_clock or item.path[1] <= str(use.settings.run.start),
    "{command} keeps the rules of its first day",
)
STANDS = need_of(
    lambda use, item: item.name in use.plants or item.path[-1] == "capacity_mw",
    "{name} has no capacity on these dates",
)
