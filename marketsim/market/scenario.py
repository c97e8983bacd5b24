"""A scenario: the system, its rules, the world it lives in and who trades."""

from dataclasses import dataclass, field
from datetime import date, timedelta
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from marketsim.market.rules import Rules
from marketsim.system.assets import System
from marketsim.system.calendar import STEP_MINUTES, minute_of
from marketsim.system.errors import InputError
from marketsim.system.values import (
    Duration,
    Floats,
    Fraction,
    Megawatts,
    Moment,
    Name,
    Record,
    TradingDate,
    TradingPeriod,
)


class RunSettings(Record):
    start: TradingDate = date(2024, 7, 1)
    days: Annotated[int, Field(ge=1, le=36_600)] = 1
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0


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
    inflow_scale: Annotated[float, Field(ge=0, le=100)] = 1


class OutageSettings(Record):
    forced: bool = True


class AgentSettings(Record):
    default: Name = "marginal-cost"
    firms: dict[str, Name] = Field(default_factory=dict)
    plants: dict[str, Name] = Field(default_factory=dict)


class ReportSettings(Record):
    nodes: tuple[str, ...] = ()
    metered: tuple[str, ...] = ()


class Settings(Record):
    """The contents of scenario.toml."""

    format_version: Literal[1] = 1
    name: Name
    description: str = ""
    real: str = ""
    assumed: str = ""
    engine: Literal["auto", "highs", "cvxpy"] = "auto"
    constraints: Name | None = None
    run: RunSettings = RunSettings()
    rules: Rules = Rules()
    demand: DemandSettings = DemandSettings()
    forecasts: ForecastSettings = ForecastSettings()
    hydro: HydroSettings = HydroSettings()
    outages: OutageSettings = OutageSettings()
    agents: AgentSettings = AgentSettings()
    strategies: dict[str, dict[str, Any]] = Field(default_factory=dict)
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
class Scenario:
    settings: Settings
    system: System
    folder: Path
    seasons: Seasons = field(default_factory=Seasons)
    outages: tuple[Outage, ...] = ()
    scripted: tuple[ScriptedForecast, ...] = ()
    demand: Measured | None = None
    metered: Measured | None = None
    notes: tuple[str, ...] = ()  # anything done to the input that the user should hear of
