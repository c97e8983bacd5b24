"""Contracts for difference and retail load, which both swap the spot price for a fixed one."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from pydantic import model_validator

from marketsim.system.network import Network
from marketsim.system.values import Floats, Fraction, Ints, Megawatts, Name, Price, Record


class Contract(Record):
    """The seller gets `price` less the spot price on a quantity, from the buyer or from consumers.

    The quantity is `mw` at a node; or `load_share` of the load at a node, or everywhere; or
    `capacity_share` of each of the seller's plants, at its node. With no seller, of all plant.
    """

    seller: Name | None = None
    buyer: Name | None = None
    node: Name | None = None
    price: Price
    mw: Megawatts | None = None
    load_share: Fraction | None = None
    capacity_share: Fraction | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if [self.mw, self.load_share, self.capacity_share].count(None) != 2:
            raise ValueError("mw: give one of mw, load_share and capacity_share")
        if self.seller is None and self.capacity_share is None:
            raise ValueError("seller: a value is required")
        if self.mw is not None and self.node is None:
            raise ValueError("node: say whose price the contract is on")
        if self.capacity_share is not None and self.node is not None:
            raise ValueError("node: a share of capacity is sold at each plant's own node")
        return self


class Sellers(NamedTuple):
    """The firms, and their plant."""

    firms: list[str]
    owners: list[str]  # by plant
    node: Ints
    capacity_mw: Floats  # what counts towards a share


class Positions:
    """What is sold, net, as (plant, node). A firm's plants share its position by capacity."""

    def __init__(self, contracts: Sequence[Contract], network: Network, sellers: Sellers) -> None:
        firms, owners, node, capacity_mw = sellers
        owns = np.array([[owner == firm for firm in firms] for owner in owners])
        weight = owns * (capacity_mw[:, None] + 1e-12)
        # (fixed MW or share of load; quantity or its price times it; firm; node)
        sold, nodes = np.zeros((2, 2, len(firms), len(network.nodes))), np.eye(len(network.nodes))
        for contract in contracts:
            at = nodes[network.index[contract.node]] if contract.node else np.ones(len(nodes))
            for seller in [contract.seller] if contract.seller else firms:
                f, quantity = firms.index(seller), at * (contract.mw or contract.load_share or 0)
                if contract.capacity_share:
                    quantity = contract.capacity_share * (owns[:, f] * capacity_mw) @ nodes[node]
                terms = np.outer([1, contract.price], quantity)
                sold[int(bool(contract.load_share)), :, f] += terms
                if contract.buyer:
                    sold[int(bool(contract.load_share)), :, firms.index(contract.buyer)] -= terms
        self._fixed, self._shared = weight / weight.sum(axis=0) @ sold
        self._fixed_mw, self._fixed_dollars = self._fixed.sum(axis=2)
        self.hedged = self._fixed[0].any(axis=1) | self._shared[0].any(axis=1)  # by plant

    def mw(self, load_mw: Floats) -> Floats:
        """From (period, node) to (period, plant)."""
        return np.asarray(self._fixed_mw + np.maximum(load_mw, 0.0) @ self._shared[0].T)

    def gain(self, price: Floats, load_mw: Floats) -> Floats:
        """$/h, from (interval, node) to (interval, plant)."""
        load = np.maximum(load_mw, 0.0)
        received = self._fixed_dollars + load @ self._shared[1].T
        return np.asarray(received - price @ self._fixed[0].T - (price * load) @ self._shared[0].T)
