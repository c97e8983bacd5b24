"""Reserve's islands when lines are open: which nodes are in each, and which can help each other."""

from dataclasses import replace

import numpy as np

from marketsim.system.assets import ReserveMarket, System
from marketsim.system.network import Network
from marketsim.system.values import Bools, Floats, Ints


def find_islands(network: Network, closed: Bools) -> tuple[list[int], Ints]:
    """Each island's first priced node, and each node's island, when only these lines are closed.

    An island is an AC grid with a price. A junction that is on none has -1.
    """
    piece = network.joined_by(closed & ~network.is_dc).tolist()
    firsts: dict[int, int] = {}
    for node in network.priced.tolist():
        firsts.setdefault(piece[node], node)
    number = {each: k for k, each in enumerate(firsts)}
    return list(firsts.values()), np.array([number.get(each, -1) for each in piece], dtype=np.intp)


def linked(network: Network, market: ReserveMarket, closed: Bools | None = None) -> Bools:
    """(island, island): whether closed lines lead from one to another. By default, the market's."""
    if closed is None:
        closed = network.intact > 0
        closed[list(market.open_lines)] = False
    islands = np.arange(len(market.reserves.islands))
    a_node = np.equal.outer(islands, market.node_island).argmax(axis=1)
    grid = network.joined_by(closed)[a_node]
    return np.asarray(np.equal.outer(grid, grid) & np.not_equal.outer(islands, islands))


def lost_cover_mw(network: Network, market: ReserveMarket, rating: Floats) -> Floats:
    """(period, island): the HVDC cover that outages take away, from (period, line) ratings.

    A link of several poles gives all the cover when it is whole, and none on its last pole:

        share lost = (1 - rating) * poles / (poles - 1), and at most 1

    An island loses the greatest share of any such link to it that is in service.
    """
    lost = np.zeros((len(rating), len(market.reserves.islands)))
    for link in np.flatnonzero(network.poles > 1):
        poles = network.poles[link]
        share = np.minimum((1 - rating[:, link]) * poles / (poles - 1), 1)
        share[rating[:, link] == 0] = 0  # it carries nothing, so it is no risk
        for island in market.node_island[[network.source[link], network.target[link]]]:
            if island >= 0:
                lost[:, island] = np.maximum(lost[:, island], share)
    return market.hvdc_cover_mw * lost


def with_lines_open(system: System, market: ReserveMarket, closed: Bools) -> ReserveMarket:
    """The market while only these lines are closed. It is the same one if nothing is cut off.

    Each part of an island that is cut in two has that island's own risks and scarcity prices.
    """
    network = system.network
    firsts, island = find_islands(network, closed)
    reserves = market.reserves
    still_linked = np.array_equal(linked(network, market, closed), linked(network, market))
    if still_linked and len(firsts) == len(reserves.islands):
        return market
    parents = market.node_island[firsts]
    parts = [np.flatnonzero(parents == k).tolist() for k in range(len(reserves.islands))]
    at_plant = island[system.fleet.node].tolist()
    offers = tuple(
        replace(offer, island=at_plant[offer.plant] if offer.plant >= 0 else island[offer.node])
        for offer in reserves.offers
    )
    risks = tuple(
        replace(risk, island=part)
        for risk in reserves.risks
        for part in ([at_plant[risk.plants[0]]] if risk.plants else parts[risk.island])
    )
    scarcity = tuple(
        (part, product, mw, price)
        for whole, product, mw, price in reserves.scarcity
        for part in parts[whole]
    )
    names = tuple(network.nodes[node].name for node in firsts)
    return replace(
        market,
        reserves=replace(reserves, islands=names, offers=offers, risks=risks, scarcity=scarcity),
        node_island=island,
        open_lines=tuple(np.flatnonzero(~closed).tolist()),
    )
