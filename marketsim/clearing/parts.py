"""The parts of the market model. Each adds its columns once, and fills in their numbers.

The programme's first rows are the power balances, one for each node, so their duals are the prices.
"""

import numpy as np

from marketsim.clearing.auction import Auctions, Penalties
from marketsim.clearing.programme import Builder, Numbers, positions
from marketsim.system.assets import total_by
from marketsim.system.network import Network
from marketsim.system.values import Floats, Ints


class Supply:
    """Offers: one column for each band.

    Bands fill in price order, so a plant's ramp limits become bounds on its bands and need no rows.
    """

    def __init__(self, builder: Builder, node: Ints, bands: int) -> None:
        self.columns = builder.inject(np.repeat(node, bands), 1.0)
        self.plant = np.repeat(np.arange(len(node)), bands)
        self._ones = np.ones(bands)

    def fill(self, numbers: Numbers, auctions: Auctions) -> None:
        offers, shape = auctions.offers, (len(auctions), -1)
        numbers.cost[:, self.columns] = offers.price.reshape(shape)
        numbers.slope[:, self.columns] = offers.slope.reshape(shape)
        numbers.size[:, self.columns] = offers.mw.reshape(shape)

    def limit(self, numbers: Numbers, below_mw: Floats, floor: Floats, ceiling: Floats) -> None:
        width = numbers.size[self.columns]
        for bound, output in ((numbers.lower, floor), (numbers.upper, ceiling)):
            np.minimum(
                np.maximum(output[self.plant] - below_mw, 0.0), width, out=bound[self.columns]
            )

    def output_mw(self, x: Floats) -> Floats:
        return x[self.columns].reshape(-1, len(self._ones)) @ self._ones


class Demand:
    """Fixed load with its scarcity blocks, and price-responsive bids."""

    def __init__(self, builder: Builder, nodes: int, bid_node: Ints, penalties: Penalties) -> None:
        self.nodes, self.bid_node = nodes, bid_node
        self._share = np.array([block.share for block in penalties.scarcity])
        self._price = np.tile([block.price for block in penalties.scarcity], nodes)
        self.shed = builder.inject(np.repeat(np.arange(nodes), len(self._share)), 1.0)
        self.bids = builder.inject(bid_node, -1.0)

    def fill(self, numbers: Numbers, auctions: Auctions) -> None:
        numbers.rhs[:, : self.nodes] = auctions.demand_mw
        blocks = np.maximum(auctions.demand_mw, 0.0)[..., None] * self._share
        numbers.cost[:, self.shed] = self._price
        numbers.upper[:, self.shed] = numbers.size[:, self.shed] = blocks.reshape(len(blocks), -1)
        numbers.cost[:, self.bids] = -auctions.bids.price
        numbers.slope[:, self.bids] = auctions.bids.slope
        numbers.upper[:, self.bids] = numbers.size[:, self.bids] = auctions.bids.mw

    def shed_mw(self, x: Floats) -> Floats:
        return x[:, self.shed].reshape(len(x), self.nodes, -1) @ np.ones(len(self._share))


class Surplus:
    """Backs off output that ramps or minimums hold up, and negative load, when it cannot be used.

    There is one column for each node, shared among those sources in proportion to their size.
    """

    def __init__(self, builder: Builder, nodes: int, plant_node: Ints, price: float) -> None:
        self.nodes, self.plant_node, self.price = nodes, plant_node, price
        self.columns = builder.inject(np.arange(nodes), -1.0)

    def fill(self, numbers: Numbers, auctions: Auctions) -> None:
        numbers.cost[:, self.columns] = -self.price
        numbers.upper[:, self.columns] = np.maximum(-auctions.demand_mw, 0.0)

    def limit(self, numbers: Numbers, floor: Floats) -> None:
        upper = numbers.upper[self.columns]
        upper += np.bincount(self.plant_node, floor, self.nodes)
        numbers.size[self.columns] = upper

    def share(self, numbers: Numbers, x: Floats) -> Floats:
        """The part of each node's forced injection that was backed off."""
        return x[..., self.columns] / np.maximum(numbers.size[..., self.columns], 1e-300)


class Grid:
    """DC power flow: a column for each loss segment, and a row for each loop of AC lines.

    Half of a line's loss falls at each end. A line in a loop also has a gap column, the angle
    across its open breaker, which is held at zero while the line is in service.
    """

    def __init__(self, builder: Builder, network: Network) -> None:
        self.network, self.segments = network, network.segments
        line, slope = self.segments.line, self.segments.slope
        self.columns = builder.add_columns(len(line))
        at = positions(self.columns)
        builder.put(network.source[line], at, -1 - slope / 2)
        builder.put(network.target[line], at, 1 - slope / 2)
        self.looped = np.array(sorted({k for loop in network.loops for k in loop}), dtype=np.intp)
        self.gaps = builder.add_columns(len(self.looped))
        gap = dict(zip(self.looped.tolist(), positions(self.gaps), strict=True))
        first = np.searchsorted(line, np.arange(len(network.lines) + 1))
        for row, loop in zip(
            positions(builder.add_rows(len(network.loops))), network.loops, strict=True
        ):
            scale = max(abs(network.lines[k].reactance) for k in loop)
            for k, sign in loop.items():
                columns = [*at[first[k] : first[k + 1]], gap[k]]
                builder.put(row, columns, sign * network.lines[k].reactance / scale)

        self._intact = self._bounds(np.ones(len(network.lines)))

    def _bounds(self, rating: Floats) -> tuple[Floats, Floats]:
        network, fill = self.network, self.segments.fill
        return fill(-network.backward_mw * rating), fill(network.forward_mw * rating)

    def fill(self, numbers: Numbers, auctions: Auctions) -> None:
        rating = auctions.rating
        if rating.min(initial=1) == 1:
            numbers.lower[:, self.columns], numbers.upper[:, self.columns] = self._intact
        else:
            numbers.lower[:, self.columns], numbers.upper[:, self.columns] = self._bounds(rating)
            gap = np.where(rating[:, self.looped] > 0, 0.0, np.inf)
            numbers.lower[:, self.gaps], numbers.upper[:, self.gaps] = -gap, gap

    def by_line(self, values: Floats) -> Floats:
        return total_by(self.segments.line, values, len(self.network.lines))

    def flow_mw(self, x: Floats) -> Floats:
        return self.by_line(x[:, self.columns])

    def loss_mw(self, x: Floats) -> Floats:
        return self.by_line(x[:, self.columns] * self.segments.slope)
