"""Plant, lakes and demand bids, and the system that holds them on a network."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from marketsim.system.catchments import Catchments
from marketsim.system.contracts import Contract, Positions, Sellers
from marketsim.system.errors import InputError
from marketsim.system.fuel_names import THERMAL, likely_fuel
from marketsim.system.network import Network
from marketsim.system.reserve import Reserves
from marketsim.system.values import Bools, Floats, Fraction, Ints, Megawatts, Name, Price, Record

INTERMITTENT = ("wind", "solar")
BATTERY, CHARGING = "battery", "charging"  # the fuels of a battery, and of its twin that buys
# The fuels of load that is part of demand and can step back. Its "output" is the load forgone.
RESPONSIVE_LOAD = "responsive load"
DRY_YEAR_LOAD = "dry-year load"
LOAD_FUELS = (RESPONSIVE_LOAD, DRY_YEAR_LOAD)
ONLY_FOR_GENERATION = (
    *("lake", "must_run_mw", "cost_slope", "capacity_factor", "co2_per_mwh", "start_cost"),
    *("notice_hours", "minimum_mw", "minimum_on_hours", "minimum_off_hours"),
)
SLOW_COLUMNS = ("notice_hours", "minimum_mw", "minimum_on_hours", "minimum_off_hours")

Hours = Annotated[float, Field(ge=0, le=1000)]


class Plant(Record):
    """A station or unit. Its marginal cost in $/MWh is `cost` + `cost_slope` x MW."""

    name: Name
    firm: Name
    node: Name
    capacity_mw: Megawatts
    fuel: Name = "other"
    must_run_mw: Megawatts = 0
    cost: Price = 0
    cost_slope: Annotated[float, Field(ge=0, le=1e4)] = 0
    ramp_up_mw_per_hour: Megawatts | None = None
    ramp_down_mw_per_hour: Megawatts | None = None
    lake: Name | None = None
    capacity_factor: Annotated[float, Field(gt=0, le=1)] | None = None
    outages_a_year: Annotated[float, Field(ge=0, le=1000)] = 0
    repair_hours: Annotated[float, Field(gt=0, le=240)] = 24
    outage_mw: Megawatts | None = None
    co2_per_mwh: Annotated[float, Field(ge=0, le=10)] | None = None  # tonnes
    storage_mwh: Annotated[float, Field(gt=0, le=1e7)] | None = None
    efficiency: Annotated[float, Field(gt=0, le=1)] | None = None  # of a battery's round trip
    start_cost: Annotated[float, Field(ge=0, le=1e8)] = 0  # $ a start
    notice_hours: Hours = 0  # from the decision to start until it generates
    minimum_mw: Megawatts = 0  # its least output when on
    minimum_on_hours: Hours = 0
    minimum_off_hours: Hours = 0

    @field_validator("fuel")
    @classmethod
    def _lower_case(cls, fuel: str) -> str:
        return fuel.lower()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.is_load and (given := [n for n in ONLY_FOR_GENERATION if getattr(self, n)]):
            raise ValueError(f"{given[0]}: {self.fuel} has none, as it does not generate")
        if self.must_run_mw > self.capacity_mw:
            raise ValueError("must_run_mw: it is more than the plant's capacity")
        if self.capacity_factor and not self.intermittent and self.must_run_mw < self.capacity_mw:
            raise ValueError("capacity_factor: only wind, solar and wholly must-run plant use one")
        if self.fuel == "wind" and (self.capacity_factor or 0) >= 0.9:
            raise ValueError("capacity_factor: the wind allows less than 0.9")
        for name in ("storage_mwh", "efficiency"):
            if (getattr(self, name) is None) == (self.fuel == BATTERY):
                raise ValueError(f"{name}: a battery needs one, and other plant has none")
        if self.fuel == CHARGING or (self.fuel == BATTERY and (self.lake or self.must_run_mw)):
            raise ValueError(
                "fuel: a battery is one row of fuel `battery`, with no lake or must-run"
            )
        if self.fuel == "solar" and (self.capacity_factor or 0) > 0.28:
            raise ValueError("capacity_factor: the sun allows at most 0.28")
        return self

    @model_validator(mode="after")
    def _can_be_committed(self) -> Self:
        never_starts = self.intermittent or self.fuel == BATTERY
        if never_starts and (given := self._given("start_cost", *SLOW_COLUMNS)):
            raise ValueError(f"{given[0]}: wind, solar and batteries have none")
        if self.lake and (given := self._given(*SLOW_COLUMNS)):
            raise ValueError(f"{given[0]}: plant on a lake has none")
        # Plant that is stored, closed or yet to be built keeps its minimum for other dates.
        if 0 < self.capacity_mw < self.minimum_mw:
            raise ValueError(
                f"minimum_mw: {self.minimum_mw:g} MW is more than the plant's capacity "
                f"of {self.capacity_mw:g} MW"
            )
        return self

    def _given(self, *columns: str) -> list[str]:
        return [name for name in columns if getattr(self, name)]

    @property
    def is_load(self) -> bool:
        """It is part of demand, and offers to step back."""
        return self.fuel in LOAD_FUELS

    @property
    def intermittent(self) -> bool:
        return self.fuel in INTERMITTENT

    @property
    def is_slow(self) -> bool:
        """It needs notice, or has a least output or a least time on or off.

        Plant with must-run output is never off, so its owner has nothing to commit.
        """
        return bool(self._given(*SLOW_COLUMNS)) and not self.must_run_mw

    @property
    def counts_starts(self) -> bool:
        """It is thermal, or has a start cost. With no known fuel, a cost and no lake is thermal."""
        fuel = likely_fuel(self.fuel)
        if self.start_cost or self.is_slow or fuel in THERMAL:
            return True
        return fuel in ("other", None) and not self.lake and self.cost > 0

    @property
    def usual_share(self) -> float:
        """Of its capacity, with wind and sun at their means."""
        if self.intermittent and self.capacity_factor is None:
            raise InputError(f"{self.name} needs a capacity_factor here, in place of its series")
        return self.capacity_factor or 1.0

    @property
    def traded_as(self) -> str:
        """A battery's twin goes with it."""
        return self.name.removesuffix(f" {CHARGING}") if self.fuel == CHARGING else self.name


@dataclass(frozen=True)
class FuelUse:
    """What a plant's cost is made of, so that it can follow the prices of fuel and carbon."""

    plant: str
    fuel: str
    heat_rate: float  # GJ/MWh
    upkeep: float  # $/MWh
    co2_per_gj: float | None  # tonnes, if known
    price_per_gj: float | None  # None if only a series can give it
    own_price: bool  # that price is the plant's, and not its fuel's
    fixed_price: bool  # and a what-if set it, so no series replaces it
    place: str  # of its row, to start a message with


class Lake(Record):
    """A river system's storage, as the energy it would yield on its way to the sea."""

    name: Name
    capacity_gwh: Annotated[float, Field(gt=0, le=1e6)]
    inflow_sigma: Annotated[float, Field(ge=0, le=3)] = 0
    weekly_autocorrelation: Annotated[float, Field(ge=0, le=0.95)] = 0.5
    region: Name = "all"
    regional_correlation: Fraction = 0
    national_correlation: Fraction = 0
    slow_share: Fraction = 0  # of the variance of log weekly inflow: wet and dry seasons
    slow_days: Annotated[float, Field(ge=14, le=730)] = 90
    base_flow: Annotated[float, Field(ge=0, le=0.8)] = 0  # the share of mean inflow that is steady

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.regional_correlation**2 + self.national_correlation**2 > 1:
            raise ValueError(
                "national_correlation: its square and that of regional_correlation add up to over 1"
            )
        if self.slow_share > self.weekly_autocorrelation:
            raise ValueError("slow_share: it may be at most weekly_autocorrelation")
        least_days = 5 / (1 - self.weekly_autocorrelation)  # or it would be the faster part
        if self.slow_share and self.slow_days < least_days:
            raise ValueError(f"slow_days: that weekly_autocorrelation needs {least_days:g} or more")
        if self.base_flow + self.inflow_sigma > 1 and self.base_flow:
            raise ValueError("base_flow: it may be at most 1 less inflow_sigma")
        return self


class Bid(Record):
    """Load, on top of fixed demand, that buys only when the price is at or below `price`."""

    name: Name
    node: Name
    mw: Megawatts
    price: float


@dataclass(frozen=True)
class Fleet:
    """Plant as arrays, in one order."""

    plants: tuple[Plant, ...]
    node: Ints
    lake: Ints  # -1 where there is none
    capacity_mw: Floats
    must_run_mw: Floats
    cost: Floats
    cost_slope: Floats
    start_cost: Floats  # $ a start
    counts_starts: Bools
    ramp_up_mw_per_hour: Floats
    ramp_down_mw_per_hour: Floats
    lake_share: Floats  # of its lake's water, by capacity
    batteries: Bools  # true for their twins too
    loads: Bools  # true for load that can step back

    def __len__(self) -> int:
        return len(self.plants)

    @property
    def names(self) -> list[str]:
        return [plant.name for plant in self.plants]

    def subset(self, chosen: Ints) -> "Fleet":
        arrays = {
            name: value[..., chosen] for name, value in vars(self).items() if name != "plants"
        }
        return Fleet(plants=tuple(self.plants[p] for p in chosen), **arrays)

    def in_period(self, row: int) -> "Fleet":
        """Of a fleet whose `cost` and `must_run_mw` have a row for each of some periods."""
        return replace(self, cost=self.cost[row], must_run_mw=self.must_run_mw[row])

    def running_cost(self, mw: Floats) -> Floats:
        """$/h at these outputs. Water is not counted."""
        return (self.cost + self.cost_slope * mw / 2) * mw


@dataclass(frozen=True)
class ReserveMarket:
    reserves: Reserves
    node_island: Ints  # -1 for a junction between islands
    shared_mw: float  # the most that an island may count on from the others
    open_lines: tuple[int, ...] = ()  # the outages, if any, that made these the islands
    hvdc_cover_mw: float = 0  # the part of each HVDC risk's `free_mw` that other poles give


@dataclass(frozen=True)
class System:
    network: Network
    plants: tuple[Plant, ...]
    lakes: tuple[Lake, ...] = ()
    bids: tuple[Bid, ...] = ()
    reserve: ReserveMarket | None = None
    catchments: Catchments | None = None
    contracts: tuple[Contract, ...] = ()
    former: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # a new firm's forebears
    split_from: Mapping[str, str] = field(default_factory=dict)  # by plant that was split off
    units: Mapping[str, str] = field(default_factory=dict)  # each real offering unit's plant
    fuel_uses: tuple[FuelUse, ...] = ()
    absent: tuple[str, ...] = ()  # plant that the tables name, but that is of another date

    @cached_property
    def positions(self) -> Positions | None:
        if not self.contracts:
            return None
        owners = [plant.firm for plant in self.plants]
        generating_mw = self.fleet.capacity_mw * ~(self.fleet.batteries | self.fleet.loads)
        sellers = Sellers(self.firms, owners, self.fleet.node, generating_mw)
        return Positions(self.contracts, self.network, sellers)

    @cached_property
    def fleet(self) -> Fleet:
        def column(name: str) -> Floats:
            values = (getattr(plant, name) for plant in self.plants)
            return np.array([np.inf if value is None else value for value in values], dtype=float)

        lakes = {lake.name: k for k, lake in enumerate(self.lakes)}
        lake = np.array([lakes[p.lake] if p.lake else -1 for p in self.plants], dtype=np.intp)
        capacity = column("capacity_mw")
        on_same_lake = np.bincount(lake + 1, capacity)[lake + 1]
        return Fleet(
            plants=self.plants,
            node=np.array([self.network.index[p.node] for p in self.plants], dtype=np.intp),
            lake=lake,
            capacity_mw=capacity,
            must_run_mw=column("must_run_mw"),
            cost=column("cost"),
            cost_slope=column("cost_slope"),
            start_cost=column("start_cost"),
            counts_starts=column("counts_starts").astype(bool),
            ramp_up_mw_per_hour=column("ramp_up_mw_per_hour"),
            ramp_down_mw_per_hour=column("ramp_down_mw_per_hour"),
            lake_share=np.where(lake >= 0, capacity / np.maximum(on_same_lake, 1e-12), 0.0),
            batteries=np.array([p.fuel in (BATTERY, CHARGING) for p in self.plants], dtype=bool),
            loads=np.array([p.is_load for p in self.plants], dtype=bool),
        )

    @property
    def has_commitment(self) -> bool:
        """Whether any plant has a start cost, or is slow."""
        return any(plant.start_cost or plant.is_slow for plant in self.plants)

    @property
    def named(self) -> list[str]:
        """The plant that other tables may name."""
        return [*self.fleet.names, *self.absent]

    @property
    def firms(self) -> list[str]:
        """From the most capacity to the least. Load that can step back is no firm's capacity."""
        plants = [plant for plant in self.plants if not plant.is_load]
        total_mw = dict.fromkeys(sorted(plant.firm for plant in plants), 0.0)
        for plant in plants:
            total_mw[plant.firm] += plant.capacity_mw
        return sorted(total_mw, key=lambda firm: -total_mw[firm])

    def owned_by(self, firm: str) -> Ints:
        """Its generating plant. Batteries and load have agents of their own."""
        owned = np.array([plant.firm == firm for plant in self.plants])
        return np.flatnonzero(owned & ~self.fleet.batteries & ~self.fleet.loads)

    @cached_property
    def bid_node(self) -> Ints:
        return np.array([self.network.index[bid.node] for bid in self.bids], dtype=np.intp)

    @cached_property
    def on_lake(self) -> Floats:
        """(plant, lake): 1 where the plant draws on the lake. A product with it adds up by lake."""
        return np.equal.outer(self.fleet.lake, np.arange(len(self.lakes))).astype(float)

    @cached_property
    def lake_capacity_mw(self) -> Floats:
        """The plant that draws on each lake."""
        return self.fleet.capacity_mw @ self.on_lake

    @cached_property
    def lake_capacity_mwh(self) -> Floats:
        return np.array([1000 * lake.capacity_gwh for lake in self.lakes], dtype=float)


def total_by(group: Ints, values: Floats, groups: int) -> Floats:
    """Add up the last axis of a (rows, items) array by each item's group."""
    rows = len(values)
    flat = group if rows == 1 else (group + groups * np.arange(rows)[:, None]).ravel()
    totals = np.bincount(flat, values.ravel(), rows * groups)
    return totals.astype(float, copy=False).reshape(rows, groups)
