"""Philpott and Guan's backtest: water values each fortnight, and each day's dispatch on them."""

import time
from collections.abc import Callable
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field

from marketsim.clearing.auction import rows_of
from marketsim.formats.jade.cuts import find_cuts, read_cuts, write_cuts
from marketsim.hydro.cuts import Cuts, Policy
from marketsim.hydro.sddp import Risk, Trainer, simulate, train
from marketsim.market.charges import CHARGES
from marketsim.market.events import Cleared, Event, Settled
from marketsim.market.scenario import Scenario
from marketsim.market.settlement import PeriodRecord, settle
from marketsim.market.stores.rivers import RiverLevel
from marketsim.studies.benchmark.competitive import Dispatched, ScenarioDays
from marketsim.studies.benchmark.competitive_grid import GridDay
from marketsim.studies.water.weekly import WeeklyModel
from marketsim.system.calendar import PERIOD_MINUTES, label, periods_in
from marketsim.system.errors import ClearingError
from marketsim.system.values import Floats, Fraction, Record

FORTNIGHT, HORIZON_WEEKS = 14, 52
FULL = {"iterations": 1000, "years": 35}  # the papers'


class Method(Record):
    risk: Fraction = 0  # the weight on the worst inflow
    iterations: Annotated[int, Field(ge=1, le=100_000)] = 100
    years: Annotated[int, Field(ge=1, le=1000)] = 20
    blocks: Annotated[int, Field(ge=1, le=48)] = 3
    workers: Annotated[int, Field(ge=1, le=256)] = 1


class Backtest:
    """Trainings are kept in `checkpoints`. Days are quick, so a resumed run solves them again."""

    def __init__(
        self,
        scenario: Scenario,
        days: ScenarioDays | GridDay,
        hydrology: Scenario,
        method: Method,
        checkpoints: Path,
    ) -> None:
        self.scenario, self.days, self.method, self.checkpoints = (
            scenario,
            days,
            method,
            checkpoints,
        )
        self.catchments, self.seed = days.catchments, scenario.settings.run.seed
        self.weekly = (
            WeeklyModel(hydrology, method.blocks, method.years) if hydrology.system.lakes else None
        )
        self.opening_mm3 = self.storage_mm3 = days.opening_mm3(scenario.span[0])
        self.used: list[Cuts] = []  # by week
        self.seconds = {"training": 0.0, "dispatch": 0.0}
        self.resumed, self.burnt_mwh = 0, 0.0

    @property
    def policy(self) -> Policy:
        """The cuts that were used, week by week."""
        return Policy(
            self.catchments.reservoirs, tuple(self.used), self.scenario.settings.run.start
        )

    def _spans(self) -> list[tuple[int, int]]:
        """Each day's first period and length. A real case is one day, whenever it starts."""
        first, end = (minute // PERIOD_MINUTES for minute in self.scenario.span)
        if self.scenario.grid:
            return [(first, end - first)]
        run = self.scenario.settings.run
        counts = [periods_in(run.start + timedelta(days=day)) for day in range(run.days)]
        return list(zip(np.cumsum([first, *counts]).tolist(), counts, strict=False))

    def run(self, observe: Callable[[Event], object], progress: Callable[[float], object]) -> None:
        spans, before_mw = self._spans(), None
        rounds = -(-len(spans) // FORTNIGHT)
        for number in range(rounds):
            policy = self._trained(number, rounds, progress)
            if not number:
                self.first_policy = policy
            for day, (first, count) in enumerate(spans[number * FORTNIGHT :][:FORTNIGHT]):
                cuts, began = policy.cuts[day // 7], time.perf_counter()
                self.used += [cuts] * (day % 7 == 0)
                try:
                    done = self.days.solve(first, count, self.storage_mm3, before_mw, cuts)
                except ClearingError as error:
                    raise ClearingError(f"the day of {label(first)[0]}: {error}") from error
                self.seconds["dispatch"] += time.perf_counter() - began
                for event in self._events(first, done, before_mw):
                    observe(event)
                self.storage_mm3, before_mw = done.storage_mm3[-1], done.outcome.output_mw[-1]

    def _trained(self, number: int, rounds: int, progress: Callable[[float], object]) -> Policy:
        folder, week = self.checkpoints / f"fortnight-{number + 1}", 2 * number
        method, began = self.method, time.perf_counter()
        if self.weekly is None:  # with no lakes, today has no bearing on the future
            return Policy((), (Cuts(np.zeros(1), np.zeros((1, 0))),) * 2)
        if folder.is_dir() and find_cuts(folder):
            self.resumed += 1
            return read_cuts(folder, self.catchments.reservoirs)
        problem = self.weekly.problem(week, HORIZON_WEEKS, self.storage_mm3)
        policy = train(
            problem,
            method.iterations,
            risk=Risk(method.risk),
            seed=self.seed + week,
            workers=method.workers,
            progress=lambda share: progress((number + share) / rounds),
        ).policy
        # Only the first policy is wanted whole, for its fan of storage.
        write_cuts(folder, Policy(policy.reservoirs, policy.cuts[: 2 if week else None]))
        self.seconds["training"] += time.perf_counter() - began
        return policy

    def _events(self, first: int, done: Dispatched, before_mw: Floats | None) -> list[Event]:
        system, minute, outcome = self.days.system, first * PERIOD_MINUTES, done.outcome
        # Plant changes hands as it did, but the benchmark keeps the rules that it began with.
        rules = self.scenario.settings.rules
        eras = [replace(era, rules=rules) for era in self.scenario.eras if era.minute == minute]
        events: list[Event] = [*eras, Cleared("dispatch", minute, minute, done.auctions, outcome)]
        full = outcome.at_limit(system.network, done.auctions.rating).astype(float)
        for t in range(len(done.auctions)):
            one, offers = rows_of(outcome, slice(t, t + 1)), done.auctions.offers[t]
            routed = RiverLevel(
                done.storage_mm3[t], done.inflow_cumecs[t], done.flow_penalty[t], done.movements[t]
            )
            cost = self.days.running_cost(first + t)
            record = PeriodRecord(
                system, first + t, one, one, cost, before_mw=before_mw, costs_starts=False
            )
            settled = settle(record, CHARGES)
            before_mw = outcome.output_mw[t]
            # A real case has no lakes of its own.
            pooled = rows_of(routed.by_lake(self.catchments), slice(len(system.lakes)))
            events.append(Settled(settled, offers, offers.mw, full[t], [pooled, routed]))
        self.burnt_mwh += done.burnt_mwh
        return events

    def fan_gwh(self) -> Floats:
        """(sample year, week): national storage under the first policy, from the opening level."""
        assert self.weekly
        problem = self.weekly.problem(0, HORIZON_WEEKS, self.opening_mm3)
        paths = simulate(problem, self.first_policy, self.weekly.record(0, HORIZON_WEEKS))
        energy = self.catchments.rivers.mwh_per_mm3[: self.catchments.rivers.reservoirs] / 1000
        opening = np.full((len(paths.storage_mm3), 1), problem.opening_mm3 @ energy)
        return np.hstack([opening, paths.storage_mm3 @ energy])


def closing_costs(
    weekly: WeeklyModel | None, week: int, closings_mm3: list[Floats], method: Method
) -> list[float]:
    """The expected cost of the year from `week` on, from each storage, on one set of neutral cuts.

    They are trained from each storage in turn, twice, so that they are about as tight at all.
    """
    if weekly is None:
        return [0.0] * len(closings_mm3)
    catchments, count = weekly.catchments, weekly.catchments.rivers.reservoirs
    room, energy, problems = catchments.capacity_mm3[:count], catchments.mwh_by_lake, []
    for storage in closings_mm3:
        # A market may end with its head ponds away from half. That water counts as stored.
        ponds_mwh = (storage - catchments.half_ponds_mm3)[count:] @ energy[count:]
        extra = room * (ponds_mwh / (room @ energy[:count]))[catchments.lake[:count]]
        problems.append(weekly.problem(week, HORIZON_WEEKS, np.maximum(storage[:count] + extra, 0)))
    policy, half = None, -(-method.iterations // 2)
    for seed, problem in enumerate(2 * problems):
        policy = Trainer(problem, seed=seed, earlier=policy).run(half, method.workers).policy
    return [Trainer(problem, earlier=policy).run(0).lower_bound for problem in problems]
