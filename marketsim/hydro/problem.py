"""The weekly hydro-thermal problem that SDDP solves."""

from dataclasses import dataclass
from datetime import date

from marketsim.hydro.cuts import Cuts
from marketsim.system.network import Network
from marketsim.system.rivers import Rivers
from marketsim.system.values import Floats, Ints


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
