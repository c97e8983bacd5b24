"""The market model as mathematics, in CVXPY.

It shares no formulation with `model.py`: it has voltage angles where that has loops, and ramp
constraints where that has bounds. It is slow, checks the other, and takes users' own constraints.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.sparse.csgraph import connected_components

from marketsim.clearing.auction import (
    Auctions,
    Chain,
    Outcome,
    Penalties,
    ReserveOutcome,
    Start,
    join,
)
from marketsim.clearing.parts.losses import tie_prices
from marketsim.clearing.parts.reserve import shareable_mw
from marketsim.clearing.reference.reserve import add_reserve
from marketsim.clearing.reference.rules import Programme, conflict
from marketsim.system.assets import System
from marketsim.system.errors import ClearingError, InputError
from marketsim.system.islands import linked, lost_cover_mw
from marketsim.system.values import Floats

Expression = Any


@dataclass(frozen=True)
class Variables:
    """An auction's CVXPY expressions in MW, by name, for writing extra constraints."""

    output: dict[str, Expression]
    flow: dict[str, Expression]
    bought: dict[str, Expression]


Constraints = Callable[[Variables], Iterable[Any]]


class Reference:
    name = "cvxpy"

    def __init__(
        self, system: System, penalties: Penalties, constraints: Constraints | None = None
    ) -> None:
        self.system = system
        self.penalties = penalties
        self.constraints = constraints

    def clear(self, auctions: Auctions, start: Start) -> Outcome:
        chain = Chain(self.system, auctions, start)
        results = []
        for t, floor, ceiling in chain:
            results.append(self._clear_one(auctions, t, floor, ceiling))
            chain.output_mw[t] = results[-1].output_mw[0]
        return join(results)

    def _clear_one(self, auctions: Auctions, t: int, floor: Floats, ceiling: Floats) -> Outcome:
        system = self.system
        network = self.system.network
        blocks = self.penalties.scarcity
        demand = auctions.demand_mw[t]
        offers = auctions.offers[t]
        bids = auctions.bids[t]
        node = np.eye(len(demand))
        plant_at = node[:, system.fleet.node]
        bid_at = node[:, system.bid_node]
        leaves = node[:, network.source]
        arrives = node[:, network.target]
        injection = np.maximum(-demand, 0)
        forced = plant_at @ floor + injection
        p = Programme()

        # Every quantity lies between zero and its size, and has a price that may rise with it.
        band = p.quantity(offers.mw, offers.price, offers.slope)
        bought = p.quantity(bids.mw, -bids.price, bids.slope)
        shed: Expression = sum(p.quantity(b.share * np.maximum(demand, 0), b.price) for b in blocks)
        surplus = p.quantity(forced, -self.penalties.surplus_price)

        # Ramps and water. Surplus backs off forced output and negative load in proportion.
        scheduled = cp.sum(band, axis=1)
        p.require(scheduled >= floor, scheduled <= np.minimum(ceiling, offers.mw.sum(axis=1) + 1))
        backed_off = cp.multiply(surplus, 1 / np.where(forced > 0, forced, 1))
        output = scheduled - cp.multiply(floor, plant_at.T @ backed_off)
        load = demand - shed + cp.multiply(injection, backed_off) + bid_at @ bought

        # An AC line in service carries the angle across it, divided by its reactance.
        angle = cp.Variable(len(demand))
        flows = []
        lost = []
        tie_price = tie_prices(network)
        unit = np.median([abs(line.reactance) for line in network.lines] or [1])
        for k, (line, rating) in enumerate(zip(network.lines, auctions.rating[t], strict=True)):
            limits = (-rating * line.backward_mw, rating * line.capacity_mw)
            flow, loss = p.line(line, *limits, tie_price[k])
            if line.kind == "AC" and rating > 0:
                across = angle[network.source[k]] - angle[network.target[k]]
                p.require(flow * line.reactance / unit == across)
            flows.append(flow)
            lost.append(loss)
        joined = (leaves + arrives)[
            :, np.flatnonzero(auctions.rating[t] * [k.kind == "AC" for k in network.lines])
        ]
        islands = connected_components(joined @ joined.T, directed=False)[1]
        p.require(angle[np.unique(islands, return_index=True)[1]] == 0)
        flow, loss = (cp.hstack(v) if v else cp.Constant(np.zeros(0)) for v in (flows, lost))

        # Power balances at each node, with half of a line's loss at each end.
        imbalance = plant_at @ output - load
        if flows:
            imbalance += arrives @ (flow - loss / 2) - leaves @ (flow + loss / 2)

        if market := system.reserve:
            dc = np.diag([float(line.kind == "DC") for line in network.lines])
            imports = (
                arrives @ dc @ (flow - loss / 2) - leaves @ dc @ (flow + loss / 2)
                if flows
                else 0 * demand
            )
            shared_mw = float(shareable_mw(system, market, auctions.rating[t]))
            links = linked(network, market).astype(float)
            lost_mw = lost_cover_mw(network, market, auctions.rating)[t]
            offered_mw = offers.mw.sum(axis=1)
            held, unused = add_reserve(
                p, market, scheduled, offered_mw, imports, shared_mw, lost_mw, links, demand
            )
            imbalance = cp.hstack([imbalance, unused])

        most = np.minimum(ceiling, offers.mw.sum(axis=1)), auctions.rating[t]
        prices, objective = self._solve(p, imbalance, self._named(output, flow, bought), *most)
        price, reserve_price = np.split(prices.round(6)[None] + 0.0, [len(demand)], axis=1)
        reserve = None
        if market:
            by_island = reserve_price.reshape(1, len(market.reserves.islands), -1)
            by_plant = by_island[:, market.node_island[system.fleet.node]]
            reserve = ReserveOutcome(by_island, by_plant, held.value[None])
        return Outcome(
            price=price,
            output_mw=output.value[None],
            bought_mw=bought.value[None],
            shed_mw=shed.value[None],
            load_mw=load.value[None],
            flow_mw=flow.value[None],
            loss_mw=loss.value[None],
            floor_mw=floor[None],
            ceiling_mw=ceiling[None],
            surplus_mw=surplus.value[None],
            objective=np.array([objective]),
            reserve=reserve,
        )

    def _solve(
        self, p: Programme, imbalance: Expression, named: Variables, most_mw: Floats, rating: Floats
    ) -> tuple[Floats, float]:
        """With the extra constraints. If that fails, say which of them conflict."""
        limits = [*p.constraints, imbalance == 0]
        p.require(*(extra := self._extra(named)))
        try:
            return p.solve(imbalance)
        except ClearingError as error:
            clauses = " and ".join(
                f"extra constraint {k + 1} ({self._subjects(extra[k], named, most_mw, rating)})"
                for k in conflict(limits, extra)
            )
            if not clauses:
                raise
            raise ClearingError(f"no dispatch meets {clauses} within the other limits") from error

    def _named(self, output: Expression, flow: Expression, bought: Expression) -> Variables:
        system = self.system
        return Variables(
            output={plant.name: output[k] for k, plant in enumerate(system.plants)},
            flow={line.name: flow[k] for k, line in enumerate(system.network.lines)},
            bought={bid.name: bought[k] for k, bid in enumerate(system.bids)},
        )

    def _subjects(self, constraint: Any, named: Variables, most_mw: Floats, rating: Floats) -> str:
        """What a constraint bears on, with the limit of each."""
        parts = set[int]()
        waiting = [constraint]
        while waiting:
            parts.add(id(part := waiting.pop()))
            waiting += part.args
        limits: tuple[Any, ...] = (
            most_mw,
            self.system.network.forward_mw * rating,
            [bid.mw for bid in self.system.bids],
        )
        return "; ".join(
            f"{name}, at most {mw:,.1f} MW"
            for expressions, each in zip(vars(named).values(), limits, strict=True)
            for (name, expression), mw in zip(expressions.items(), each, strict=True)
            if id(expression) in parts
        )

    def _extra(self, named: Variables) -> list[Any]:
        if self.constraints is None:
            return []
        extra = list(self.constraints(named))
        kinds = (cp.constraints.Inequality, cp.constraints.Equality)
        for number, constraint in enumerate(extra, 1):
            if not isinstance(constraint, kinds) or not constraint.expr.is_affine():
                raise InputError(f"extra constraint {number} is not a linear <=, >= or ==")
        return extra
