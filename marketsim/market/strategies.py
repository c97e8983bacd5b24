"""Finds strategies by name, and hands each firm's plant to an agent."""

import inspect
from collections import defaultdict
from collections.abc import Mapping
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic import ValidationError

from marketsim.market.agent import Agent
from marketsim.market.hooks import as_default, default_base, introduce
from marketsim.market.scenario import Scenario
from marketsim.market.traders import Trader
from marketsim.system import user_code
from marketsim.system.assets import BATTERY, CHARGING, DRY_YEAR_LOAD, RESPONSIVE_LOAD, Plant, System
from marketsim.system.errors import InputError, describe, unknown
from marketsim.system.values import Ints

# By fuel, the strategy of what is traded apart from its firm, even when all plant is at cost.
OWN_STRATEGIES = {
    BATTERY: "battery",
    CHARGING: "battery",
    RESPONSIVE_LOAD: "responsive-load",
    DRY_YEAR_LOAD: "dry-year",
}


@cache
def installed() -> dict[str, EntryPoint]:
    return {point.name: point for point in entry_points(group="marketsim.agents")}


def find(target: str, folder: Path) -> Any:
    """Import `module:Name` or `file.py:Name`, which runs that code. Files lie in `folder`."""
    source, _, name = target.rpartition(":")
    if not source:
        raise InputError(f"{target!r} should be written module:Name or file.py:Name")
    try:
        module = user_code.load(source, folder)
    except Exception as error:
        raise InputError(f"cannot import {source}: {type(error).__name__}: {error}") from error
    if not hasattr(module, name):
        public = [item for item in vars(module) if not item.startswith("_")]
        raise InputError(f"{source}: {unknown('name', name, public)}")
    return getattr(module, name)


def code_of(scenario: Scenario) -> dict[str, str]:
    """A digest of each module that the scenario names, and of the user's own that they import."""
    settings = scenario.settings
    agents = settings.agents
    names = [settings.constraints, agents.default, agents.cost, *settings.strategies]
    names += [*agents.firms.values(), *agents.plants.values()]
    for options in (*settings.strategies.values(), *settings.extra_rules.values()):
        names += [options.get("use"), options.get("base")]
    found: dict[str, str] = {}
    for name in sorted({name for name in names if isinstance(name, str)}):
        target = installed()[name].value if name in installed() else name
        if source := target.rpartition(":")[0]:
            found |= user_code.digests(source, scenario.folder)
    return found


def build(scenario: Scenario, name: str, through: tuple[str, ...] = ()) -> Agent:
    """Make an agent. Its `base` setting names another strategy, and its `file` is a path."""
    if name in through:
        raise InputError(f"strategies.{name}: its base leads back to itself")
    agent = _as_written(scenario, name, through)
    if "base" not in scenario.settings.strategies.get(name, {}):
        _give_default_base(agent, scenario, (*through, name))
    return agent


def _as_written(scenario: Scenario, name: str, through: tuple[str, ...] = ()) -> Agent:
    defined = scenario.settings.strategies
    options = dict(defined.get(name, {}))
    use = str(options.pop("use", name))
    if ":" not in use and use not in installed():
        raise InputError(unknown("strategy", use, {*installed(), *defined} - {use}))
    if use in installed():  # another package's strategy may have been edited too
        user_code.load(installed()[use].module, scenario.folder)
    maker = find(use, scenario.folder) if ":" in use else installed()[use].load()
    if "base" in options:
        options["base"] = build(scenario, str(options["base"]), (*through, name))
    agent: Agent = configured(f"strategies.{name}", maker, options, scenario.folder)
    return agent


def _give_default_base(agent: object, scenario: Scenario, through: tuple[str, ...] = ()) -> None:
    """The scenario's strategy of that name, unless that is the very one being built."""
    name = default_base(agent)
    if name in through and name in installed():
        vars(agent)["base"] = installed()[name].load()()
    elif name:
        vars(agent)["base"] = build(scenario, name, through)


def definitions(scenario: Scenario, name: str) -> dict[str, dict[str, Any]]:
    """The scenario's settings for a strategy, and for those that it builds on."""
    defined = scenario.settings.strategies
    return {each: defined[each] for each in built_on(scenario, name) if each in defined}


def built_on(scenario: Scenario, name: str) -> list[str]:
    """The name of a strategy, then that of its base, and so on."""
    names: list[str] = []
    while name and name not in names:
        names.append(name)
        options = scenario.settings.strategies.get(name, {})
        name = options.get("base") or default_base(_as_written(scenario, name)) or ""
    return names


def configured(key: str, maker: Any, options: dict[str, Any], folder: Path) -> Any:
    """Call a class with the settings under `key`, of which `file` is a path."""
    if "file" in options:
        options = options | {"file": folder / str(options["file"])}
    try:
        parameters = inspect.signature(maker).parameters
        if not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
            for name in options.keys() - parameters.keys():
                raise InputError(unknown("setting", name, parameters))
        return maker(**options)
    except ValidationError as error:
        raise InputError(f"{key}.{describe(error)}") from error
    except (TypeError, ValueError) as error:
        raise InputError(f"{key}: {error}") from error


def strategy_of(scenario: Scenario, plant: Plant) -> str:
    """What the scenario's settings give a plant. Batteries and load go apart from their firms."""
    chosen = scenario.settings.agents
    own = OWN_STRATEGIES.get(plant.fuel)
    if scenario.settings.rules.offers_at_cost:
        return own or chosen.cost
    usual = own or _listed(scenario, plant.firm) or chosen.default
    return chosen.plants.get(plant.traded_as) or usual


def _listed(scenario: Scenario, firm: str) -> str | None:
    """The strategy named for a firm, or else for one that it was made from."""
    firms = firm, *scenario.system.former.get(firm, ())
    return next(filter(None, map(scenario.settings.agents.firms.get, firms)), None)


def assign(scenario: Scenario, given: Mapping[str, Agent | str]) -> list[Trader]:
    """One trader for each firm and strategy. `given` overrides the scenario, by firm or plant.

    Plant that changes hands within the run has a trader of its own throughout.
    """
    system = scenario.system
    later = [era.system for era in scenario.eras]
    firms = {plant.firm for each in (system, *later) for plant in each.plants}
    known = [*sorted(firms), *system.fleet.names]
    if strangers := [name for name in given if name not in known]:
        raise InputError(f"agents: {unknown('firm or plant', strangers[0], known)}")
    groups: dict[tuple[Choice, ...], list[int]] = defaultdict(list)
    for p in range(len(system.plants)):
        choices = (_choice(scenario, each, p, given) for each in (system, *later))
        groups[tuple(choices)].append(p)
    for name in scenario.settings.strategies.keys() - {choices[0].key for choices in groups}:
        build(scenario, name)  # so that a mistake is heard of even if nobody uses it yet
    return [_trader(scenario, system, np.array(groups[key]), given) for key in sorted(groups)]


def handed_over(
    trader: Trader, scenario: Scenario, system: System, given: Mapping[str, Agent | str]
) -> Trader:
    """The trader of the same plant once the `system` has its owners: this one, or a new one."""
    if system.plants[trader.plants[0]].firm == trader.firm:
        return trader
    return _trader(scenario, system, trader.plants, given)


class Choice(NamedTuple):
    """Who trades a plant."""

    firm: str
    key: str  # a strategy's name, or a key of the agents that were given
    is_given: bool


def _choice(scenario: Scenario, system: System, p: int, given: Mapping[str, Agent | str]) -> Choice:
    plant = system.plants[p]
    keys = [plant.traded_as]
    if plant.fuel not in OWN_STRATEGIES:
        keys.append(plant.firm)
    for key in keys:
        if key in given and not scenario.settings.rules.offers_at_cost:
            return Choice(plant.firm, key, True)
    return Choice(plant.firm, strategy_of(scenario, plant), False)


def _trader(
    scenario: Scenario, system: System, plants: Ints, given: Mapping[str, Agent | str]
) -> Trader:
    firm, key, is_given = _choice(scenario, system, int(plants[0]), given)
    choice = given[key] if is_given else key
    agent = build(scenario, choice) if isinstance(choice, str) else choice
    strategy = choice if isinstance(choice, str) else type(choice).__name__
    if isinstance(agent, type) or not callable(getattr(agent, "offer", None)):
        raise InputError(f"the agent for {firm} must be an object with a method offer(view)")
    if not isinstance(choice, str):
        _give_default_base(agent, scenario)
    introduce(agent, system)
    by_plant = any(system.plants[p].name in scenario.settings.agents.plants for p in plants)
    if not (is_given or by_plant or _listed(scenario, firm)):
        standing_in = as_default(agent, system, firm)
        if standing_in is not agent:
            strategy += ", as its base"
        agent = standing_in
    return Trader(firm, strategy, agent, plants, system, scenario.settings.run.seed)
