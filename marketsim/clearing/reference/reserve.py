"""Co-optimised reserve in the CVXPY model."""

from typing import Any

import cvxpy as cp
import numpy as np

from marketsim.clearing.parts.reserve import DEFICIT_PRICE
from marketsim.clearing.reference.rules import Expression, Programme
from marketsim.system.assets import ReserveMarket
from marketsim.system.reserve import PRODUCTS
from marketsim.system.values import Floats


def add_reserve(
    p: Programme,
    market: ReserveMarket,
    output: Expression,
    offered_mw: Floats,
    dc_import: Expression,
    shared_mw: float,
    lost_cover_mw: Floats,
    links: Floats,
    demand_mw: Floats,
) -> tuple[Expression, Expression]:
    """Each plant's reserve by product, and each island's unused reserve, whose price is sought."""
    reserves = market.reserves
    offers = market.reserves.offers
    band = p.quantity(np.array([o.mw for o in offers]), [o.price for o in offers])

    def total(**equal: Any) -> Expression:
        chosen = [
            k for k, o in enumerate(offers) if all(getattr(o, n) == v for n, v in equal.items())
        ]
        return cp.sum(band[chosen]) if chosen else cp.Constant(0.0)

    held = cp.bmat([[total(plant=g, product=c) for c in PRODUCTS] for g in range(len(offered_mw))])
    p.require(*(output + held[:, c] <= offered_mw for c in PRODUCTS))
    for k, offer in enumerate(offers):
        if offer.share_of_output is not None:
            p.require(band[k] <= offer.share_of_output * output[offer.plant])
        if offer.node >= 0:
            p.require(
                total(node=offer.node, product=offer.product) <= max(demand_mw[offer.node], 0)
            )

    shape = (len(reserves.islands), len(PRODUCTS))
    cleared, spare, shared = (
        p.penalty(np.full(shape, most), 0) for most in (np.inf, np.inf, shared_mw)
    )
    deficit = p.penalty(np.full(shape, np.inf), DEFICIT_PRICE[False])
    p.require(shared <= links @ cleared)
    for risk in reserves.risks:
        at = (risk.island, risk.product)
        lost = risk.fixed_mw + sum(output[g] + held[g, risk.product] for g in risk.plants)
        if risk.on_hvdc:
            lost += (market.node_island == risk.island) @ dc_import + lost_cover_mw[risk.island]
        else:
            lost -= shared[at]
        short = sum(
            p.penalty(np.array(mw), price)
            for *where, mw, price in reserves.scarcity
            if tuple(where) == at
        )
        p.require(lost - risk.free_mw <= cleared[at] + short + deficit[at])
    supplied = cp.bmat([[total(island=i, product=c) for c in PRODUCTS] for i in range(shape[0])])
    return held, cp.vec(supplied - cleared - spare, order="C")
