"""Settlement of one trading period. Money is in $."""

from dataclasses import dataclass

import numpy as np

from marketsim.clearing.auction import Outcome
from marketsim.system.assets import System
from marketsim.system.calendar import PERIOD_HOURS
from marketsim.system.offers import Stacks
from marketsim.system.reserve import PRODUCTS
from marketsim.system.values import Floats


@dataclass(frozen=True)
class Settlement:
    """Quantities are means over the period's dispatch intervals."""

    period: int
    price: Floats  # by node, $/MWh
    load_mw: Floats
    shed_mw: Floats
    payment: Floats  # for energy, and each node's share of constrained-on and reserve payments
    output_mw: Floats  # by plant
    revenue: Floats  # constrained-on and reserve payments included
    constrained_on: Floats
    reserve_revenue: Floats
    reserve_mw: Floats  # (plant, product)
    cost: Floats
    flow_mw: Floats  # by line
    loss_mw: Floats
    rental: Floats
    reserve_price: Floats  # (island, product)


def settle(
    system: System,
    period: int,
    priced: Outcome,
    real: Outcome,
    offers: Stacks | None,
    costs: Stacks | None = None,
) -> Settlement:
    """Pay the mean of the `priced` runs' prices for the `real` dispatch.

    Dispatch is topped up to any `offers` given. `costs` stands in for the plants' own.
    """
    network, fleet = system.network, system.fleet
    price, output, load = mean(priced.price), mean(real.output_mw), mean(real.load_mw)
    paid = price[fleet.node]
    flow, loss = mean(real.flow_mw), mean(real.loss_mw)
    top_up = for_reserve = np.zeros(len(fleet))
    if offers is not None:
        top_up = mean(offers.excess(real.output_mw, paid)) * PERIOD_HOURS
    reserve_mw, reserve_price = np.zeros((len(fleet), len(PRODUCTS))), np.zeros((0, len(PRODUCTS)))
    if priced.reserve and real.reserve:
        reserve_mw, reserve_price = mean(real.reserve.mw), mean(priced.reserve.price)
        for_reserve = (reserve_mw * mean(priced.reserve.plant_price)).sum(axis=1) * PERIOD_HOURS
    if priced.line_ends and real.line_ends:
        rental = (mean(priced.line_ends.price) * mean(real.line_ends.mw)).sum(axis=1)
    else:
        rental = price[network.target] * (flow - loss / 2) - price[network.source] * (
            flow + loss / 2
        )
    buyers, extra = np.maximum(load, 0.0), top_up + for_reserve
    if not np.count_nonzero(buyers):
        buyers[network.priced] = 1
    running = fleet.running_cost if costs is None else costs.cost
    return Settlement(
        period=period,
        price=price,
        load_mw=load,
        shed_mw=mean(real.shed_mw),
        payment=price * load * PERIOD_HOURS + extra.sum() * buyers / buyers.sum(),
        output_mw=output,
        revenue=paid * output * PERIOD_HOURS + extra,
        constrained_on=top_up,
        reserve_revenue=for_reserve,
        reserve_mw=reserve_mw,
        cost=mean(running(real.output_mw)) * PERIOD_HOURS,
        flow_mw=flow,
        loss_mw=loss,
        rental=rental * PERIOD_HOURS,
        reserve_price=reserve_price,
    )


def mean(by_interval: Floats) -> Floats:
    total: Floats = np.add.reduce(by_interval)
    return total / len(by_interval)
