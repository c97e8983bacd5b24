"""Parts for instantaneous reserve: its offers, and the risks that it must cover.

Quantities are MW and prices $/MWh. Columns are at least 0. Each product, fast and sustained, has
its own rows.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from marketsim.clearing.auction import Auctions, ReserveOutcome
from marketsim.clearing.names import Name
from marketsim.clearing.parts.energy import Grid, Supply
from marketsim.clearing.programme import Builder, Numbers, Sum
from marketsim.system.assets import ReserveMarket, System
from marketsim.system.islands import linked, lost_cover_mw
from marketsim.system.reserve import (
    FAST,
    PRODUCT_NAMES,
    PRODUCTS,
    ReserveOffer,
    Reserves,
    Risk,
    Source,
)
from marketsim.system.values import Floats, Ints

DEFICIT_PRICE = {False: 100_000, True: 800_000}  # contingent and extended events, $/MWh

# Rows
LOADED = Name(
    "loaded",
    "the limit of {0:plant}'s {1:product} reserve band {3:count} to a share of its output",
    "PLSRReserveProportionMaximum",
)
SPARE = Name(
    "spare", "the limit on {0:plant}'s energy and {1:product} reserve", "EnergyAndReserveMaximum"
)
ISLAND_TOTAL = Name(
    "cleared", "the sum of {1:product} reserve in {0:island}", "IslandReserveCalculation"
)
RISK = Name(
    "risk",
    "the cover by {4:product} reserve in {3:island} of the {2:event} {1} risk {0}",
    "SupplyDemandReserveRequirement",
)
SHARED_LIMIT = Name("shared", "the {1:product} reserve that other islands have for {0:island}")
INTERRUPTIBLE = Name("interruptible", "the limit of {1:product} reserve to the load at {0:node}")
# Columns
BAND = Name("reserve", "{2} {1:product} reserve band {3:count} of {0:plant}")
CLEARED = Name("cleared", "the {1:product} reserve cleared in {0:island}")
DEFICIT = Name(
    "reserve deficit", "a deficit of {1:product} reserve in {0:island} for {2:event} events"
)
SHORTFALL = Name("reserve scarcity", "scarcity block {0:count} of {1:label}")
SHARED = Name("shared", "the {1:product} reserve that {0:island} counts on from other islands")


class Reserve:
    """A column r for each reserve band (BAND), and Q for each island's reserve (CLEARED).

        cost = price * r,    r <= the band's MW
        r <= share of output * G, for a partly loaded band          (LOADED)
        G + sum of headroom * r <= the plant's capacity             (SPARE)
        Q <= sum of r in the island                                 (ISLAND_TOTAL)

    G is the plant's output. Interruptible load takes up no capacity. The dual of the last row is
    the reserve price.
    """

    def __init__(self, builder: Builder, reserves: Reserves, output: Mapping[int, Sum]) -> None:
        builder.legend.update(island=reserves.islands, product=PRODUCT_NAMES)
        self.offers = reserves.offers
        self.bands: list[Sum] = []
        self._by_plant: dict[tuple[int, int], dict[Source, Sum]] = {}  # by (plant, product)
        taken_up: dict[tuple[int, int], Sum] = defaultdict(Sum)  # by (plant, product)
        offered: dict[tuple[int, int], Sum] = defaultdict(Sum)  # by (island, product)
        for offer in reserves.offers:
            band = self._add_band(builder, offer, output)
            offered[offer.island, offer.product][band.column] = 1
            if offer.source != "interruptible":
                taken_up[offer.plant, offer.product] += offer.headroom * band
        self.columns = np.array([band.column for band in self.bands], dtype=np.intp)

        self.spare_plants = np.array([plant for plant, _ in taken_up], dtype=np.intp)
        self.spare_rows = [
            builder.at_most(output[plant] + used, 0, SPARE, plant, product)
            for (plant, product), used in taken_up.items()
        ]

        markets = [(island, c) for island in range(len(reserves.islands)) for c in PRODUCTS]
        self.cleared = {where: builder.variable(CLEARED, *where) for where in markets}
        rows = [
            builder.at_most(self.cleared[where] - offered[where], 0, ISLAND_TOTAL, *where)
            for where in markets
        ]
        self.rows = np.array(rows, dtype=np.intp).reshape(-1, len(PRODUCTS))

    def _add_band(self, builder: Builder, offer: ReserveOffer, output: Mapping[int, Sum]) -> Sum:
        by_source = self._by_plant.setdefault((offer.plant, offer.product), {})
        earlier = by_source.get(offer.source, Sum())
        about = (offer.plant, offer.product, offer.source, len(earlier))
        band = builder.variable(BAND, *about, cost=offer.price, upper=offer.mw)
        by_source[offer.source] = earlier + band
        self.bands.append(band)
        if offer.share_of_output is not None:
            builder.at_most(band - offer.share_of_output * output[offer.plant], 0, LOADED, *about)
        return band

    def of(self, plant: int, product: int, source: Source | None = None) -> Sum:
        """A plant's reserve, from one source or from all."""
        by_source = self._by_plant.get((plant, product), {})
        if source is None:
            return Sum.of(by_source.values())
        return by_source.get(source, Sum())

    def fill(self, numbers: Numbers, capacity_mw: Floats) -> None:
        """`capacity_mw` is (period, plant), for energy and reserve together."""
        numbers.rhs[:, self.spare_rows] = capacity_mw[:, self.spare_plants]
        numbers.size[:, self.columns] = numbers.upper[:, self.columns]

    def price(self, dual: Floats) -> Floats:
        """(island, product), in $/MWh."""
        return 0.0 - dual[..., self.rows]

    def holdings(self, plants: int, columns: int) -> sparse.csr_array:
        """(plant and product, column): a product with it gives the reserve that plant holds."""
        own = [k for k, offer in enumerate(self.offers) if offer.source != "interruptible"]
        rows = [self.offers[k].plant * len(PRODUCTS) + self.offers[k].product for k in own]
        entries = (np.ones(len(own)), (np.array(rows, dtype=np.intp), self.columns[own]))
        return sparse.csr_array(entries, shape=(plants * len(PRODUCTS), columns))

    def by_plant(self, x: Floats, plants: int) -> Floats:
        """(plant, product), in MW."""
        mw = np.zeros((*x.shape[:-1], plants + 1, len(PRODUCTS)))
        for offer, column in zip(self.offers, self.columns, strict=True):
            mw[..., offer.plant, offer.product] += x[..., column]
        return mw[..., :plants, :]


@dataclass(frozen=True)
class Cover:
    """One risk's row, and the sums in it."""

    risk: Risk
    row: int
    energy: Sum
    reserve: Sum
    band_mw: float
    shared: Sum
    short: Sum
    deficit: Sum


class Risks:
    """A row for each risk: what could be lost is at most the reserve at hand, or is paid for.

        factor * (exposure - free reserve) <= Q + relief + shortfall + deficit          (RISK)

    Exposure is the risk's fixed MW, plus this, by event (with vSPD's equation):

        generator   its output, reserve and frequency-keeping band   GenIslandRiskCalculation
        group       the same for all, or AC flows and the reserve    GenIslandRiskGroupCalculation
        manual      nothing                                          ManualIslandRiskCalculation
        hvdc        the island's net DC import                       HVDCIslandRiskCalculation

    "hvdc and generator" and "hvdc and manual" add the import to the other's exposure. Q is the
    island's cleared reserve. `relief` gives what else counts, such as the other island's reserve.
    A contingent risk has its own priced blocks of shortfall (SHORTFALL). An island's risks share a
    deficit (DEFICIT), at DEFICIT_PRICE: one for contingent events, and one for extended events.
    """

    def __init__(
        self,
        builder: Builder,
        reserves: Reserves,
        reserve: Reserve,
        output: Mapping[int, Sum],
        grid: Grid,
        bus_island: Ints,
        relief: Callable[[Risk], Sum],
    ) -> None:
        builder.legend["event"] = ("contingent", "extended")
        imports = [grid.imports(bus_island == i) for i in range(len(reserves.islands))]
        self.deficits = {
            (*where, extended): builder.variable(DEFICIT, *where, extended, cost=price)
            for where in reserve.cleared
            for extended, price in DEFICIT_PRICE.items()
        }
        self.covers: list[Cover] = []
        for risk in reserves.risks:
            flows = grid.flows(risk.flows)
            empty_group = risk.event == "group" and not flows and not risk.plants
            if empty_group or not risk.factor:
                continue
            if flows:
                energy = Sum.of(flows)
                band_mw = 0.0
            else:
                energy = Sum.of(output[plant] for plant in risk.plants)
                band_mw = risk.band_mw
            if risk.on_hvdc:
                energy += imports[risk.island]
            own = Sum.of(reserve.of(plant, risk.product) for plant in risk.plants)

            where = (risk.island, risk.product)
            about = (risk.name, risk.event, risk.extended, *where)
            short = _shortfall(builder, reserves, risk, about)
            shared = relief(risk)
            deficit = self.deficits[*where, risk.extended]
            at_hand = Sum.of((reserve.cleared[where], shared, short, deficit))
            limit = risk.factor * (risk.free_mw - risk.fixed_mw - band_mw)
            row = builder.at_most(risk.factor * (energy + own) - at_hand, limit, RISK, *about)
            self.covers.append(Cover(risk, row, energy, own, band_mw, shared, short, deficit))

    def lend(self, numbers: Numbers, lent_mw: Floats) -> None:
        """Take from the free reserve what the other island's load gives, as it must be shared."""
        for cover in self.covers:
            numbers.rhs[:, cover.row] -= cover.risk.factor * lent(cover.risk, lent_mw)


def _shortfall(builder: Builder, reserves: Reserves, risk: Risk, about: tuple[object, ...]) -> Sum:
    """The priced blocks by which a risk may be left uncovered."""
    if risk.extended:
        return Sum()
    return Sum.of(
        builder.variable(SHORTFALL, block, (RISK, about), cost=price, upper=mw)
        for block, (island, product, mw, price) in enumerate(reserves.scarcity)
        if island == risk.island and product == risk.product
    )


def lent(risk: Risk, lent_mw: Floats) -> float:
    """How much of a risk's free reserve comes from the other island's load."""
    if risk.product == FAST and not risk.on_hvdc:
        return float(lent_mw[1 - risk.island])
    return 0.0


class SimpleReserve:
    """Reserve on a small network: `Reserve`, `Risks`, and a simple rule for sharing.

    Each island counts on S from the others (SHARED), against any risk but its own DC import:

        S <= sum of Q in the islands that it is linked to          (SHARED_LIMIT)
        S <= the market's `shared_mw` * the least rating of a DC link in service

    While a pole is out, the free reserve of the HVDC risks falls by `lost_cover_mw`.

    Only load that is there can be interrupted:

        sum of r at a node <= its demand          (INTERRUPTIBLE)
    """

    def __init__(
        self, builder: Builder, system: System, market: ReserveMarket, supply: Supply, grid: Grid
    ) -> None:
        self.system = system
        self.market = market
        self.plant_island = market.node_island[system.fleet.node]
        reserves = market.reserves
        offering = {offer.plant for offer in reserves.offers if offer.plant >= 0}
        at_risk = {plant for risk in reserves.risks for plant in risk.plants}
        output = supply.totals(builder, sorted(offering | at_risk))
        self.reserve = Reserve(builder, reserves, output)
        cleared = self.reserve.cleared
        self._shared = {where: builder.variable(SHARED, *where) for where in cleared}
        links = linked(system.network, market)
        for (island, product), shared in self._shared.items():
            neighbours = np.flatnonzero(links[island]).tolist()
            others = Sum.of(cleared[other, product] for other in neighbours)
            builder.at_most(shared - others, 0, SHARED_LIMIT, island, product)
        risks = Risks(
            builder, reserves, self.reserve, output, grid, market.node_island, self._relief
        )
        self._hvdc = [cover for cover in risks.covers if cover.risk.on_hvdc]
        at_node: dict[tuple[int, int], Sum] = defaultdict(Sum)  # by (node, product)
        for offer, band in zip(reserves.offers, self.reserve.bands, strict=True):
            if offer.node >= 0:
                at_node[offer.node, offer.product] += band
        self.load_nodes = [node for node, _ in at_node]
        self.load_rows = [builder.at_most(r, 0, INTERRUPTIBLE, *at) for at, r in at_node.items()]

    def _relief(self, risk: Risk) -> Sum:
        return Sum() if risk.on_hvdc else self._shared[risk.island, risk.product]

    def fill(self, numbers: Numbers, auctions: Auctions) -> None:
        """A plant's capacity is what it offers as energy.

        `compiled/reserve.py` repeats the first two steps. The rest may depend only on ratings.
        """
        self.reserve.fill(numbers, auctions.offers.mw.sum(axis=2))
        numbers.rhs[:, self.load_rows] = np.maximum(auctions.demand_mw[:, self.load_nodes], 0.0)
        columns = [shared.column for shared in self._shared.values()]
        numbers.upper[:, columns] = shareable_mw(self.system, self.market, auctions.rating)[:, None]
        lost_mw = lost_cover_mw(self.system.network, self.market, auctions.rating)
        for cover in self._hvdc:
            numbers.rhs[:, cover.row] -= lost_mw[:, cover.risk.island]

    def read(self, x: Floats, dual: Floats) -> ReserveOutcome:
        """From (period, column) values and (period, row) duals."""
        price = self.reserve.price(dual).round(6) + 0.0
        mw = self.reserve.by_plant(x, len(self.plant_island))
        return ReserveOutcome(price, price[:, self.plant_island], mw)


def shareable_mw(system: System, market: ReserveMarket, rating: Floats) -> Floats:
    """For each row of ratings. An outage that parts the market's islands stops all sharing."""
    network = system.network
    rows = np.atleast_2d(rating)
    dc = rows[:, network.is_dc]
    share = dc.min(axis=1, initial=1, where=dc > 0) * dc.any(axis=1)
    if not dc.all():
        usual = linked(network, market)
        patterns, pattern = np.unique(rows > 0, axis=0, return_inverse=True)
        whole = np.array([(linked(network, market, closed) == usual).all() for closed in patterns])
        share *= whole[pattern.ravel()]
    return np.asarray(market.shared_mw * share.reshape(rating.shape[:-1]))
