"""All that a world is made from, but for its seed."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import timedelta
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from marketsim.system.assets import System
from marketsim.system.calendar import STEP_MINUTES, minute_of
from marketsim.system.catchments import Catchments
from marketsim.system.errors import InputError
from marketsim.system.interval import Interval
from marketsim.system.network import Network
from marketsim.system.offers import Stacks
from marketsim.system.values import (
    Duration,
    Floats,
    Fraction,
    Fuel,
    Megawatts,
    Moment,
    Name,
    Price,
    Record,
    TradingDate,
    TradingPeriod,
)
from marketsim.world.series import Quantity, Recorded

PRICES = ("fuel_price", "carbon_price", "cost")
INFLOWS = ("inflow", "inflow_cumecs")


class DemandSettings(Record):
    mean_mw: Megawatts = 0
    variability: Annotated[float, Field(ge=0, le=0.5)] = 0
    persistence_days: Annotated[float, Field(ge=0.1, le=10)] = 1
    holidays: bool = False
    files: tuple[str, ...] = ()
    scale: Annotated[float, Field(ge=0, le=100)] = 1
    grid_export_scale: Annotated[float, Field(gt=0, le=10)] = 1
    generation_scale: Annotated[float, Field(gt=0, le=10)] = 1
    smooth: bool = True


class WindSettings(Record):
    """How drawn wind varies. The defaults fit national output in July-December 2024."""

    persistence_hours: Annotated[float, Field(ge=1, le=240)] = 21
    smoothing_hours: Annotated[float, Field(ge=0, le=12)] = 0
    correlation: Fraction = 0.45  # of the weather at any two farms
    spread: Annotated[float, Field(ge=0, le=5)] = 1.15
    peak: Annotated[float, Field(ge=0.9, le=1)] = 0.95  # a farm's most, as a share of capacity
    seasonal_swing: Annotated[float, Field(ge=0, le=0.5)] = 0
    daily_swing: Annotated[float, Field(ge=0, le=0.5)] = 0


class ForecastError(Record):
    """`error` is the standard deviation 36 hours ahead, and `bias` the mean. Both fade to 0."""

    error: Fraction = 0
    bias: Annotated[float, Field(ge=-1, le=1)] = 0
    persistence: Fraction = 0.99


class ForecastSettings(Record):
    demand: ForecastError = ForecastError()
    wind: ForecastError = ForecastError()
    solar: ForecastError = ForecastError()


class FuelSettings(Record):
    """For plant with a heat rate. The emission factors are Guan and Philpott's."""

    price_per_gj: dict[Fuel, Price] = Field(default_factory=dict)
    co2_per_gj: dict[Fuel, Annotated[float, Field(ge=0, le=1)]] = Field(
        default_factory=lambda: {"coal": 0.0912, "gas": 0.0528}
    )
    carbon_price: Price = 0  # $ a tonne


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


class Maintenance(Record):
    """Typical planned outages, of one plant or of each plant of a fuel.

    Outages that last `days` each take out `share` of the capacity, on average over the months.
    """

    fuel: Fuel | None = None
    plant: Name | None = None
    first_month: Annotated[int, Field(ge=1, le=12)] = 1
    last_month: Annotated[int, Field(ge=1, le=12)] = 12
    share: Fraction
    days: Annotated[float, Field(ge=0.25, le=180)]

    @model_validator(mode="after")
    def _one_subject(self) -> Self:
        if (self.fuel is None) == (self.plant is None):
            raise ValueError("fuel: name either a fuel or a plant")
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
    lake_storage_gwh: Floats | None = None  # month, lake: what is usual, or NaN
    maintenance: tuple[Maintenance, ...] = ()


@dataclass(frozen=True)
class Opening:
    """Storage as a run starts. What is not named here has its share of the national total."""

    national_gwh: float | None = None  # by default, what is usual for the season
    reservoir_mm3: Mapping[str, float] = field(default_factory=dict)
    lake_mwh: Mapping[str, float] = field(default_factory=dict)  # of lakes that have no chain
    source: str = field(default="", compare=False)  # if it was recorded


@dataclass(frozen=True)
class RealGrid:
    """A real schedule's periods. Arrays are by period, then plant."""

    first_period: int
    intervals: tuple[Interval, ...]
    filed: Stacks
    costs: Stacks

    @property
    def end_period(self) -> int:
        return self.first_period + len(self.intervals)


@dataclass(frozen=True)
class Inputs:
    system: System
    chains: Catchments | None  # the rivers in full, also where the system pools its lakes
    seasons: Seasons
    demand: DemandSettings
    wind: WindSettings
    forecasts: ForecastSettings
    fuels: FuelSettings
    inflow_scale: float
    opening: Opening
    forced_outages: bool
    maintenance: tuple[Maintenance, ...]
    outages: tuple[Outage, ...]
    scripted: tuple[ScriptedForecast, ...]
    networks: tuple[tuple[int, Network], ...]  # each with the load shares from that minute on
    dated: tuple[Recorded, ...]  # the scenario's own changes, such as plant that is built
    records: tuple[Recorded, ...]  # what happens, where it is given rather than drawn
    grid: RealGrid | None

    def of(self, *quantities: Quantity) -> list[Recorded]:
        """The values given for some quantities. Later ones win."""
        return [each for each in (*self.dated, *self.records) if each.quantity in quantities]

    @property
    def draws_demand(self) -> bool:
        """Whether it can make up demand that follows the seasons."""
        return self.system.network.shares_load and self.demand.mean_mw > 0

    def can_draw(self, record: Recorded) -> bool:
        """Whether the scenario has anything else to put in a record's place."""
        if record.quantity == "demand":
            return self.draws_demand
        if record.quantity == "potential":
            farms = [p for p in self.system.plants if p.intermittent and p.name in record.names]
            return all(farm.capacity_factor for farm in farms)
        if record.quantity in INFLOWS:
            return bool(self.seasons.inflow_mw.any(axis=0).all())
        return True

    def known_at(self, minute: int, expects_own: bool = False) -> "Inputs":
        """With no recorded future, for whatever plans ahead from `minute`.

        Prices stay as they are then, and all else is drawn. A record that cannot be drawn is kept.
        If it `expects_own`, the user's own series are what it plans for, but for their inflows.
        """
        dated = [each.frozen(minute) if each.quantity in PRICES else each for each in self.dated]
        records = []
        for record in self.records:
            if not self.can_draw(record):
                records.append(record)
            elif expects_own and record.foreseen and record.quantity not in INFLOWS:
                records.append(replace(record, repeats=False))
            elif record.quantity in PRICES:
                records.append(record.frozen(minute))
        return replace(self, dated=tuple(dated), records=tuple(records))
