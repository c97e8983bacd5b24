"""Nodes, lines, their loss curves and the loops they form."""

import heapq
import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import chain, pairwise
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from marketsim.system.values import LARGEST_MW, Bools, Floats, Ints, Megawatts, Name, Record

MOST_SEGMENTS = 100
KEY_NODES = ("OTA2201", "HAY2201", "BEN2201")


def key_nodes(nodes: Iterable[str]) -> list[str]:
    """The market's reference nodes, or failing those the first few."""
    names = list(dict.fromkeys(nodes))
    return [node for node in KEY_NODES if node in names] or names[:3]


class Node(Record):
    """A place on the grid. A `junction` only joins lines, and has no published price."""

    name: Name
    junction: bool = False
    load_share: Annotated[float, Field(ge=0, le=1e15)] = 0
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
    A line of 0 MW both ways is open, as if it were not there.
    A DC link may have several equal `poles`, which break down one at a time.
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
    poles: Annotated[int, Field(ge=1, le=10)] = 1

    @model_validator(mode="after")
    def _physical(self) -> Self:
        reach = max(self.capacity_mw, self.backward_mw)
        if self.from_node.casefold() == self.to_node.casefold():
            raise ValueError("to_node: a line must join two different nodes")
        if self.kind == "AC" and self.reactance == 0:
            raise ValueError("reactance: an AC line's reactance cannot be zero")
        if self.kind == "AC" and self.poles > 1:
            raise ValueError("poles: only a DC link has poles, so give each AC circuit a row")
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

    @cached_property
    def pieces(self) -> list[tuple[float, float, float]]:
        """(from MW, to MW, MW lost per MW) for each straight piece of the loss curve."""
        return [(a, b, self.loss_coefficient * (a + b)) for a, b in pairwise(self.breakpoints())]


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
        return np.asarray(np.clip(0.0, self.low, self.high))

    def fill(self, flow: Floats) -> Floats:
        """Each segment's signed part of the lines' flows, when they fill in physical order."""
        return np.asarray(np.clip(flow[..., self.line], self.low, self.high) - self.anchor)


@dataclass(frozen=True)
class Network:
    nodes: tuple[Node, ...]
    lines: tuple[Line, ...] = ()
    receiving_share: float = 0.5  # of each line's loss; the rest falls at the sending end
    grounded: tuple[int, ...] = ()  # nodes whose voltage angles are all zero

    @cached_property
    def index(self) -> dict[str, int]:
        return {node.name: n for n, node in enumerate(self.nodes)}

    @cached_property
    def priced(self) -> Ints:
        return np.flatnonzero([not node.junction for node in self.nodes])

    @property
    def priced_names(self) -> list[str]:
        return [self.nodes[n].name for n in self.priced]

    @property
    def shares_load(self) -> bool:
        """Whether a national load can be shared among the nodes."""
        return any(node.load_share for node in self.nodes)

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

    @cached_property
    def size_mw(self) -> Floats:
        """What a line's outages are a share of: its capacity, or if that is 0 its reverse one."""
        return np.where(self.forward_mw > 0, self.forward_mw, self.backward_mw)

    @cached_property
    def intact(self) -> Floats:
        """Each line's rating when nothing is out: 1, or 0 for a line that can carry nothing."""
        return (self.size_mw > 0).astype(float)

    @cached_property
    def is_dc(self) -> Bools:
        return np.array([line.kind == "DC" for line in self.lines], dtype=bool)

    @cached_property
    def poles(self) -> Ints:
        return np.array([line.poles for line in self.lines], dtype=np.intp)

    def pieces(self) -> Ints:
        """A number for each node, shared by those that AC lines join."""
        return self.joined_by((self.intact > 0) & ~self.is_dc)

    def joined_by(self, lines: Bools) -> Ints:
        """A number for each node, shared by those that these lines join."""
        links = (np.ones(lines.sum()), (self.source[lines], self.target[lines]))
        graph = sparse.csr_array(links, shape=(len(self.nodes),) * 2)
        return np.asarray(connected_components(graph, directed=False)[1], dtype=np.intp)

    def at_limit(self, flow_mw: Floats, rating: Floats) -> Bools:
        """Which lines are in service and full, given the share of each in service."""
        forward, backward = self.forward_mw * rating - flow_mw, self.backward_mw * rating + flow_mw
        return (np.minimum(forward, backward) < 1e-5) & (rating > 0)

    @cached_property
    def segments(self) -> Segments:
        pieces = [line.pieces for line in self.lines]
        flat = np.fromiter(chain.from_iterable(chain.from_iterable(pieces)), float)
        low, high, slope = flat.reshape(-1, 3).T.copy()
        line = np.repeat(np.arange(len(pieces)), np.array([len(p) for p in pieces], dtype=np.intp))
        return Segments(line, low, high, slope)

    @cached_property
    def _loops(self) -> tuple[sparse.csr_array, list[int]]:
        reactance = (line.reactance if line.kind == "AC" else math.inf for line in self.lines)
        edges = zip(self.source.tolist(), self.target.tolist(), reactance, strict=True)
        return _find_loops(len(self.nodes), tuple(edges), self.grounded)

    @property
    def loop_laws(self) -> sparse.csr_array:
        """(loop, line): weights with which the flows around each independent loop add to zero."""
        return self._loops[0]

    @property
    def chords(self) -> list[int]:
        """The line that closes each loop."""
        return self._loops[1]


@lru_cache(maxsize=16)
def _find_loops(
    nodes: int, edges: tuple[tuple[int, int, float], ...], grounded: tuple[int, ...]
) -> tuple[sparse.csr_array, list[int]]:
    """Loops that close a spanning tree of least reactance, which keeps their laws well scaled."""
    touching: list[list[tuple[float, int, int, int]]] = [[] for _ in range(nodes)]
    for k, (a, b, reactance) in enumerate(edges):
        if math.isfinite(reactance):
            touching[a].append((abs(reactance), k, a, b))
            touching[b].append((abs(reactance), k, b, a))
    path: dict[int, dict[int, int]] = {}  # the lines from a node's root down to it, with directions
    entries, chords, used = [], list[int](), set()
    for roots in (grounded, *zip(range(nodes), strict=True)):
        queue = sorted(edge for root in roots if root not in path for edge in touching[root])
        path |= {root: {} for root in roots if root not in path}
        while queue:
            _, k, near, far = heapq.heappop(queue)
            if k in used:
                continue
            used.add(k)
            walk = path[near] | {k: 1 if edges[k][0] == near else -1}
            if far not in path:
                path[far] = walk
                for edge in touching[far]:
                    heapq.heappush(queue, edge)
                continue
            loop = {j: sign for j, sign in walk.items() if j not in path[far]}
            loop |= {j: -sign for j, sign in path[far].items() if j not in walk}
            scale = max(abs(edges[j][2]) for j in loop)
            entries += [(len(chords), j, sign * edges[j][2] / scale) for j, sign in loop.items()]
            chords.append(k)
    row, line, weight = np.array(entries, dtype=float).reshape(-1, 3).T
    at = (row.astype(np.intp), line.astype(np.intp))
    return sparse.csr_array((weight, at), shape=(len(chords), len(edges))), chords
