"""A scenario: the system, its rules, the world it lives in and who trades."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from marketsim.market.rules import Rules
from marketsim.market.settings import RunSettings, Settings
from marketsim.system.assets import System
from marketsim.system.calendar import PERIOD_MINUTES, midnight
from marketsim.system.catchments import Catchments
from marketsim.system.errors import InputError
from marketsim.system.values import (
    Floats,
)
from marketsim.world.costs import Costs
from marketsim.world.inputs import Inputs, Opening, Outage, RealGrid, ScriptedForecast, Seasons
from marketsim.world.series import Given, Recorded
from marketsim.world.world import World

# The shape of JADE's table: shares of capacity, and multiples of thermal plant's mean cost.
TERMINAL = ((0.25, 1.8), (0.375, 1.15), (0.5, 0.75), (0.625, 0.45), (0.875, 0.25))


@dataclass(frozen=True)
class Measured:
    """Mean MW for consecutive periods, by node or by fuel."""

    first_period: int
    mw: Floats
    names: tuple[str, ...]

    @property
    def end_period(self) -> int:
        return self.first_period + len(self.mw)


@dataclass(frozen=True)
class ObservedPrices:
    """$/MWh by period of the run and node, or NaN. A daily price fills each period of its day."""

    daily: bool
    price: Floats
    nodes: tuple[str, ...]


@dataclass(frozen=True)
class Era:
    """From `minute` on, the same plant has these owners, and the market these rules."""

    minute: int
    system: System
    rules: Rules


@dataclass(frozen=True)
class Scenario:
    """Its settings and system are those of the run's first day.

    Where a plant or line is built up within the run, it has here the most capacity that it reaches.
    """

    settings: Settings
    system: System
    folder: Path
    seasons: Seasons = field(default_factory=Seasons)
    outages: tuple[Outage, ...] = ()
    scripted: tuple[ScriptedForecast, ...] = ()
    demand: Measured | None = None
    metered: Measured | None = None
    grid: RealGrid | None = None
    notes: tuple[str, ...] = ()  # anything done to the input that the user should hear of
    observed: ObservedPrices | None = None
    openings_gwh: Mapping[date, float] | None = None  # national storage, from files
    chains: Catchments | None = None  # the rivers in full, also where the system pools its lakes
    eras: tuple[Era, ...] = ()  # those that begin within the run
    dated: tuple[Recorded, ...] = ()  # what the scenario's changes do to capacity and prices
    records: tuple[Recorded, ...] = ()  # from history, and then from the user's own series
    opening: Opening = field(default_factory=Opening)  # from history
    real: Mapping[str, Any] = field(default_factory=dict)  # tables that are only compared with
    archive: Any = None  # what was read of the history, to be kept with the results

    @property
    def inputs(self) -> Inputs:
        settings, records = self.settings, self.records
        if files := self.demand:
            first = files.first_period * PERIOD_MINUTES
            demand = Recorded.regular(
                "demand", files.names, first, PERIOD_MINUTES, files.mw, "the demand files"
            )
            records += (replace(demand, repeats=True),)
            records = tuple(sorted(records, key=lambda record: isinstance(record, Given)))
        return Inputs(
            system=self.system,
            chains=self.chains or self.system.catchments,
            seasons=self.seasons,
            demand=settings.demand,
            wind=settings.wind,
            forecasts=settings.forecasts,
            fuels=settings.fuels,
            inflow_scale=settings.hydro.inflow_scale,
            opening=replace(self.opening, national_gwh=settings.hydro.opening_gwh),
            forced_outages=settings.outages.forced,
            maintenance=self.seasons.maintenance if settings.outages.maintenance else (),
            outages=self.outages,
            scripted=self.scripted,
            networks=tuple((era.minute, era.system.network) for era in self.eras),
            dated=self.dated,
            records=records,
            grid=self.grid,
        )

    def world(self, seed: int | None = None) -> World:
        """By default, the one that the run meets."""
        return World(self.inputs, self.settings.run.seed if seed is None else seed)

    @property
    def is_for_its_dates(self) -> bool:
        """Whether it would have to be read again for any others."""
        return bool(self.settings.changes or self.settings.history.folders)

    def with_run(self, **changes: object) -> "Scenario":
        """With another `start`, `days` or `seed`."""
        run = RunSettings.checked(**dict(self.settings.run) | changes)
        changed = replace(self, settings=self.settings.model_copy(update={"run": run}))
        if changed.span != self.span:
            assert not self.is_for_its_dates
            changed = replace(changed, observed=None)
        return changed if self.openings_gwh is None else changed.with_openings(self.openings_gwh)

    def with_openings(self, gwh: Mapping[date, float]) -> "Scenario":
        """Opening with the storage that is given for its start date."""
        if (start := self.settings.run.start) not in gwh:
            span = f"from {min(gwh)} to {max(gwh)}" if gwh else "on no day"
            raise InputError(
                f"hydro.storage_files: they can open a run {span}, but have nothing for {start}"
            )
        seasons = replace(self.seasons, opening_gwh=np.full(12, gwh[start]))
        opening = Opening(source="the storage files")
        return replace(self, seasons=seasons, openings_gwh=gwh, opening=opening)

    @property
    def terminal_values(self) -> tuple[tuple[float, float], ...]:
        """What water left at the end is worth: steps of (national GWh, $/MWh)."""
        if table := self.settings.hydro.terminal_values:
            return table
        fleet = Costs(self.inputs).fleet(self.periods.start)
        gwh = self.system.lake_capacity_mwh.sum() / 1000
        mw = fleet.capacity_mw * ((fleet.lake < 0) & (fleet.capacity_mw > fleet.must_run_mw))
        mw = mw * ~(fleet.batteries | fleet.loads)
        cost = float(np.average(fleet.cost, weights=mw)) if mw.any() else 100
        return tuple((share * gwh, multiple * cost) for share, multiple in TERMINAL)

    @property
    def span(self) -> tuple[int, int]:
        """The minutes at which the run starts and ends: whole days, as far as a real case goes."""
        run = self.settings.run
        start, end = midnight(run.start), midnight(run.start + timedelta(days=run.days))
        if self.grid:
            start = max(start, self.grid.first_period * PERIOD_MINUTES)
            end = min(end, self.grid.end_period * PERIOD_MINUTES)
        return start, end

    @property
    def periods(self) -> range:
        return range(*(minute // PERIOD_MINUTES for minute in self.span))

    @property
    def rivers(self) -> Catchments:
        if self.system.catchments is None:
            raise InputError(f"{self.settings.name}: a real case has no lakes or rivers of its own")
        return self.system.catchments

    @property
    def islands(self) -> tuple[str, ...]:
        """Where reserve is priced, if it is cleared."""
        if self.grid:
            return self.grid.intervals[0].reserves.islands
        return self.system.reserve.reserves.islands if self.system.reserve else ()
