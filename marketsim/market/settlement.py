"""Settlement of one trading period. Money is in $."""

from dataclasses import dataclass, replace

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
    revenue: Floats  # day-ahead, constrained-on and reserve payments included
    constrained_on: Floats
    reserve_revenue: Floats
    reserve_mw: Floats  # (plant, product)
    cost: Floats
    contracts: Floats  # what they gain, which is no part of revenue
    flow_mw: Floats  # by line
    loss_mw: Floats
    rental: Floats
    reserve_price: Floats  # (island, product)

    @property
    def profit(self) -> Floats:
        return self.revenue - self.cost + self.contracts


def settle(
    system: System,
    period: int,
    priced: Outcome,
    real: Outcome,
    offers: Stacks | None,
    costs: Stacks | None = None,
    each_interval: bool = False,
    ahead: Outcome | None = None,
) -> Settlement:
    """Pay the mean of the `priced` runs' prices for the `real` dispatch, or `each_interval`'s.

    Dispatch is topped up to any `offers` given. `costs` stands in for the plants' own. What was
    traded a day `ahead` is paid for at that market's prices, and only the difference at these.
    """
    fleet, means = (
        system.fleet,
        (priced.price, real.output_mw, real.load_mw, real.flow_mw, real.loss_mw),
    )
    price, output, load, flow, loss = map(mean, means)
    # Either all have a first axis for the interval, and `total` takes their mean, or none has.
    at, total = (_as_it_is, mean) if each_interval else (mean, _as_it_is)
    terms = means if each_interval else (price, output, load, flow, loss)
    paid = terms[0].take(fleet.node, axis=-1)
    sales, purchases, rental = map(total, _values(system, *terms))
    if priced.line_ends and real.line_ends:
        rental = total((at(priced.line_ends.price) * at(real.line_ends.mw)).sum(axis=-1))
    if ahead:
        traded = ahead.output_mw[0], ahead.load_mw[0], ahead.flow_mw[0], ahead.loss_mw[0]
        gains = _values(system, ahead.price[0] - price, *traded)
        sales, purchases, rental = sales + gains[0], purchases + gains[1], rental + gains[2]
    top_up = for_reserve = contracts = np.zeros(len(fleet))
    if offers is not None:
        excess = offers.excess(real.output_mw, paid)
        if ahead:
            excess -= offers.excess(np.minimum(real.output_mw, ahead.output_mw), paid)
        top_up = mean(excess) * PERIOD_HOURS
    reserve_mw, reserve_price = np.zeros((len(fleet), len(PRODUCTS))), np.zeros((0, len(PRODUCTS)))
    if priced.reserve and real.reserve:
        reserve_mw, reserve_price = mean(real.reserve.mw), mean(priced.reserve.price)
        held = at(real.reserve.mw) * at(priced.reserve.plant_price)
        for_reserve = total(held.sum(axis=-1)) * PERIOD_HOURS
    if system.positions:
        gain = system.positions.gain
        contracts = total(gain(terms[0], terms[2])) * PERIOD_HOURS
        if ahead:  # as for energy, so that a contract hedges the price that its seller is paid
            load_mw = ahead.load_mw[0]
            contracts += (gain(ahead.price[0], load_mw) - gain(price, load_mw)) * PERIOD_HOURS
    running, extra = fleet.running_cost if costs is None else costs.cost, top_up + for_reserve
    return Settlement(
        period=period,
        price=price,
        load_mw=load,
        shed_mw=mean(real.shed_mw),
        payment=purchases * PERIOD_HOURS + extra.sum() * _shares(system, load),
        output_mw=output,
        revenue=sales * PERIOD_HOURS + extra,
        constrained_on=top_up,
        reserve_revenue=for_reserve,
        reserve_mw=reserve_mw,
        cost=mean(running(real.output_mw)) * PERIOD_HOURS,
        contracts=contracts,
        flow_mw=flow,
        loss_mw=loss,
        rental=rental * PERIOD_HOURS,
        reserve_price=reserve_price,
    )


def with_uplift(system: System, settled: Settlement, dollars: Floats) -> Settlement:
    """After load has paid each plant some more, or less."""
    payment = settled.payment + dollars.sum() * _shares(system, settled.load_mw)
    return replace(settled, payment=payment, revenue=settled.revenue + dollars)


def _values(
    system: System, price: Floats, output: Floats, load: Floats, flow: Floats, loss: Floats
) -> tuple[Floats, Floats, Floats]:
    """$/h for each plant, node and line. At any prices, nodes pay what the others receive."""
    source, target = (
        price.take(end, axis=-1) for end in (system.network.source, system.network.target)
    )
    rental = target * (flow - loss / 2) - source * (flow + loss / 2)
    return price.take(system.fleet.node, axis=-1) * output, price * load, rental


def _shares(system: System, load_mw: Floats) -> Floats:
    buyers = np.maximum(load_mw, 0.0)
    if not np.count_nonzero(buyers):
        buyers[system.network.priced] = 1
    return np.asarray(buyers / buyers.sum())


def _as_it_is(values: Floats) -> Floats:
    return values


def mean(by_interval: Floats) -> Floats:
    total: Floats = np.add.reduce(by_interval)
    return total / len(by_interval)
