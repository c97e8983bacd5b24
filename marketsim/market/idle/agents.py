"""The conditions under which the choice of a strategy, or one of its options, can act."""

from datetime import timedelta
from typing import Any

from marketsim.market.idle.needs import (
    CLOCK,
    LAKES,
    PRICES_IN_TIME,
    REBIDDING,
    VALUES_WATER,
    Item,
    Need,
    need,
    need_of,
)
from marketsim.market.idle.use import Use
from marketsim.system.calendar import local
from marketsim.system.water import INDEX_FUELS, WINTER_MONTHS
from marketsim.world.response import Response


def _options(use: Use, item: Item) -> dict[str, Any]:
    return use.settings.strategies.get(item.name, {})


def _decides(use: Use, item: Item) -> bool:
    return any(decision.key == item.path[1:] for decision in use.decisions)


def _owns_plant(use: Use, item: Item) -> bool:
    firms = {decision.plant.firm for decision in use.decisions}
    forebears = {old for firm in firms for old in use.system.former.get(firm, ())}
    return item.name in firms | forebears


def _in_season(use: Use, item: Item) -> bool:
    first, last = (local(minute).date() for minute in (use.span[0], use.scenario.span[1] - 1))
    days = (first + timedelta(days=k) for k in range(min((last - first).days + 1, 366)))
    is_winter = item.path[-1] == "winter"
    return any((day.month in WINTER_MONTHS) == is_winter for day in days)


def _has_revisions(use: Use, item: Item) -> bool:
    file = _options(use, item).get("file")
    return file is not None and use.files.has_revisions(str(file))


def _can_step_back(use: Use, item: Item) -> bool:
    shares = Response(use.scenario.inputs).metered_shares(*use.scenario.span)
    return any(shares.get(plant.name, 0) < 1 for plant in use.in_use[item.name])


def _remembers(use: Use) -> bool:
    """Whether anything is carried from the warm-up into the run."""
    plants = use.plants.values()
    ramps = any(plant.ramp_up_mw_per_hour or plant.ramp_down_mw_per_hour for plant in plants)
    forgetful = ("marginal-cost", "water-value", "price-chasing", "replay", "responsive-load")
    return ramps or not use.has_only(*forgetful)


NOT_AT_COST = need(
    lambda use: not use.settings.rules.offers_at_cost,
    "with rules.offers_at_cost, all plant is offered by agents.cost",
)
COST_IS_USED = need(
    lambda use: use.settings.rules.offers_at_cost or use.call.at_cost or use.values_at_cost,
    "rules.offers_at_cost is off, and that strategy values no water",
)
OWNS_PLANT = need_of(_owns_plant, "{name} owns no plant on these dates")
DECIDES = need_of(_decides, "another choice of agent wins for all that plant")
MEMORY = need(_remembers, "no agent learns")
IN_USE = need_of(lambda use, item: item.name in use.in_use, "nobody uses the strategy {name}")
HYDRO = need_of(
    lambda use, item: any(plant.lake for plant in use.in_use[item.name]),
    "the strategy {name} offers no plant that is on a lake",
)
OFFERS_HYDRO = need_of(
    lambda use, item: any(plant.lake for plant in use.offering.get(item.name, ())),
    "the strategy {name} offers no plant that is on a lake",
)
NO_CUTS = need_of(
    lambda use, item: "file" not in _options(use, item),
    "strategies.{name}.file gives cuts, which value the water instead",
)
CUTS = need_of(lambda use, item: "file" in _options(use, item), "strategies.{name} has no file")
IN_SEASON = need_of(_in_season, "no day of the run is in that season")
SEVERAL_LAKES = need(lambda use: len(use.system.lakes) > 1, "there is only one lake")
UNEVEN_LAKES = need(
    lambda use: (
        use.has_clock or use.scenario.opening.reservoir_mm3 or use.scenario.opening.lake_mwh
    ),
    "in the game, all lakes are equally full",
)
MOVES = need_of(
    lambda use, item: _options(use, item).get("fraction", 1), "strategies.{name}.fraction is 0"
)
THERMAL = need(
    lambda use: any(plant.fuel in INDEX_FUELS for plant in use.system.plants),
    "no plant runs on gas or coal",
)
FOLLOWS_FUEL = need_of(
    lambda use, item: _options(use, item).get("fuel_power"), "strategies.{name}.fuel_power is 0"
)
REVISIONS = need_of(_has_revisions, "strategies.{name}.file is not one of the market's own")
SECOND_DAY = need(lambda use: use.settings.run.days > 1, "no call is made on a run's first day")
NOT_METERED = need_of(_can_step_back, "demand is metered, and so already holds any response")


def _offers(fuel: str) -> Need:
    """A condition that the strategy offers plant that burns this."""
    return need_of(
        lambda use, item: any(plant.fuel == fuel for plant in use.offering.get(item.name, ())),
        f"the strategy {{name}} offers no {fuel} plant",
    )


def _burnt(fuel: str) -> Need:
    """A condition that anyone's plant burns this."""
    return need(
        lambda use: any(plant.fuel == fuel for plant in use.system.plants),
        f"no plant runs on {fuel}",
    )


def _offers_slow(use: Use, item: Item) -> bool:
    return any(plant.is_slow for plant in use.offering.get(item.name, ()))


def _offers_peakers(use: Use, item: Item) -> bool:
    plants = use.offering.get(item.name, ())
    return any(plant.fuel == "gas" and not plant.is_slow for plant in plants)


def _offers_named(use: Use, item: Item) -> bool:
    named = _options(use, item).get("cost_multiples", {})
    return any(each.name in named or each.fuel in named for each in use.offering.get(item.name, ()))


def _offers_thermal(use: Use, item: Item) -> bool:
    plants = use.offering.get(item.name, ())
    burns = any(plant.fuel in ("gas", "coal") for plant in plants)
    return burns or _offers_slow(use, item)


FIVE_BANDS = need(lambda use: use.settings.rules.bands >= 5, "a ladder needs five bands")
LADDER = need_of(
    lambda use, item: _options(use, item).get("ladder", True), "strategies.{name}.ladder is off"
)
RETAIL_LOAD = need(
    lambda use: use.settings.rules.day_ahead or any(c.load_share for c in use.system.contracts),
    "no firm has retail load, as a contract with a load_share",
)
THERMAL_OFFERED = need_of(_offers_thermal, "the strategy {name} offers no thermal plant")
SLOW = need_of(_offers_slow, "the strategy {name} offers no slow plant")
PEAKERS = need_of(_offers_peakers, "the strategy {name} offers no quick gas plant")
NAMED = need_of(_offers_named, "the strategy {name} offers none of that plant")
SCARCE = need_of(
    lambda use, item: _options(use, item).get("gas_scarcity"), "strategies.{name}.gas_scarcity is 0"
)

WATER = (LAKES, HYDRO, VALUES_WATER)
CHASING = (CLOCK, REBIDDING, PRICES_IN_TIME)
PLANS = (*CHASING, LAKES, OFFERS_HYDRO, FIVE_BANDS)
# By built-in strategy and option, for one that is in use. All options of other strategies act.
STRATEGIES: dict[str, dict[str, tuple[Need, ...]]] = {
    "marginal-cost": {},
    "battery": {},
    "responsive-load": {},
    "dry-year": {"options threshold_scale": (CLOCK, SECOND_DAY, NOT_METERED)},
    "water-value": {
        "file": WATER,
        "first_week": (*WATER, CUTS),
        "summer winter": (*WATER, NO_CUTS, IN_SEASON),
        "markup": (*WATER, NO_CUTS),
        "fuel_power": (*WATER, NO_CUTS, THERMAL),
        "fuel_reference": (*WATER, NO_CUTS, THERMAL, FOLLOWS_FUEL),
        "own_lake_weight": (*WATER, NO_CUTS, SEVERAL_LAKES, UNEVEN_LAKES),
        "spread": (CLOCK, *WATER, OFFERS_HYDRO, NO_CUTS),
        "revalue_every": (CLOCK, *WATER, OFFERS_HYDRO),
    },
    "lake-value": {
        "usual_value storage_power inflow_power spill_margin": WATER,
        "gas_power": (*WATER, _burnt("gas")),
        "coal_power": (*WATER, _burnt("coal")),
        "coal_limit": (*WATER, _burnt("coal"), _burnt("gas")),
        "own_lake": (*WATER, SEVERAL_LAKES),
    },
    "self-commitment": {
        "base": (),
        "price_impact": (CLOCK, SLOW),
        "cost_multiples": (CLOCK, NAMED),
        "coal_limit": (CLOCK, _offers("coal"), _burnt("gas")),
        "gas_scarcity": (CLOCK, _offers("gas")),
        "ample_gas_cost": (CLOCK, _offers("gas"), SCARCE),
        "spread": (CLOCK, THERMAL_OFFERED),
        "peaker_multiple": (CLOCK, PEAKERS),
    },
    "gentailer": {
        "base": (),
        "slope retail_weight standby": (CLOCK, LAKES, OFFERS_HYDRO),
        "following": (CLOCK, LAKES, OFFERS_HYDRO, RETAIL_LOAD),
        "ladder": PLANS,
        "width": (*PLANS, LADDER),
    },
    "price-chasing": {
        "base": (),
        "fraction": CHASING,
        "undercut max_markup": (*CHASING, MOVES),
    },
    "supply-function": {"base": (), "slope": (CLOCK,)},
    "roth-erev": {
        "base file prices highest_price initial_propensity": (),
        "experimentation recency own_weight rule temperature": (),
        "times_of_day steps": (CLOCK,),
    },
    "policy": {"file base": (CLOCK,)},
    "replay": {"file": (CLOCK,), "revisions": (CLOCK, REVISIONS)},
}
