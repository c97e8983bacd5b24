"""Reads a scenario's reserve offers, and works out its islands and risks."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from marketsim.formats.text.limits import MOST_DETAILS
from marketsim.formats.text.tables import read_table
from marketsim.market.settings import ReserveSettings
from marketsim.system.assets import ReserveMarket, System
from marketsim.system.errors import InputError, unknown
from marketsim.system.islands import find_islands
from marketsim.system.reserve import PRODUCT_NAMES, PRODUCTS, ReserveOffer, Reserves, Risk
from marketsim.system.values import Megawatts, Name, Price, Record


class ReserveRow(Record):
    """A band from a plant's spare capacity, or from interruptible load at a node."""

    plant: Name | None = None
    node: Name | None = None
    product: Literal["fast", "sustained"]
    mw: Megawatts
    price: Price
    share_of_output: Annotated[float, Field(ge=0, le=100)] | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.plant is None) == (self.node is None):
            raise ValueError("plant: name either a plant, or a node for interruptible load")
        if self.node and self.share_of_output is not None:
            raise ValueError("share_of_output: only a plant has output")
        return self


def read_reserve_market(
    folder: Path, system: System, settings: ReserveSettings, needed: bool
) -> ReserveMarket:
    table = read_table(folder / "reserves.csv", ReserveRow, optional=not needed, most=MOST_DETAILS)
    network = system.network
    table.refer("plant", system.named)
    table.refer("node", network.priced_names)
    plant = {name: p for p, name in enumerate(system.fleet.names)}
    for name in settings.risks:
        if name not in system.named:
            raise InputError(f"reserve.risks: {unknown('plant', name, plant)}")
    firsts, island = find_islands(network, network.intact > 0)
    at_plant = island[system.fleet.node].tolist()
    offers = tuple(
        ReserveOffer(
            plant=plant[row.plant] if row.plant else -1,
            island=at_plant[plant[row.plant]]
            if row.plant
            else int(island[network.index[row.node or ""]]),
            product=PRODUCT_NAMES.index(row.product),
            source="partly loaded" if row.plant else "interruptible",
            mw=row.mw,
            price=row.price,
            share_of_output=row.share_of_output,
            node=network.index[row.node] if row.node else -1,
        )
        for row in table.records
        if row.plant not in system.absent
    )
    risks = []
    at_risk = [name for name in dict.fromkeys(settings.risks) if name in plant]
    for c in PRODUCTS:
        free = settings.free_mw[c]
        for name in at_risk:
            risks.append(
                Risk(
                    name, "generator", at_plant[plant[name]], c, plants=(plant[name],), free_mw=free
                )
            )
        for i in range(len(firsts)):
            risks.append(
                Risk("minimum", "manual", i, c, fixed_mw=settings.minimum_risk_mw, free_mw=free)
            )
            risks.append(Risk("HVDC", "hvdc", i, c, free_mw=free + settings.hvdc_cover_mw))
    names = tuple(network.nodes[node].name for node in firsts)
    reserves = Reserves(names, offers, tuple(risks))
    market = ReserveMarket(
        reserves, island, settings.shared_mw, hvdc_cover_mw=settings.hvdc_cover_mw
    )
    return with_scarcity(market, settings)


def with_scarcity(market: ReserveMarket, settings: ReserveSettings) -> ReserveMarket:
    """The market with the settings' scarcity blocks in each island. Itself, if it has them."""
    blocks = (settings.fast_scarcity, settings.sustained_scarcity)
    islands = range(len(market.reserves.islands))
    scarcity = tuple((i, c, *block) for i in islands for c in PRODUCTS for block in blocks[c])
    if scarcity == market.reserves.scarcity:
        return market
    return replace(market, reserves=replace(market.reserves, scarcity=scarcity))
