"""Clears a whole run of auctions in one call: ramps and water, the parts' numbers, and results.

The matrix, and every number that is not an offer, bid or load, come from the parts themselves.
"""

from typing import NamedTuple

import numpy as np

from marketsim.clearing.batteries import (
    HELPERS,
    Bands,
    BatteryArrays,
    carry_charge,
    cut_to,
    limit_batteries,
    net_charging,
)
from marketsim.clearing.compiled.algebra import (
    Matrix,
    Programme,
    clip,
    copy,
    dot,
    objective,
    rounded_price,
    total,
)
from marketsim.clearing.compiled.checked import OPTIMUM, UNKNOWN, solve_checked
from marketsim.clearing.compiled.choice import Ties
from marketsim.clearing.compiled.jit import borrow, entry, inlined, kernel, pasted
from marketsim.clearing.compiled.physical import CLEARED, RELAXED, SEARCH, Search, advance
from marketsim.clearing.compiled.ranges import restore
from marketsim.clearing.compiled.reserve import ReserveLayout, fill_reserve, read_reserve
from marketsim.clearing.compiled.simplex import State
from marketsim.system.values import Floats, Ints

CHEAP = 1e-3  # $/MWh: no power is burnt unless some price is lower

borrow(limit_batteries, net_charging, carry_charge, *HELPERS)


class Layout(NamedTuple):
    """Where the parts' columns start, and the system's constants. Offers are the first columns."""

    shed: int
    bids: int
    surplus: int
    block_share: Floats
    line_start: Ints  # each line's first column, and the end of the last line's
    plant_node: Ints
    bid_node: Ints
    ramp_up_mw_per_hour: Floats
    ramp_down_mw_per_hour: Floats
    plant_lake: Ints
    lake_share: Floats
    lake_capacity_mwh: Floats


class Solver(NamedTuple):
    matrix: Matrix
    programme: Programme
    state: State
    ties: Ties
    layout: Layout
    search: Search
    reserve: ReserveLayout


class AuctionArrays(NamedTuple):
    """`Auctions`, as plain arrays. An array with no rows is not used."""

    demand_mw: Floats
    offer_mw: Floats
    offer_price: Floats
    offer_slope: Floats
    bid_mw: Floats
    bid_price: Floats
    bid_slope: Floats
    minimum_mw: Floats
    numbers: Floats  # (set of line ratings; field of `Programme` but the last; column)
    rhs: Floats
    rated: Ints  # each auction's set of line ratings, if there are several


class StartArrays(NamedTuple):
    """`Start`, with one row for all auctions or a row for each. NaN output means no ramp limit.

    If they are `linked`, it is brought up to date after each.
    """

    hours: float
    linked: bool
    cut_to_water: bool  # whether offers are cut, in place, to what the lakes can supply
    output_mw: Floats
    stored_mwh: Floats
    inflow_mw: Floats


class OutcomeArrays(NamedTuple):
    """The arrays of `Outcome`, and then of its reserve, with products along each row."""

    price: Floats
    output_mw: Floats
    bought_mw: Floats
    shed_mw: Floats
    load_mw: Floats
    flow_mw: Floats
    loss_mw: Floats
    floor_mw: Floats
    ceiling_mw: Floats
    surplus_mw: Floats
    objective: Floats
    reserve_price: Floats
    reserve_mw: Floats


@entry
def clearing_engine(
    solver: Solver,
    auctions: AuctionArrays,
    start: StartArrays,
    batteries: BatteryArrays,
    outcome: OutcomeArrays,
    first: int,
) -> int:
    """Clear from auction `first` until one cannot be. Returns its index.

    The auction before `first` has been cleared elsewhere, and the start has yet to run on from it.
    """
    p = solver.programme
    layout = solver.layout
    count = len(auctions.demand_mw)
    held = -1  # the set of line ratings whose numbers the programme holds
    for t in range(first, count + 1):
        if t and start.linked:
            _run_on(layout, auctions, start, batteries, outcome, t - 1)
        if t == count:
            break
        rated = auctions.rated[t] if len(auctions.rated) else 0
        if rated != held:
            held = rated
            for field, array in enumerate((p.cost, p.slope, p.lower, p.upper, p.size)):
                copy(auctions.numbers[rated, field], array)
            copy(auctions.rhs[rated], p.rhs)
        if len(batteries.plant):
            offers = Bands(auctions.offer_mw[t], auctions.offer_price[t], auctions.offer_slope[t])
            bids = Bands(auctions.bid_mw[t], auctions.bid_price[t], auctions.bid_slope[t])
            limit_batteries(batteries, t, start.hours, start.output_mw[0], offers, bids)
        _fill_demand(layout, auctions, t, p)
        _fill_supply(layout, auctions, start, t, p, outcome)
        fill_reserve(solver.reserve, auctions.offer_mw[t], auctions.demand_mw[t], p.rhs)
        if not clear_one(solver):
            return t
        _read(solver, auctions, t, outcome)
    return count


@pasted
def clear_one(solver: Solver) -> bool:
    """Clear the programme as it stands, with physical losses. False if that fails."""
    p = solver.programme
    s = solver.state
    search = solver.search
    stage = int(np.intp(RELAXED))  # a plain constant would be compiled for twice
    while stage < CLEARED:
        searching = stage == SEARCH
        s.ceiling[0] = search.status[0].cost if searching else np.inf
        result = solve_checked(solver.matrix, p, s, solver.ties, searching)
        if result == UNKNOWN:
            if stage != RELAXED:
                restore(search.segments, p)
            return False
        if stage == RELAXED and not _any_cheap(solver.layout, s.dual):
            return True
        stage = advance(search, stage, p, s.x, s.dual, result == OPTIMUM)
    return stage == CLEARED


@inlined
def _any_cheap(layout: Layout, dual: Floats) -> bool:
    cheap = False
    for n in range(layout.line_start[0] - layout.surplus):
        cheap |= dual[n] < CHEAP
    return cheap


@kernel
def _fill_demand(layout: Layout, auctions: AuctionArrays, t: int, p: Programme) -> None:
    blocks = len(layout.block_share)
    for n in range(auctions.demand_mw.shape[1]):
        mw = p.rhs[n] = auctions.demand_mw[t, n]
        for b in range(blocks):
            j = layout.shed + n * blocks + b
            p.upper[j] = p.size[j] = max(mw, 0.0) * layout.block_share[b]
        p.upper[layout.surplus + n] = p.size[layout.surplus + n] = max(-mw, 0.0)
    for b in range(len(layout.bid_node)):
        j = layout.bids + b
        mw = auctions.bid_mw[t, b]
        p.cost[j] = -auctions.bid_price[t, b]
        p.slope[j] = auctions.bid_slope[t, b]
        p.lower[j] = min(mw, 0.0)
        p.upper[j] = p.size[j] = max(mw, 0.0)


@kernel
def _fill_supply(
    layout: Layout,
    auctions: AuctionArrays,
    start: StartArrays,
    t: int,
    p: Programme,
    outcome: OutcomeArrays,
) -> None:
    """As `Chain`, `Supply` and `Surplus` do."""
    bands = auctions.offer_mw.shape[2]
    row = t if len(start.output_mw) > 1 else 0
    for g in range(len(layout.plant_node)):
        floor = 0.0
        ceiling = np.inf
        last = start.output_mw[row, g]
        lake = layout.plant_lake[g]
        if not np.isnan(last):
            floor = max(last - layout.ramp_down_mw_per_hour[g] * start.hours, 0.0)
            ceiling = last + layout.ramp_up_mw_per_hour[g] * start.hours
        if len(auctions.minimum_mw):
            floor = max(floor, auctions.minimum_mw[t, g])
        if lake >= 0 and start.stored_mwh.size:
            supply = start.stored_mwh[row, lake] / start.hours + start.inflow_mw[row, lake]
            ceiling = min(ceiling, supply * layout.lake_share[g])
            if start.cut_to_water:
                cut_to(auctions.offer_mw[t, g], supply * layout.lake_share[g])
        floor = min(floor, ceiling)
        below = 0.0
        for b in range(bands):
            j = g * bands + b
            mw = auctions.offer_mw[t, g, b]
            p.cost[j] = auctions.offer_price[t, g, b]
            p.slope[j] = auctions.offer_slope[t, g, b]
            p.lower[j] = clip(floor - below, 0.0, mw)
            p.upper[j] = clip(ceiling - below, 0.0, mw)
            p.size[j] = mw
            below += mw
        outcome.floor_mw[t, g] = min(floor, below)
        outcome.ceiling_mw[t, g] = ceiling
        j = layout.surplus + layout.plant_node[g]
        p.upper[j] = p.size[j] = p.size[j] + min(floor, below)


@kernel
def _read(solver: Solver, auctions: AuctionArrays, t: int, outcome: OutcomeArrays) -> None:
    p = solver.programme
    x = solver.state.x
    dual = solver.state.dual
    layout = solver.layout
    bands = auctions.offer_mw.shape[2]
    blocks = len(layout.block_share)
    backed_off = solver.state.rate
    for n in range(auctions.demand_mw.shape[1]):
        j = layout.shed + n * blocks
        mw = auctions.demand_mw[t, n]
        outcome.price[t, n] = rounded_price(dual[n])
        outcome.shed_mw[t, n] = total(x, j, j + blocks)
        outcome.surplus_mw[t, n] = x[layout.surplus + n]
        backed_off[n] = x[layout.surplus + n] / max(p.size[layout.surplus + n], 1e-300)
        outcome.load_mw[t, n] = mw - outcome.shed_mw[t, n] + max(-mw, 0.0) * backed_off[n]
    for g, n in enumerate(layout.plant_node):
        mw = total(x, g * bands, (g + 1) * bands)
        outcome.output_mw[t, g] = mw - outcome.floor_mw[t, g] * backed_off[n]
    for b, n in enumerate(layout.bid_node):
        outcome.bought_mw[t, b] = x[layout.bids + b]
        outcome.load_mw[t, n] += x[layout.bids + b]
    for line in range(len(layout.line_start) - 1):
        first = layout.line_start[line]
        end = layout.line_start[line + 1]
        outcome.flow_mw[t, line] = total(x, first, end)
        outcome.loss_mw[t, line] = dot(x[first:end], solver.ties.loss[first:end])
    outcome.objective[t] = objective(p, x)
    read_reserve(solver.reserve, x, dual, outcome.reserve_price[t], outcome.reserve_mw[t])


@kernel
def _run_on(
    layout: Layout,
    auctions: AuctionArrays,
    start: StartArrays,
    batteries: BatteryArrays,
    outcome: OutcomeArrays,
    t: int,
) -> None:
    """Bring the start, and the batteries' charge, to the end of auction `t`."""
    output_mw = outcome.output_mw[t]
    bands = auctions.offer_mw.shape[2]
    net_charging(batteries, bands, output_mw, outcome.bought_mw[t], outcome.load_mw[t])
    carry_charge(batteries, output_mw, start.hours)
    copy(output_mw, start.output_mw[0])
    for g, lake in enumerate(layout.plant_lake):
        if lake >= 0 and start.stored_mwh.size:
            start.stored_mwh[0, lake] -= output_mw[g] * start.hours
    for k in range(start.stored_mwh.size):
        level = start.stored_mwh[0, k] + start.inflow_mw[0, k] * start.hours
        start.stored_mwh[0, k] = clip(level, 0.0, layout.lake_capacity_mwh[k])
