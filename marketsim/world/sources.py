"""Says how much of each of a run's inputs was recorded, and how much was drawn or assumed."""

from collections.abc import Iterator, Mapping
from typing import TypedDict

import numpy as np

from marketsim.system.calendar import PERIOD_MINUTES, minute_of
from marketsim.world.inputs import Inputs
from marketsim.world.series import CARBON, Constant, Layered, Quantity, Recorded

MOST_SAMPLES = 20_000  # a year's periods, and a little more
Sizes = Mapping[str, float]  # by column: how much it counts for


class Source(TypedDict):
    input: str
    recorded: float  # the share of the run, by time and size
    source: str
    otherwise: str


def sources(inputs: Inputs, start: int, end: int) -> list[Source]:
    """For a run from one minute to another. An input that the system has no use for is left out."""
    stride = -(-(end - start) // (PERIOD_MINUTES * MOST_SAMPLES))
    minutes = np.arange(start, end, PERIOD_MINUTES * stride)
    found = []
    for name, quantities, sizes, otherwise in _inputs(inputs, start, end):
        if not sizes:
            continue
        records = [
            _by_place(inputs, each) for each in inputs.records if each.quantity in quantities
        ]
        weights = np.array(list(sizes.values())) + 1e-9
        given = Layered(Constant(weights), list(sizes), records)
        used = [record.source for record in given.records if record.covered(start, end).any()]
        if not (used or otherwise):
            continue
        share = (~np.isnan(given.recorded(minutes))).mean(axis=0) @ weights / weights.sum()
        source = ", ".join(dict.fromkeys(used))
        otherwise = otherwise or "as in the scenario"
        found.append(
            Source(input=name, recorded=round(float(share), 4), source=source, otherwise=otherwise)
        )
    if inputs.system.lakes:
        found.append(_opening(inputs))
    return found


def _inputs(
    inputs: Inputs, start: int, end: int
) -> Iterator[tuple[str, tuple[Quantity, ...], Sizes, str]]:
    """Each with what stands in for a record. If that is blank, it is listed only when recorded."""
    system, network = inputs.system, inputs.system.network
    size = {plant.name: plant.capacity_mw for plant in system.plants if plant.capacity_mw}
    plants = [plant for plant in system.plants if plant.name in size]
    given = {name for record in inputs.of("demand") for name in record.names}
    loads = {
        n.name: n.load_share for n in network.nodes if n.load_share or n.flat_mw or n.name in given
    }
    yield "Demand", ("demand",), loads, "drawn"
    for fuel in ("wind", "solar"):
        farms = {plant.name: size[plant.name] for plant in plants if plant.fuel == fuel}
        yield fuel.capitalize(), ("potential",), farms, "drawn"
    others = [plant for plant in plants if not plant.intermittent]
    fixed = {p.name: size[p.name] for p in others if p.must_run_mw == p.capacity_mw}
    steered = {p.name: size[p.name] for p in others if p.name not in fixed}
    yield "Geothermal, cogeneration and other must-run plant", ("potential",), fixed, "typical"
    yield "Other plant's potential", ("potential",), steered, ""
    yield "Inflows", ("inflow", "inflow_cumecs"), _mean_inflow_mw(inputs), "drawn"
    fuels: dict[str, float] = {}
    for use in system.fuel_uses:
        fuels[use.fuel] = fuels.get(use.fuel, 0) + size.get(use.plant, 0)
    yield "Fuel prices", ("fuel_price",), fuels, "assumed"
    yield "Carbon price", ("carbon_price",), {CARBON: 1} if fuels else {}, "assumed"
    yield "Running costs", ("cost",), steered, ""
    yield "Must-run output", ("must_run",), steered, ""
    random = "random breakdowns only" if inputs.forced_outages else "none"
    if any(minute_of(each.start) < end and minute_of(each.end) > start for each in inputs.outages):
        random = "as in the scenario"
    planned = "drawn" if inputs.maintenance else random
    yield "Planned outages of plant", ("outage",), steered, planned
    links = {line.name: line.capacity_mw for line in network.lines if line.kind == "DC"}
    yield "Planned outages of the link", ("line_outage",), links, random


def _mean_inflow_mw(inputs: Inputs) -> Sizes:
    """By place."""
    if not (inputs.chains and inputs.system.lakes):
        return {}
    rivers = inputs.chains.rivers
    by_lake = inputs.seasons.inflow_mw.mean(axis=0) + 1e-6
    mw = inputs.chains.inflow_cumecs(by_lake) * rivers.mw_per_cumec
    return {place: each for place, each in zip(rivers.places, mw.tolist(), strict=True) if each}


def _by_place(inputs: Inputs, record: Recorded) -> Recorded:
    """A lake's inflow covers all of its places."""
    if record.quantity != "inflow" or not inputs.chains:
        return record
    lakes = [inputs.system.lakes[k].name for k in inputs.chains.lake]
    places = dict(zip(inputs.chains.rivers.places, lakes, strict=True))
    places = {place: lake for place, lake in places.items() if lake in record.names}
    values = record.values[:, [record.names.index(lake) for lake in places.values()]]
    return Recorded("inflow", tuple(places), record.edges, values, record.source)


def _opening(inputs: Inputs) -> Source:
    chains, opening = inputs.chains, inputs.opening
    assert chains
    count = chains.rivers.reservoirs
    full_mwh = (chains.capacity_mm3 * chains.rivers.mwh_per_mm3)[:count]
    named = np.isin(chains.reservoirs, [*opening.reservoir_mm3, *opening.lake_mwh])
    share = float(full_mwh @ named / full_mwh.sum())
    return Source(
        input="Opening storage",
        recorded=1.0 if opening.source and not named.any() else round(share, 4),
        source=opening.source,
        otherwise="usual for the season" if opening.national_gwh is None else "as set",
    )
