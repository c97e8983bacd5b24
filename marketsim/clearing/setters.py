"""Which offers and limits set the prices. It reads only the answer, so it serves every engine."""

from dataclasses import dataclass

import numpy as np

from marketsim.clearing.auction import Auctions, Outcome, Penalties
from marketsim.clearing.parts import Grid
from marketsim.clearing.programme import Builder
from marketsim.system.assets import System
from marketsim.system.network import Network
from marketsim.system.values import Bools, Floats, Ints

SAME_PRICE = 2e-5  # $/MWh
SAME_MW = 1e-5
MARGINAL = ("offer", "bid", "scarcity", "surplus")
LIMITS = ("line limit", "line outage", "ramp or water limit", "ramp or minimum")


@dataclass(frozen=True)
class Setters:
    """The marginal blocks, or binding limits, of one kind."""

    kind: str
    period: Ints  # the row of the auctions
    name: list[str]  # of all items of this kind
    item: Ints
    node: Ints  # a line's is where its power arrives
    band: Ints  # from 1; 0 for a limit
    price: Floats  # at that node, $/MWh
    mw: Floats


def find_setters(
    system: System, penalties: Penalties, auctions: Auctions, outcome: Outcome
) -> list[Setters]:
    network, fleet, price = system.network, system.fleet, outcome.price
    nodes, node_names = np.arange(price.shape[1]), [node.name for node in network.nodes]
    line_names = [line.name for line in network.lines]

    def pick(kind: str, names: list[str], node: Ints, found: Bools, mw: Floats) -> Setters:
        at = np.unravel_index(np.flatnonzero(found), found.shape)
        where = node[at[1]] if node.ndim == 1 else node[at[:2]]
        band = at[2] + 1 if found.ndim == 3 else np.zeros_like(at[0])
        return Setters(kind, at[0], names, at[1], where, band, price[at[0], where], mw[at])

    offers, bids = auctions.offers, auctions.bids
    below = offers.below_mw
    used = np.clip(np.maximum(outcome.output_mw, outcome.floor_mw)[..., None] - below, 0, offers.mw)
    gain = price[:, fleet.node, None] - offers.price - offers.slope * used
    can_rise = (used < offers.mw - SAME_MW) & (
        below + used < outcome.ceiling_mw[..., None] - SAME_MW
    )
    can_fall = (used > SAME_MW) & (below + used > outcome.floor_mw[..., None] + SAME_MW)
    offer = (np.abs(gain) < SAME_PRICE) & (can_rise | can_fall)
    offer |= can_rise & can_fall  # part used at another price, because of reserve or a constraint
    any_band = np.ones(offers.mw.shape[-1])
    held_down = ((gain > SAME_PRICE) & (used < offers.mw - SAME_MW)) @ any_band > 0
    held_down &= outcome.output_mw > outcome.ceiling_mw - SAME_MW
    held_up = ((gain < -SAME_PRICE) & (used > SAME_MW)) @ any_band > 0
    held_up &= outcome.output_mw < outcome.floor_mw + SAME_MW

    worth = bids.price - bids.slope * outcome.bought_mw
    bid = (np.abs(price[:, system.bid_node] - worth) < SAME_PRICE) & (bids.mw > 0)
    blocks = np.array([block.price for block in penalties.scarcity])
    scarce = (np.abs(price[..., None] - blocks) < SAME_PRICE) & (auctions.demand_mw > 0)[..., None]
    shed = np.broadcast_to(outcome.shed_mw[..., None], scarce.shape)
    surplus = np.abs(price - penalties.surplus_price) < SAME_PRICE
    arrives = np.where(outcome.flow_mw >= 0, network.target, network.source)
    full = outcome.at_limit(network, auctions.rating)
    return [
        pick("offer", fleet.names, fleet.node, offer, used),
        pick("bid", [b.name for b in system.bids], system.bid_node, bid, outcome.bought_mw),
        pick("scarcity", node_names, nodes, scarce, shed),
        pick("surplus", node_names, nodes, surplus, outcome.surplus_mw),
        pick("line limit", line_names, arrives, full, outcome.flow_mw),
        pick("line outage", line_names, arrives, auctions.rating == 0, outcome.flow_mw),
        pick("ramp or water limit", fleet.names, fleet.node, held_down, outcome.output_mw),
        pick("ramp or minimum", fleet.names, fleet.node, held_up, outcome.output_mw),
    ]


def price_weights(
    network: Network, price: Floats, flow_mw: Floats, full: Bools, out: Bools, marginal: Ints
) -> Floats:
    """Write each node's price as a weighted sum of the prices at the `marginal` nodes.

    A weight is the MW that the marginal block moves for one more MW of load. Losses put it above 1,
    and a congested loop can make it negative. `price` is NaN at junctions; `full` and `out` mark
    the lines at a limit and out of service.
    """
    builder, nodes = Builder(), len(network.nodes)
    builder.add_rows("balance", nodes)
    grid = Grid(builder, network)
    columns, segments = builder.matrix().toarray().T, grid.segments
    flow, gaps = flow_mw[segments.line], columns[grid.gaps][out[grid.looped]]
    movable = ~(full | out)[segments.line]
    inside = movable & (flow > segments.low + SAME_MW) & (flow < segments.high - SAME_MW)
    touching = movable & (flow > segments.low - SAME_MW) & (flow < segments.high + SAME_MW)
    at_node, known = np.eye(nodes, builder.rows), np.isfinite(price)

    def solve(active: Bools, fixed: Floats) -> Floats:
        """The duals' response to the prices at `fixed` nodes, when `active` segments are free."""
        conditions = np.vstack([fixed, columns[grid.columns][active], gaps])
        return np.linalg.pinv(conditions, rcond=1e-10)[:, : len(fixed)]

    # A flow that rests on a breakpoint passes prices on only if they make a segment break even.
    dual = solve(inside, at_node[known]) @ price[known]
    even = np.abs(columns[grid.columns] @ dual) < SAME_PRICE
    return np.asarray(solve(inside | touching & even, at_node[marginal])[:nodes])
