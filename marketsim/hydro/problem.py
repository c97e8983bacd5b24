"""The weekly hydro-thermal problem that SDDP solves."""

from dataclasses import dataclass, replace
from datetime import date
from typing import Literal

from marketsim.hydro.cuts import Cuts
from marketsim.system.network import Network
from marketsim.system.rivers import Rivers
from marketsim.system.values import Bools, Floats, Ints


@dataclass(frozen=True)
class Contingent:
    """Storage below a reservoir's normal range, paid for in every week that ends in it."""

    reservoir: int
    depth_mm3: float
    price: float  # $/Mm³


@dataclass(frozen=True)
class EnergyLimit:
    """What some tranches supply in a week must be covered by these steps, whose price is extra."""

    covers: Bools  # (block, tranche)
    mwh: Floats
    price: Floats


@dataclass(frozen=True)
class ReleaseRule:
    """Bounds a station's MWh by a line in a reservoir's opening storage plus the week's inflow."""

    station: int
    spillway: int  # its arc
    flow: Literal["generation", "spill", "combined"]
    bound: Literal["upper", "lower", "equality"]
    reservoir: int
    intercept_mwh: float
    mwh_per_mm3: float


@dataclass(frozen=True)
class Week:
    """Arrays are by load block, and then as they say."""

    hours: Floats
    demand_mw: Floats  # node; net of fixed generation
    supply_mw: Floats  # tranche of thermal plant or load shedding
    supply_price: Floats  # tranche, $/MWh
    station_mw: Floats  # hydro station
    rating: Floats  # line: the share of its capacity in service
    capacity_mm3: Floats  # by reservoir alone, at the end of the week
    inflow_cumecs: Floats  # (outcome, place); the outcomes are equally likely
    flow_limits: tuple[Floats, Floats] | None = None  # by arc alone, in place of the rivers' own
    contingent: tuple[Contingent, ...] = ()
    energy_limits: tuple[EnergyLimit, ...] = ()
    rules: tuple[ReleaseRule, ...] = ()
    discount: float = 1  # on all that follows this week; `terminal` includes its own


@dataclass(frozen=True)
class Problem:
    network: Network  # surplus power is free at every node
    rivers: Rivers
    supply_node: Ints  # by tranche
    supply_sheds: Ints  # the tranches that shed load
    station_node: Ints
    station_cost: Floats  # $/MWh
    weeks: tuple[Week, ...]
    opening_mm3: Floats
    terminal: Cuts | None = None  # on the storage at the end of the last week
    start: date | None = None
    steady: bool = False  # the last week leads back to the first, for ever

    def in_steady_state(self, factor: float, weekly: bool = True) -> "Problem":
        """Repeated for ever, discounted by `factor` each time: week by week, or all at once."""
        count = len(self.weeks)
        factors = [factor ** (1 / count)] * count if weekly else [1.0] * (count - 1) + [factor]
        weeks = (replace(w, discount=f) for w, f in zip(self.weeks, factors, strict=True))
        return replace(self, weeks=tuple(weeks), terminal=None, steady=True)
