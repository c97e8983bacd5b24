"""One run of a fit: the clock with some settings changed, and only what is scored kept."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from marketsim.formats.results.pairs import DAY
from marketsim.formats.scenario.folder import load_scenario
from marketsim.formats.scenario.settings import overridden, parts_of
from marketsim.market.clock import advance
from marketsim.market.market import Market
from marketsim.market.scenario import Scenario
from marketsim.studies.fit.scores import days_of
from marketsim.studies.realism.beside import Beside
from marketsim.studies.realism.statistics import statistics
from marketsim.studies.realism.trace import Tracer

MOST_LOADED = 8  # a year takes about 25 MB
loaded: dict[str, Scenario] = {}  # in this process, with the last used last


def trial(folder: Path, contents: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Run the scenario in `folder`, whose `contents` tell it from any other. See `tables`."""
    others = {key: value for key, value in settings.items() if not of_a_strategy(key)}
    # Strategies play no part in reading a scenario, so its history need not be read again for them.
    name = f"{contents} {others}"
    scenario = loaded.pop(name, None) or replace(load_scenario(folder, others), archive=None)
    loaded[name] = scenario
    if len(loaded) > MOST_LOADED:
        loaded.pop(next(iter(loaded)), None)
    scenario = with_strategies(replace(scenario, folder=folder), settings)
    market = Market(replace(scenario, real={}))
    tracer = Tracer(scenario)
    advance(market, market.end, observe=tracer)
    run = Beside(tracer.trace(), scenario)
    days = days_of(run)
    return {
        "first_day": f"{days.index[0]:%Y-%m-%d}",
        "days": days.to_dict("list"),
        "statistics": statistics(run).to_dict("list"),
    }


def tables(outcome: Mapping[str, Any]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The days and the statistics of a trial."""
    days = pd.DataFrame(outcome["days"])
    days.index = pd.date_range(outcome["first_day"], periods=len(days), name=DAY)
    return days, pd.DataFrame(outcome["statistics"])


def of_a_strategy(key: str) -> bool:
    parts = parts_of(key)
    return parts[0] == "strategies" and len(parts) > 2


def with_strategies(scenario: Scenario, settings: Mapping[str, Any]) -> Scenario:
    """With those of these settings that are options of strategies."""
    options = {key: value for key, value in settings.items() if of_a_strategy(key)}
    content = overridden({"strategies": scenario.settings.strategies}, options)
    return replace(scenario, settings=scenario.settings.model_copy(update=content))
