"""One interval on a full grid, with all that the system operator's clearing engine is given.

A node is a market location, and spreads over one or more of the network's buses.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Literal

import numpy as np
from scipy import sparse

from marketsim.system.network import Line, Network
from marketsim.system.offers import Stacks
from marketsim.system.reserve import LinkSharing, Reserves, Source
from marketsim.system.values import Bools, Floats, Ints

REACH_MW = 10_000  # where the last loss segment ends
# By number of segments: their inner ends as shares of capacity, and their slopes relative to the
# mean slope of the quadratic at capacity.
LOSS_CURVES: dict[int, tuple[tuple[float, ...], tuple[float, ...]]] = {
    0: ((), (0,)),
    1: ((), (1,)),
    3: ((0.3101, 0.6899), (0.232575, 1, 1.767425)),
    6: (
        (0.14495, 0.32247, 0.5, 0.67753, 0.85505),
        (0.1087125, 0.46742, 0.82247, 1.17753, 1.53258, 1.8912875),
    ),
}


def loss_pieces(
    segments: int, coefficient: float, capacity_mw: float
) -> list[tuple[float, float, float]]:
    """(from MW, to MW, MW lost per MW) up to the capacity, on which the slopes depend."""
    ends, slopes = LOSS_CURVES[segments]
    spans = pairwise([0.0, *(end * capacity_mw for end in ends), capacity_mw])
    return [(a, b, s * coefficient * capacity_mw) for (a, b), s in zip(spans, slopes, strict=True)]


class Branch(Line):
    """A line with the operator's loss curve. A DC branch is one pole in one direction."""

    loss_segments: int = 0
    fixed_loss_mw: float = 0

    @cached_property
    def pieces(self) -> list[tuple[float, float, float]]:
        """A lossy AC branch has one more piece each way, for overloads."""
        if not self.loss_segments:
            return [(-self.backward_mw, self.capacity_mw, 0.0)]

        def side(capacity_mw: float) -> list[tuple[float, float, float]]:
            within = loss_pieces(self.loss_segments, self.loss_coefficient, capacity_mw)
            over = (capacity_mw, max(REACH_MW, capacity_mw), within[-1][2])
            return [*within, over] if self.kind == "AC" else within

        backward = side(self.backward_mw)[::-1] if self.kind == "AC" else []
        return [(-b, -a, -slope) for a, b, slope in backward] + side(self.capacity_mw)


@dataclass(frozen=True)
class Buses:
    network: Network  # of the branches in service
    open_branches: tuple[Branch, ...]
    island: Ints
    fragment: Ints  # the connected piece that each is in; 0 if it is dead

    @cached_property
    def branches(self) -> list[Branch]:
        return [line for line in self.network.lines if isinstance(line, Branch)]


@dataclass(frozen=True)
class Nodes:
    names: tuple[str, ...]
    allocation: sparse.csr_array  # (node, bus): each node's share at each bus
    island: Ints
    energised: Bools
    reference: Bools
    neighbour: Ints  # takes the node's shortfall, or lends it a price; -1 for none
    feeders: tuple[tuple[str, ...], ...]  # branches whose outage would explain a shortfall


@dataclass(frozen=True)
class Metering:
    """What real-time load is worked out from. Arrays are by node, in MW, unless they say."""

    supply_mw: Floats  # by island: generation and net import at the start
    change_mw: Floats  # by island: expected over the interval
    losses_mw: Floats  # by island: a first estimate
    use_actual: bool
    metered_mw: Floats
    estimate_mw: Floats
    non_conforming: Bools
    bad: Bools
    overridden: Bools
    most_mw: Floats
    shed_mw: Floats  # load shed on instruction
    shedding: Bools
    dispatched_mw: Floats  # dispatched generation less dispatched load, outside the market


@dataclass(frozen=True)
class Load:
    demand_mw: Floats | None  # None where it must be worked out from the metering
    metering: Metering
    # Scarcity blocks, (node, block): a share of positive load, unless a size in MW is given.
    scarcity_share: Floats
    scarcity_mw: Floats
    scarcity_price: Floats
    damping_mw: Floats | None = None  # by island: load counted for free reserve in place of bids

    def scarcity(self, demand_mw: Floats) -> Floats:
        by_share = self.scarcity_share * np.maximum(demand_mw, 0.0)[:, None]
        return np.where(self.scarcity_mw != 0, self.scarcity_mw, by_share)


@dataclass(frozen=True)
class Units:
    """Whatever offers energy or reserve."""

    names: tuple[str, ...]
    traders: tuple[str, ...]
    node: Ints
    valid: Bools  # connected, or offering interruptible load
    intermittent: Bools
    primary: Ints  # the unit whose ramp limit it shares; itself if none
    initial_mw: Floats
    metered_mw: (
        Floats  # at the start; a primary ramps from its own start plus its secondaries' of this
    )
    ramp_up_mw_per_hour: Floats
    ramp_down_mw_per_hour: Floats
    capacity_mw: Floats  # for energy and reserve together
    potential_mw: Floats  # infinite unless wind or sun limits it


@dataclass(frozen=True)
class Bids:
    names: tuple[str, ...]
    traders: tuple[str, ...]
    node: Ints
    discrete: Bools  # each band is taken whole or not at all
    difference: Bools  # relative to forecast load, rather than in place of it
    bands: Stacks  # (bid, band); a band may be negative


@dataclass(frozen=True)
class SideConstraint:
    """A soft limit on a weighted sum of branch flows, or of output, reserve and bids."""

    name: str
    on: Literal["branches", "nodes"]
    sense: int  # -1 for at most, 0 for exactly, 1 for at least
    limit: float
    flows: tuple[tuple[str, float], ...] = ()
    outputs: tuple[tuple[int, float], ...] = ()
    reserves: tuple[tuple[int, int, Source, float], ...] = ()  # unit, product, source, weight
    bids: tuple[tuple[int, float], ...] = ()
    ramping: bool = False  # limits how fast HVDC flow changes, not how high it can go


@dataclass(frozen=True)
class Interval:
    case: str
    minute: int
    minutes: float  # its length
    real_time: bool
    published_seconds: float  # for how long its prices stood
    buses: Buses
    nodes: Nodes
    load: Load
    units: Units
    offers: Stacks  # (unit, band)
    bids: Bids
    reserves: Reserves
    sharing: LinkSharing
    constraints: tuple[SideConstraint, ...] = ()
    transfer_shortfall: bool = False
    shortfall_margin_mw: float = 0
    most_solves: int = 5
    transfer_prices: bool = False

    def starting_at(self, output_mw: Floats, may_trip: Bools | bool = False) -> "Interval":
        """With other starting outputs. A unit that `may_trip` can drop to its offer at once."""
        units = self.units
        reach = self.offers.mw.sum(axis=1) + units.ramp_down_mw_per_hour * self.minutes / 60
        initial = np.where(may_trip, np.minimum(output_mw, reach), output_mw)
        return replace(self, units=replace(units, initial_mw=initial, metered_mw=initial))
