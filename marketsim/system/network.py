"""Nodes, lines, their loss curves and the loops they form."""

import heapq
import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from marketsim.system.values import LARGEST_MW, Bools, Floats, Ints, Megawatts, Name, Record

MOST_SEGMENTS = 100


class Node(Record):
    """A place on the grid. A `junction` only joins lines, and has no published price."""

    name: Name
    junction: bool = False
    load_share: Annotated[float, Field(ge=0)] = 0
    flat_mw: Megawatts = 0
    contract_mw: Megawatts = 0

    @model_validator(mode="after")
    def _no_load_at_a_junction(self) -> Self:
        if self.junction and (self.load_share or self.flat_mw or self.contract_mw):
            raise ValueError("junction: a junction has no price, so it cannot have load")
        return self


class Line(Record):
    """An AC line, or a DC link whose flow the operator chooses.

    Flow is measured at mid-line, positive from `from_node`. The loss in MW is
    `loss_coefficient` x flow squared at every multiple of `loss_step_mw`, and straight between.
    """

    name: Name
    from_node: Name
    to_node: Name
    capacity_mw: Megawatts
    reverse_mw: Megawatts | None = None
    kind: Literal["AC", "DC"] = "AC"
    reactance: float = 1
    loss_coefficient: Annotated[float, Field(ge=0)] = 0
    loss_step_mw: Annotated[float, Field(gt=0, le=LARGEST_MW)] = 100
    outages_a_year: Annotated[float, Field(ge=0, le=1000)] = 0
    repair_hours: Annotated[float, Field(gt=0, le=240)] = 4

    @model_validator(mode="after")
    def _physical(self) -> Self:
        reach = max(self.capacity_mw, self.backward_mw)
        if self.from_node == self.to_node:
            raise ValueError("to_node: a line must join two different nodes")
        if self.kind == "AC" and self.reactance == 0:
            raise ValueError("reactance: an AC line's reactance cannot be zero")
        if self.loss_coefficient * (2 * reach + self.loss_step_mw) >= 1:
            raise ValueError("loss_coefficient: the last MW of flow would be lost altogether")
        if self.loss_coefficient and reach > MOST_SEGMENTS * self.loss_step_mw:
            raise ValueError(f"loss_step_mw: it gives more than {MOST_SEGMENTS} loss segments")
        return self

    @property
    def backward_mw(self) -> float:
        return self.capacity_mw if self.reverse_mw is None else self.reverse_mw

    def breakpoints(self) -> list[float]:
        """Flows at which the loss curve bends, ends included. They do not move with the limits."""
        if not self.loss_coefficient:
            return [-self.backward_mw, self.capacity_mw]
        step = self.loss_step_mw
        back, forth = math.ceil(self.backward_mw / step), math.ceil(self.capacity_mw / step)
        return [k * step for k in range(-back, max(forth, 1) + 1)]


@dataclass(frozen=True)
class Segments:
    """The straight pieces of all the loss curves, line by line in order of flow."""

    line: Ints
    low: Floats
    high: Floats
    slope: Floats  # MW lost per MW of signed flow, so negative on the backward side

    @cached_property
    def anchor(self) -> Floats:
        """The end nearest zero flow, from which a segment fills."""
        return np.clip(0.0, self.low, self.high)

    def fill(self, flow: Floats) -> Floats:
        """Each segment's signed part of the lines' flows, when they fill in physical order."""
        return np.asarray(np.clip(flow[..., self.line], self.low, self.high) - self.anchor)


@dataclass(frozen=True)
class Network:
    nodes: tuple[Node, ...]
    lines: tuple[Line, ...] = ()

    @cached_property
    def index(self) -> dict[str, int]:
        return {node.name: n for n, node in enumerate(self.nodes)}

    @cached_property
    def priced(self) -> Ints:
        return np.flatnonzero([not node.junction for node in self.nodes])

    @cached_property
    def source(self) -> Ints:
        return np.array([self.index[line.from_node] for line in self.lines], dtype=np.intp)

    @cached_property
    def target(self) -> Ints:
        return np.array([self.index[line.to_node] for line in self.lines], dtype=np.intp)

    @cached_property
    def forward_mw(self) -> Floats:
        return np.array([line.capacity_mw for line in self.lines], dtype=float)

    @cached_property
    def backward_mw(self) -> Floats:
        return np.array([line.backward_mw for line in self.lines], dtype=float)

    def at_limit(self, flow_mw: Floats, rating: Floats) -> Bools:
        """Which lines are in service and full, given the share of each in service."""
        forward, backward = self.forward_mw * rating - flow_mw, self.backward_mw * rating + flow_mw
        return (np.minimum(forward, backward) < 1e-5) & (rating > 0)

    @cached_property
    def segments(self) -> Segments:
        pieces = [
            (k, low, high, line.loss_coefficient * (low + high))
            for k, line in enumerate(self.lines)
            for low, high in pairwise(line.breakpoints())
        ]
        line, low, high, slope = np.array(pieces, dtype=float).reshape(-1, 4).T.copy()
        return Segments(line.astype(np.intp), low, high, slope)

    @cached_property
    def loops(self) -> list[dict[int, int]]:
        """Independent loops of AC lines, each as {line: +1 or -1 for its direction}.

        They close a spanning tree of least reactance, which keeps the loop laws well scaled.
        """
        touching: list[list[tuple[float, int, int, int]]] = [[] for _ in self.nodes]
        for k, line in enumerate(self.lines):
            if line.kind == "AC":
                a, b = self.index[line.from_node], self.index[line.to_node]
                touching[a].append((abs(line.reactance), k, a, b))
                touching[b].append((abs(line.reactance), k, b, a))
        path: dict[int, dict[int, int]] = {}  # from a node's root down to it
        loops, used = [], set()
        for root in range(len(self.nodes)):
            if root in path:
                continue
            path[root], queue = {}, sorted(touching[root])
            while queue:
                _, k, near, far = heapq.heappop(queue)
                if k in used:
                    continue
                used.add(k)
                walk = path[near] | {k: 1 if self.source[k] == near else -1}
                if far in path:
                    out = {j: sign for j, sign in walk.items() if j not in path[far]}
                    loops.append(out | {j: -sign for j, sign in path[far].items() if j not in walk})
                else:
                    path[far] = walk
                    for edge in touching[far]:
                        heapq.heappush(queue, edge)
        return loops
