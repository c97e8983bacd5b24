"""The market's payments, each a function from a period's record to dollars.

Formulas are in $/h, and `over_period` turns them into $ for the half hour. To add a payment, write
its function and list it in `CHARGES`.

An example. A $20 plant at A reaches the load at B over a line of 50 MW. An $80 plant stands at B.

>>> from marketsim.clearing.auction import Auctions, Penalties, Start
>>> from marketsim.clearing.model import Model
>>> from marketsim.market.settlement import settle
>>> from marketsim.system.assets import Plant
>>> from marketsim.system.network import Line, Network, Node
>>> from marketsim.system.offers import Stacks
>>> line = Line(name="AB", from_node="A", to_node="B", capacity_mw=50, kind="DC")
>>> cheap = Plant(name="Cheap", firm="F", node="A", capacity_mw=100, cost=20)
>>> dear = Plant(name="Dear", firm="G", node="B", capacity_mw=100, cost=80)
>>> system = System(Network((Node(name="A"), Node(name="B")), (line,)), (cheap, dear))

Both offer at cost. Load is 40 MW for a quarter of an hour, and then 100 MW, which fills the line.

>>> offers = Stacks.empty(2, 2, 1)  # interval, plant, band
>>> offers.mw[:] = 100
>>> offers.price[:] = [[20], [80]]
>>> auctions = Auctions.of(system, [[0, 40], [0, 100]], offers)
>>> dispatch = Model(system, Penalties(), 1).clear(auctions, Start(hours=0.25))
>>> cost = system.fleet.running_cost
>>> record = PeriodRecord(system, 0, dispatch, dispatch, cost, offers=offers[0])

B's price is $20 and then $80, so its final price is $50. The plants average 45 MW and 25 MW.

>>> print(record.final.price, record.final.output_mw)
[20. 50.] [45. 25.]

For half an hour, they are paid 20 x 45 / 2 and 50 x 25 / 2. Load pays 50 x 70 / 2, and the line is
left with (50 - 20) x 45 / 2.

>>> print(*energy(record))
[450. 625.] [   0. 1750.] [675.]

The dear plant ran 50 MW for a quarter of an hour on an offer $30 above the final price.

>>> print(constrained_on(record).plant)
[  0. 375.]

Load pays that too. Each plant then just covers its cost, and 2,125 = 450 + 1,000 + 675.

>>> settlement = settle(record, CHARGES)
>>> print(settlement.payment, settlement.revenue, settlement.profit)
[   0. 2125.] [ 450. 1000.] [0. 0.]
"""

import numpy as np

from marketsim.market.settlement import Charge, Dollars, PeriodRecord, Trade, mean, over_period
from marketsim.system.assets import System
from marketsim.system.values import Floats, Ints

FREE_OF_RESERVE_MW = 60  # so much of each injection bears no part of the cost of reserve
AT_FLOOR_MW = 1e-4  # how near to its ramp limit a solver may leave a plant that is held there


def energy(record: PeriodRecord) -> Dollars:
    """All energy is bought and sold at the price of its node."""
    if record.pricing.line_ends and record.dispatch.line_ends:
        # A real grid's lines join buses, which have prices of their own:
        # rental = the sum over both ends of price x MW delivered there
        price = record.as_paid(record.pricing.line_ends.price)
        delivered_mw = record.as_paid(record.dispatch.line_ends.mw)
        rental = (price * delivered_mw).sum(axis=-1)
    else:
        rental = _rental(record.system, record.paid)
    return _at_nodes(record.system, record.paid, rental)


def day_ahead(record: PeriodRecord) -> Dollars | None:
    """What was traded a day ahead gets that market's price in place of the final price.

    `energy` has paid for everything at the final price, so this adds
    (day-ahead price - final price) x day-ahead MW, for each plant, node and line.
    """
    ahead = record.day_ahead
    if ahead is None:
        return None
    premium = ahead.price[0] - record.final.price
    trade = Trade(premium, ahead.output_mw[0], ahead.load_mw[0], ahead.flow_mw[0], ahead.loss_mw[0])
    return _at_nodes(record.system, trade, _rental(record.system, trade))


def constrained_on(record: PeriodRecord) -> Dollars | None:
    """Output that was offered above the price paid is topped up to its offer. Load pays.

    top-up = the sum over bands of max(offer price - price paid, 0) x MW dispatched

    Since 2020, a plant gets none for an interval in which it comes down as fast as it can.
    """
    if record.offers is None:
        return None
    output_mw = record.dispatch.output_mw
    price = record.paid.price.take(record.system.fleet.node, axis=-1)
    top_up = record.offers.excess(output_mw, price)
    if record.day_ahead:  # what was sold then has had its price
        sold_mw = np.minimum(output_mw, record.day_ahead.output_mw)
        top_up = top_up - record.offers.excess(sold_mw, price)
    if not record.pays_ramping_down:
        ramping_down = output_mw <= record.dispatch.floor_mw + AT_FLOOR_MW
        top_up = np.where(ramping_down, 0.0, top_up)
    return Dollars(over_period(top_up))


def reserve(record: PeriodRecord) -> Dollars | None:
    """Plant is paid for the reserve that it holds. `reserve_charge` finds the money.

    payment = the sum over products of reserve price x MW held
    """
    if not (record.pricing.reserve and record.dispatch.reserve):
        return None
    price = record.as_paid(record.pricing.reserve.plant_price)
    held_mw = record.as_paid(record.dispatch.reserve.mw)
    payment = over_period((held_mw * price).sum(axis=-1))
    return Dollars(payment, np.zeros(len(record.system.network.nodes)))


def reserve_charge(record: PeriodRecord) -> Dollars | None:
    """Those whose loss the reserve covers pay for it, after clause 8.59 of the Code.

    Each island's reserve is paid for by its plant, and by the DC lines that feed it:

    charge = the island's reserve payments x own MW at risk / all the island's MW at risk
    MW at risk = max(mean MW put into the island - 60, 0)

    If nothing is so large, they pay by their MW. If nothing feeds the island, those who hold its
    reserve bear the cost themselves.
    """
    paid = reserve(record)
    if paid is None:
        return None
    plants = len(paid.plant)
    island, injected_mw = _injections(record)
    charge = np.zeros(len(island))
    for each in sorted(set(island[:plants][paid.plant != 0].tolist())):
        here = island == each
        payments = np.where(here[:plants], paid.plant, 0.0)
        weight = here * np.maximum(injected_mw - FREE_OF_RESERVE_MW, 0.0)
        if not np.count_nonzero(weight):
            weight = here * np.maximum(injected_mw, 0.0)
        if np.count_nonzero(weight):
            charge += payments.sum() * weight / weight.sum()
        else:
            charge[:plants] += payments
    return Dollars(0.0 - charge[:plants], paid.node, 0.0 - charge[plants:])


def _injections(record: PeriodRecord) -> tuple[Ints, Floats]:
    """For each plant and then each line: the island that it feeds, or -1, and its mean MW there."""
    system = record.system
    dispatch = record.dispatch
    final = record.final
    if dispatch.islands and dispatch.line_ends:  # a real grid
        plant_island = dispatch.islands.plant[0]
        from_island, to_island = dispatch.islands.link_end[0].T
        from_mw, to_mw = mean(dispatch.line_ends.mw).T
    else:
        assert system.reserve
        node_island = system.reserve.node_island
        plant_island = node_island[system.fleet.node]
        from_island = node_island[system.network.source]
        to_island = node_island[system.network.target]
        half_loss_mw = final.loss_mw / 2
        from_mw = -final.flow_mw - half_loss_mw
        to_mw = final.flow_mw - half_loss_mw
    line_island = np.where(from_mw > to_mw, from_island, to_island)
    line_island[from_island == to_island] = -1
    line_mw = np.maximum(from_mw, to_mw)
    return np.concatenate([plant_island, line_island]), np.concatenate([final.output_mw, line_mw])


def contracts(record: PeriodRecord) -> Dollars | None:
    """A contract's seller swaps the spot price for a fixed one.

    gain = (contract price - price paid) x MW sold, where retail MW follow the load
    """
    positions = record.system.positions
    if positions is None:
        return None
    paid = record.paid
    gain = over_period(positions.gain(paid.price, paid.load_mw))
    if record.day_ahead:
        # As for energy, so that a contract hedges the price that its seller is paid:
        # add (final price - day-ahead price) x MW sold at the day-ahead load
        load_mw = record.day_ahead.load_mw[0]
        at_day_ahead_price = positions.gain(record.day_ahead.price[0], load_mw)
        at_final_price = positions.gain(record.final.price, load_mw)
        gain = gain + over_period(at_day_ahead_price - at_final_price)
    return Dollars(gain)


CHARGES = (
    Charge("energy", energy),
    Charge("day-ahead", day_ahead),
    Charge("constrained-on", constrained_on),
    Charge("reserve", reserve),
    Charge("reserve charge", reserve_charge),
    Charge("contracts", contracts, hedge=True),
)


def _at_nodes(system: System, trade: Trade, rental: Floats) -> Dollars:
    """A plant receives its node's price x its output, and a node pays its price x its load."""
    sales = trade.price.take(system.fleet.node, axis=-1) * trade.output_mw
    purchases = trade.price * trade.load_mw
    return Dollars(over_period(sales), over_period(purchases), over_period(rental))


def _rental(system: System, trade: Trade) -> Floats:
    """By line: price x MW where it delivers, less price x MW where it takes."""
    half_loss_mw = trade.loss_mw / 2
    sent_mw = trade.flow_mw + half_loss_mw
    received_mw = trade.flow_mw - half_loss_mw
    source_price = trade.price.take(system.network.source, axis=-1)
    target_price = trade.price.take(system.network.target, axis=-1)
    return target_price * received_mw - source_price * sent_mw
