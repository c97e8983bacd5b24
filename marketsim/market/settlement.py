"""Settlement of one trading period. Money is in $."""

from dataclasses import dataclass

import numpy as np

from marketsim.clearing.auction import Outcome
from marketsim.system.assets import System
from marketsim.system.calendar import PERIOD_HOURS
from marketsim.system.offers import Stacks
from marketsim.system.values import Floats


@dataclass(frozen=True)
class Settlement:
    """Quantities are means over the period's dispatch intervals."""

    period: int
    price: Floats  # by node, $/MWh
    load_mw: Floats
    shed_mw: Floats
    payment: Floats  # for energy, and each node's share of constrained-on payments
    output_mw: Floats  # by plant
    revenue: Floats  # constrained-on payments included
    constrained_on: Floats
    cost: Floats
    flow_mw: Floats  # by line
    loss_mw: Floats
    rental: Floats


def settle(
    system: System, period: int, price: Floats, real: Outcome, offers: Stacks | None
) -> Settlement:
    """Pay the final `price` for the `real` dispatch, and top it up to any `offers` given."""
    network, fleet = system.network, system.fleet
    mean = np.full(len(real.price), 1 / len(real.price))
    output, load = mean @ real.output_mw, mean @ real.load_mw
    flow, loss = mean @ real.flow_mw, mean @ real.loss_mw
    top_up = np.zeros(len(fleet))
    if offers is not None:
        top_up = mean @ offers.excess(real.output_mw, price[fleet.node]) * PERIOD_HOURS
    buyers = np.maximum(load, 0.0)
    if not buyers.any():
        buyers[network.priced] = 1
    sent, received = flow + loss / 2, flow - loss / 2
    return Settlement(
        period=period,
        price=price,
        load_mw=load,
        shed_mw=mean @ real.shed_mw,
        payment=price * load * PERIOD_HOURS + top_up.sum() * buyers / buyers.sum(),
        output_mw=output,
        revenue=price[fleet.node] * output * PERIOD_HOURS + top_up,
        constrained_on=top_up,
        cost=mean @ fleet.running_cost(real.output_mw) * PERIOD_HOURS,
        flow_mw=flow,
        loss_mw=loss,
        rental=(price[network.target] * received - price[network.source] * sent) * PERIOD_HOURS,
    )
