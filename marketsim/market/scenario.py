"""A scenario: the system, its rules, the world it lives in and who trades."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from marketsim.market.rules import Rules
from marketsim.system.assets import System
from marketsim.system.calendar import PERIOD_MINUTES, STEP_MINUTES, midnight, minute_of
from marketsim.system.catchments import Catchments
from marketsim.system.contracts import Contract
from marketsim.system.errors import InputError
from marketsim.system.interval import Interval
from marketsim.system.offers import Stacks
from marketsim.system.values import (
    Duration,
    Floats,
    Fraction,
    Megawatts,
    Moment,
    Name,
    Price,
    Record,
    TradingDate,
    TradingPeriod,
)

Blocks = tuple[tuple[Megawatts, Price], ...]
# The shape of JADE's table: shares of capacity, and multiples of thermal plant's mean cost.
TERMINAL = ((0.25, 1.8), (0.375, 1.15), (0.5, 0.75), (0.625, 0.45), (0.875, 0.25))


class RunSettings(Record):
    start: TradingDate = date(2024, 7, 1)
    days: Annotated[int, Field(ge=1, le=36_600)] = 1
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    warm_up_days: Annotated[int, Field(ge=0, le=3660)] = 0


class DemandSettings(Record):
    mean_mw: Megawatts = 0
    variability: Annotated[float, Field(ge=0, le=0.5)] = 0
    files: tuple[str, ...] = ()
    scale: Annotated[float, Field(ge=0, le=100)] = 1
    grid_export_scale: Annotated[float, Field(gt=0, le=10)] = 1
    generation_scale: Annotated[float, Field(gt=0, le=10)] = 1
    smooth: bool = True


class ForecastError(Record):
    """`error` is the standard deviation 36 hours ahead, and `bias` the mean. Both fade to 0."""

    error: Fraction = 0
    bias: Annotated[float, Field(ge=-1, le=1)] = 0
    persistence: Fraction = 0.99


class ForecastSettings(Record):
    demand: ForecastError = ForecastError()
    wind: ForecastError = ForecastError()
    solar: ForecastError = ForecastError()


class HydroSettings(Record):
    opening_gwh: Annotated[float, Field(ge=0)] | None = None
    storage_files: tuple[str, ...] = ()
    inflow_scale: Annotated[float, Field(ge=0, le=100)] = 1
    rivers: bool | None = None  # by default, chains are followed wherever cuts are used
    terminal_values: tuple[tuple[Annotated[float, Field(gt=0)], Price], ...] | None = None

    @model_validator(mode="after")
    def _falling(self) -> Self:
        table = self.terminal_values
        if table == () or any(b[0] <= a[0] or b[1] > a[1] for a, b in pairwise(table or ())):
            raise ValueError("terminal_values: expected [GWh, $/MWh] pairs, rising and falling")
        return self

    @model_validator(mode="after")
    def _one_opening(self) -> Self:
        if self.storage_files and self.opening_gwh is not None:
            raise ValueError("storage_files: give either these or opening_gwh")
        return self


class FuelSettings(Record):
    """For plant with a heat rate. The emission factors are Guan and Philpott's."""

    price_per_gj: dict[str, Price] = Field(default_factory=dict)
    co2_per_gj: dict[str, Annotated[float, Field(ge=0, le=1)]] = Field(
        default_factory=lambda: {"coal": 0.0912, "gas": 0.0528}
    )
    carbon_price: Price = 0  # $ a tonne


class OutageSettings(Record):
    forced: bool = True


class ReserveSettings(Record):
    """Used when `rules.reserve` is on. The scarcity blocks, (MW, price), are February 2025's."""

    risks: tuple[str, ...] = ()
    minimum_risk_mw: Megawatts = 0
    free_mw: tuple[Megawatts, Megawatts] = (0, 0)
    hvdc_cover_mw: Megawatts = 0
    shared_mw: Megawatts = 0
    fast_scarcity: Blocks = ((50, 3500), (100, 4000), (10_000, 4500))
    sustained_scarcity: Blocks = ((50, 3000), (100, 3500), (10_000, 4000))


class GridSettings(Record):
    file: Name | None = None
    costs: Name | None = None
    fast: bool = True


class AgentSettings(Record):
    default: Name = "marginal-cost"
    cost: Name = "water-value"  # the strategy that counts as offering at cost
    firms: dict[str, Name] = Field(default_factory=dict)
    plants: dict[str, Name] = Field(default_factory=dict)


Names = Annotated[tuple[Name, ...], Field(min_length=1)]


class Structure(Record):
    """Changes to the tables, made in this order."""

    plants: dict[Name, dict[str, Any]] = Field(default_factory=dict)
    lines: dict[Name, dict[str, Any]] = Field(default_factory=dict)
    retire: tuple[Name, ...] = ()
    split: dict[Name, Names] = Field(default_factory=dict)  # a firm, and the plants that it takes
    merge: dict[Name, Names] = Field(default_factory=dict)  # a firm, and the firms that it takes


class ReportSettings(Record):
    nodes: tuple[str, ...] = ()
    metered: tuple[str, ...] = ()
    prices: tuple[str, ...] = ()


class Settings(Record):
    """The contents of scenario.toml."""

    format_version: Literal[1] = 1
    name: Name
    description: str = ""
    real: str = ""
    assumed: str = ""
    engine: Literal["auto", "compiled", "highs", "cvxpy"] = "auto"
    constraints: Name | None = None
    run: RunSettings = RunSettings()
    rules: Rules = Rules()
    demand: DemandSettings = DemandSettings()
    forecasts: ForecastSettings = ForecastSettings()
    hydro: HydroSettings = HydroSettings()
    fuels: FuelSettings = FuelSettings()
    outages: OutageSettings = OutageSettings()
    reserve: ReserveSettings = ReserveSettings()
    grid: GridSettings = GridSettings()
    agents: AgentSettings = AgentSettings()
    strategies: dict[str, dict[str, Any]] = Field(default_factory=dict)
    structure: Structure = Structure()
    contracts: dict[Name, Contract] = Field(default_factory=dict)
    extra_rules: dict[Name, dict[str, Any]] = Field(default_factory=dict)
    report: ReportSettings = ReportSettings()


class Outage(Record):
    """Plant or a line out of service. A planned outage is known all along, a forced one at once."""

    plant: Name | None = None
    line: Name | None = None
    start: Moment
    end: Moment
    mw: Megawatts | None = None
    kind: Literal["planned", "forced"] = "planned"

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.plant is None) == (self.line is None):
            raise ValueError("plant: name either a plant or a line")
        for name in ("start", "end"):
            try:
                minute = minute_of(getattr(self, name))
            except InputError as error:
                raise ValueError(f"{name}: {error}") from None
            if minute % STEP_MINUTES or getattr(self, name).second:
                raise ValueError(f"{name}: outages start and end on a multiple of 5 minutes")
        if minute_of(self.end) <= minute_of(self.start):
            raise ValueError("end: it is not after the start")
        return self


class ScriptedForecast(Record):
    """The forecast of a node's demand, or a plant's potential, from `lead` before a period."""

    node: Name | None = None
    plant: Name | None = None
    trading_date: TradingDate | None = None
    trading_period: TradingPeriod | None = None
    lead: Annotated[Duration, Field(le=timedelta(days=30))]
    mw: Megawatts

    @model_validator(mode="after")
    def _one_subject(self) -> Self:
        if (self.node is None) == (self.plant is None):
            raise ValueError("node: name either a node or a plant")
        return self


@dataclass(frozen=True)
class Seasons:
    """Typical values by month, January first, and by clock hour."""

    demand_factor: Floats = field(default_factory=lambda: np.ones(12))
    daily_shape: Floats = field(
        default_factory=lambda: np.ones((24, 2, 2))
    )  # hour, summer, weekend
    inflow_mw: Floats = field(default_factory=lambda: np.zeros((12, 0)))  # month, lake
    storage_mean_gwh: Floats | None = None
    storage_sd_gwh: Floats | None = None
    opening_gwh: Floats | None = None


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
class RealGrid:
    """A real schedule's periods. Arrays are by period, then plant."""

    first_period: int
    intervals: tuple[Interval, ...]
    filed: Stacks
    costs: Stacks
    potential: Floats  # as a share of capacity

    @property
    def end_period(self) -> int:
        return self.first_period + len(self.intervals)


@dataclass(frozen=True)
class Scenario:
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

    def with_run(self, **changes: object) -> "Scenario":
        """With another `start`, `days` or `seed`."""
        run = RunSettings.checked(**dict(self.settings.run) | changes)
        changed = replace(self, settings=self.settings.model_copy(update={"run": run}))
        if changed.span != self.span:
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
        return replace(self, seasons=seasons, openings_gwh=gwh)

    @property
    def terminal_values(self) -> tuple[tuple[float, float], ...]:
        """What water left at the end is worth: steps of (national GWh, $/MWh)."""
        if table := self.settings.hydro.terminal_values:
            return table
        fleet, gwh = self.system.fleet, self.system.lake_capacity_mwh.sum() / 1000
        mw = fleet.capacity_mw * ((fleet.lake < 0) & (fleet.capacity_mw > fleet.must_run_mw))
        mw = mw * ~fleet.batteries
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
