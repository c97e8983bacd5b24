"""Tries an agent in a short run, and says what would go wrong in a long one."""

import copy
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from marketsim.market.agent import Agent
from marketsim.market.book import Decisions
from marketsim.market.clock import advance
from marketsim.market.events import Event
from marketsim.market.market import Market
from marketsim.market.scenario import Scenario
from marketsim.system.calendar import PERIOD_MINUTES, label
from marketsim.system.errors import AgentError
from marketsim.system.values import Ints

PERIODS = 12


@dataclass(frozen=True)
class Verdict:
    offers: int  # accepted, revisions included
    problems: tuple[str, ...]

    def __bool__(self) -> bool:
        return not self.problems


class Watcher:
    def __init__(self, market: Market, plants: Ints) -> None:
        self.names, self.plants = market.system.fleet.names, plants
        self.accepted = 0
        self.rejected: Counter[str] = Counter()
        self.example: dict[str, str] = {}

    def __call__(self, event: Event) -> None:
        if isinstance(event, Decisions):
            self.accepted += int(np.isin(event.accepted.plant, self.plants).sum())
            sent = event.rejected
            for k in np.flatnonzero(np.isin(sent.plant, self.plants)):
                day, number = label(int(sent.period[k]))
                self.rejected[event.reasons[k]] += 1
                first = f"{self.names[sent.plant[k]]} for {day} period {number}"
                self.example.setdefault(event.reasons[k], first)


def examine(scenario: Scenario, agents: Mapping[str, Agent | str]) -> Verdict:
    """Run the lead-in and a few periods, and a copy of the market from half way through them."""
    if scenario.settings.engine == "compiled" or (
        scenario.settings.engine == "auto" and not scenario.settings.constraints
    ):  # so short a run is not worth compiling for
        scenario = replace(
            scenario, settings=scenario.settings.model_copy(update={"engine": "highs"})
        )
    market = Market(scenario, agents)
    own = [p.firm in agents or p.name in agents for p in scenario.system.plants]
    watcher, problems = Watcher(market, np.flatnonzero(own)), []
    end = market.start + PERIODS * PERIOD_MINUTES
    try:
        advance(market, market.start + PERIODS // 2 * PERIOD_MINUTES, observe=watcher)
        try:
            twin = copy.deepcopy(market)
        except Exception as error:
            twin = None
            problems.append(f"it cannot be copied, so a run cannot be saved or branched: {error}")
        advance(market, end, observe=watcher)
        if twin is not None:
            advance(twin, end)
            ours, theirs = (vars(m.book.submitted).values() for m in (market, twin))
            if not all(
                np.allclose(a, b, rtol=0, atol=1e-6) for a, b in zip(ours, theirs, strict=True)
            ):
                problems.append(
                    "a copy of it made different offers, so a seed will not fix a run; "
                    "draw random numbers from view.rng, and keep state on the instance"
                )
    except AgentError as error:
        return Verdict(watcher.accepted, (str(error),))
    problems += [
        f"{count} offers were rejected as {reason} (first: {watcher.example[reason]})"
        for reason, count in watcher.rejected.most_common()
    ]
    if not watcher.accepted and not watcher.rejected:
        problems.append("it never offered anything")
    return Verdict(watcher.accepted, tuple(problems))
