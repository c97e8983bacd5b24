"""A scenario's settings, as scenario.toml gives them. docs/scenarios.md describes each."""

from datetime import date, timedelta
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, ValidationError, field_validator, model_validator

from marketsim.market.presets import PRESETS, TODAY
from marketsim.market.rules import Rules
from marketsim.system.contracts import Contract
from marketsim.system.errors import describe, unknown
from marketsim.system.values import Fuel, Megawatts, Name, Price, Record, TradingDate
from marketsim.world.inputs import DemandSettings, ForecastSettings, FuelSettings, WindSettings

Blocks = tuple[tuple[Megawatts, Price], ...]
BEFORE_ANY_RUN = date(1971, 1, 1)
# The others fix the shape of the offer book or of the results, so hold for a whole run.
CHANGEABLE_RULES = (
    *("gate_closure", "pricing", "constrained_on", "scarcity", "surplus_price"),
    *("price_cap", "offer_cap", "constrained_on_ramping_down"),
)


class RunSettings(Record):
    start: TradingDate = date(2024, 7, 1)
    days: Annotated[int, Field(ge=1, le=36_600)] = 1
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    warm_up_days: Annotated[int, Field(ge=0, le=3660)] = 0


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


class OutageSettings(Record):
    forced: bool = True
    maintenance: bool = True


class ReserveSettings(Record):
    """Used when `rules.reserve` is on. `rules.preset` supplies the (MW, price) scarcity blocks."""

    risks: tuple[str, ...] = ()
    minimum_risk_mw: Megawatts = 0
    free_mw: tuple[Megawatts, Megawatts] = (0, 0)
    hvdc_cover_mw: Megawatts = 0
    shared_mw: Megawatts = 0
    fast_scarcity: Blocks = TODAY.reserve["fast_scarcity"]
    sustained_scarcity: Blocks = TODAY.reserve["sustained_scarcity"]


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


class PlantChange(Record):
    firm: Name | None = None
    capacity_mw: Megawatts | None = None
    must_run_mw: Megawatts | None = None


class LineChange(Record):
    capacity_mw: Megawatts | None = None


class NodeChange(Record):
    load_share: Annotated[float, Field(ge=0, le=1e15)] | None = None
    flat_mw: Megawatts | None = None


class FuelChange(Record):
    price_per_gj: dict[Fuel, Price] = Field(default_factory=dict)
    carbon_price: Price | None = None


class ReserveChange(Record):
    fast_scarcity: Blocks | None = None
    sustained_scarcity: Blocks | None = None

    @property
    def given(self) -> dict[str, Blocks]:
        """By key, the blocks that change."""
        return {key: blocks for key, blocks in self if blocks is not None}


class Change(Record):
    """What is different from the start of some trading date."""

    plants: dict[Name, PlantChange] = Field(default_factory=dict)
    lines: dict[Name, LineChange] = Field(default_factory=dict)
    nodes: dict[Name, NodeChange] = Field(default_factory=dict)
    rules: dict[str, Any] = Field(default_factory=dict)
    fuels: FuelChange = FuelChange()
    reserve: ReserveChange = ReserveChange()

    @field_validator("rules")
    @classmethod
    def _changeable(cls, rules: dict[str, Any]) -> dict[str, Any]:
        for name in rules:
            if name not in CHANGEABLE_RULES:
                raise ValueError(
                    f"{name}: only these can change by date: {', '.join(CHANGEABLE_RULES)}"
                )
        try:
            return Rules.model_validate(rules).model_dump(mode="json", include=set(rules))
        except ValidationError as error:
            raise ValueError(describe(error, Rules)) from None


class HistorySettings(Record):
    folders: tuple[str, ...] = ()
    without: tuple[Name, ...] = ()  # inputs that are drawn or assumed, whatever the folders hold
    usual_load_mw: dict[Name, Megawatts] = Field(default_factory=dict)  # by site, for its metering


class ReportSettings(Record):
    nodes: tuple[str, ...] = ()
    metered: tuple[str, ...] = ()
    prices: tuple[str, ...] = ()


SERIES = (
    *("demand", "potential", "must_run", "inflow", "inflow_cumecs"),
    *("fuel_price", "carbon_price", "cost"),
)
Paths = Annotated[tuple[Name, ...], BeforeValidator(lambda v: [v] if isinstance(v, str) else v)]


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
    wind: WindSettings = WindSettings()
    forecasts: ForecastSettings = ForecastSettings()
    hydro: HydroSettings = HydroSettings()
    fuels: FuelSettings = FuelSettings()
    outages: OutageSettings = OutageSettings()
    reserve: ReserveSettings = ReserveSettings()
    grid: GridSettings = GridSettings()
    agents: AgentSettings = AgentSettings()
    strategies: dict[str, dict[str, Any]] = Field(default_factory=dict)
    structure: Structure = Structure()
    changes: dict[TradingDate, Change] = Field(default_factory=dict)
    history: HistorySettings = HistorySettings()
    series: dict[str, Paths] = Field(default_factory=dict)
    contracts: dict[Name, Contract] = Field(default_factory=dict)
    extra_rules: dict[Name, dict[str, Any]] = Field(default_factory=dict)
    report: ReportSettings = ReportSettings()

    @model_validator(mode="before")
    @classmethod
    def _apply_preset(cls, given: Any) -> Any:
        """`Rules` takes its own part of the preset. This is the part under `[reserve]`."""
        if not isinstance(given, dict):
            return given
        rules = given.get("rules", {})
        if isinstance(rules, Rules):
            rules = dict(rules)
        reserve = given.get("reserve", {})
        if not (isinstance(rules, dict) and isinstance(reserve, dict)):
            return given
        preset = PRESETS.get(str(rules.get("preset")), TODAY)
        return given | {"reserve": preset.reserve | reserve}

    @model_validator(mode="after")
    def _known_series(self) -> Self:
        if strange := [name for name in self.series if name not in SERIES]:
            raise ValueError(f"series.{strange[0]}: {unknown('series', strange[0], SERIES)}")
        return self

    @property
    def dates(self) -> list[date]:
        """The run's first day, and each later day of it on which something changes."""
        start = self.run.start
        end = start + timedelta(days=self.run.days)
        return [start, *(day for day in sorted(self.changes) if start < day < end)]

    def changes_by(self, day: date) -> list[tuple[date, Change]]:
        """Those that have happened as that day starts, in order."""
        return [(since, self.changes[since]) for since in sorted(self.changes) if since <= day]

    def on(self, day: date) -> "Settings":
        """With the rules and fuel prices of a day. The result can be asked for any other day."""
        if not any(
            change.rules or change.reserve.given or change.fuels != FuelChange()
            for change in self.changes.values()
        ):
            return self
        dated = self.model_copy(update={"changes": {BEFORE_ANY_RUN: self._first()} | self.changes})
        rules = self.rules.model_dump()
        prices = dict(self.fuels.price_per_gj)
        carbon_price = self.fuels.carbon_price
        reserve = self.reserve
        for _, change in dated.changes_by(day):
            rules |= change.rules
            reserve = reserve.model_copy(update=change.reserve.given)
            prices |= change.fuels.price_per_gj
            if change.fuels.carbon_price is not None:
                carbon_price = change.fuels.carbon_price
        fuels = self.fuels.model_copy(update={"price_per_gj": prices, "carbon_price": carbon_price})
        then = {"rules": Rules.model_validate(rules), "fuels": fuels, "reserve": reserve}
        return dated.model_copy(update=then)

    def _first(self) -> Change:
        """The values that later change, as they stand before any change."""
        changes = self.changes.values()
        rules = {name for change in changes for name in change.rules}
        fuels = {name for change in changes for name in change.fuels.price_per_gj}
        carbon = any(change.fuels.carbon_price is not None for change in changes)
        blocks = {key for change in changes for key in change.reserve.given}
        return Change(
            reserve=ReserveChange(**self.reserve.model_dump(include=blocks)),
            rules=self.rules.model_dump(mode="json", include=rules),
            fuels=FuelChange(
                price_per_gj={k: v for k, v in self.fuels.price_per_gj.items() if k in fuels},
                carbon_price=self.fuels.carbon_price if carbon else None,
            ),
        )
