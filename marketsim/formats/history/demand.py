"""Real demand by node: what all of the scenario's plant must supply, less its lines' losses.

It comes from Grid_export, and else from Generation_MD. Both are first made into generation:

    generation = export + the real grid's losses + embedded output, by node
    generation = national total + typical output of the stations that the file lacks

Demand is that times `demand.generation_scale`, which takes off the scenario's own losses.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field

from marketsim.formats.emi.metering import KWH_A_MW
from marketsim.formats.history.day_rows import by_period
from marketsim.formats.history.frame import Frame
from marketsim.formats.history.meters import Meters
from marketsim.formats.history.usual_load import at_nodes, restored_mw
from marketsim.formats.text.tables import read_table
from marketsim.system.calendar import PERIOD_MINUTES
from marketsim.system.values import LARGEST_MW, Bools, Floats, Name, Record
from marketsim.system.wording import listed
from marketsim.world.demand import share_out
from marketsim.world.inputs import DemandSettings
from marketsim.world.series import Seasonal

LOAD_SEASONS = "load_seasons.csv"
# Losses go with the square of the load. In 2024, 39,246 GWh went into the grid and 37,853 came
# out, at a mean load, weighted by energy, of 4,430 MW.
GRID_LOSSES_PER_MW = 0.0368 / 4430  # the share that is lost, for each MW of national export
MOST_LACKING_MW = 150  # of typical output; a file that lacks more cannot give demand
LEAST_SHARE = 0.01  # a file with no rows for a node that has this much of the load is incomplete
# Totals are rounded at a value that no sum of meter readings lands on.
ROUNDING_MW = 0.5 + 1 / np.pi / KWH_A_MW
LARGEST_GAP = 0.05  # between the two sources' demand in a day


class SeasonRow(Record):
    """What a node takes in a month beyond its share of the nation's load, as for irrigation."""

    node: Name
    month: Annotated[int, Field(ge=1, le=12)]
    mw: Annotated[float, Field(ge=-LARGEST_MW, le=LARGEST_MW)]


@dataclass(frozen=True)
class Demand:
    mw: Floats  # (period, node), NaN where neither source serves
    from_export: Bools
    from_generation: Bools
    restored_mw: Floats | None = None  # (period, node): what is added where a site has usual load


def real_demand(
    frame: Frame,
    meters: Meters,
    settings: DemandSettings,
    usual_mw: Mapping[str, float],
    notes: list[str],
) -> Demand:
    """The sites of `usual_mw` take that load, whatever Grid_export says they took."""
    exported, restored = _from_export(frame, meters, settings, usual_mw, notes)
    has_export = ~np.isnan(exported[:, 0])
    generated = _from_generation(frame, meters, settings, ~has_export, notes)
    has_generation = ~np.isnan(generated[:, 0])
    gap = pd.Series(exported.sum(axis=1) / generated.sum(axis=1) - 1).groupby(frame.day_of)
    if when := frame.when(gap.transform("mean").abs().to_numpy() > LARGEST_GAP):
        notes.append(
            f"Grid_export and Generation_MD are over {LARGEST_GAP:.0%} apart {when}, so one may "
            "be incomplete. Demand follows Grid_export."
        )
    mw = np.where(has_export[:, None], exported, generated)
    return Demand(mw, has_export, has_generation & ~has_export, restored)


def lacking_mw(frame: Frame, meters: Meters) -> pd.DataFrame:
    """By period and station: its typical output, if it has been built and has no reading."""
    typical = [station.row.typical_mw for station in meters.stations]
    plants = [station.row.plant for station in meters.stations]
    built = frame.capacity_mw.reindex(columns=plants, fill_value=0).to_numpy() > 0
    return (meters.mw.isna() & built) * np.array(typical)


def _from_export(
    frame: Frame,
    meters: Meters,
    settings: DemandSettings,
    usual_mw: Mapping[str, float],
    notes: list[str],
) -> tuple[Floats, Floats | None]:
    """By period and node: demand, and the load that `usual_mw` restores to it."""
    network = frame.system.network
    mw = np.zeros((len(frame.periods), len(network.nodes)))
    if "export" not in frame.archive.tables:
        return mw + np.nan, None
    by_site = by_period(frame.archive.tables["export"], "site", frame.periods) / KWH_A_MW
    restored = restored_mw(frame, by_site, usual_mw)
    by_site[restored.columns] += restored
    shares = np.array([node.load_share for node in network.nodes])
    if not shares.any():
        shares[network.index[frame.fallback_node]] = 1
    shares /= shares.sum()
    read = np.zeros(mw.shape, dtype=bool)
    unknown = []
    for site, values in by_site.items():
        node = frame.node_of(str(site))
        weights = shares if node is None else np.eye(len(shares))[network.index[node]]
        mw += np.outer(values.fillna(0), weights)
        read |= np.outer(values.notna(), weights > 0)
        if node is None and values.any():
            unknown.append(str(site))
    if unknown:
        notes.append(
            f"sites.csv has no node for {listed(unknown)} in Grid_export, so their load is shared "
            "among the nodes by load_share."
        )
    covered = np.asarray(read.any(axis=1))
    complete = np.asarray(read[:, shares >= LEAST_SHARE].all(axis=1)) & covered
    if when := frame.when(covered & ~complete):
        notes.append(f"Grid_export has nothing for whole nodes {when}, so it is not used then.")
    notes += _gaps(frame, by_site, complete)
    if meters.listed:
        mw *= 1 + GRID_LOSSES_PER_MW * mw.sum(axis=1, keepdims=True)
        mw += _embedded_mw(frame, meters)
        mw *= settings.generation_scale
    else:
        mw *= settings.grid_export_scale
    mw[~complete] = np.nan
    return mw, at_nodes(frame, restored, complete, notes).to_numpy()


def _seasonal_mw(frame: Frame) -> Floats:
    """By period and node."""
    network = frame.system.network
    table = read_table(frame.folder / LOAD_SEASONS, SeasonRow, optional=True)
    table.refer("node", network.priced_names)
    table.unique("node", "month")
    by_month = np.zeros((12, len(network.nodes)))
    for row in table.records:
        by_month[row.month - 1, network.index[row.node]] = row.mw
    by_day = Seasonal(by_month).at(PERIOD_MINUTES * frame.day_starts[:-1])
    return by_day.repeat(np.diff(frame.day_starts), axis=0)


def _gaps(frame: Frame, by_site: pd.DataFrame, used: Bools) -> list[str]:
    """A note of the sites that have load in part of a month, and no readings in another."""
    has_load = (by_site > 0).groupby(frame.day_of.to_period("M")).transform("any")
    gaps = (by_site.isna() & has_load)[used & frame.in_run]
    if not gaps.any(axis=None):
        return []
    return [
        f"Grid_export lacks some readings for {listed(gaps.columns[gaps.any()])}: they count as 0."
    ]


def _embedded_mw(frame: Frame, meters: Meters) -> Floats:
    """By period and node: the load that Grid_export misses, as modelled plant serves it nearby."""
    index = frame.system.network.index
    mw = np.zeros((len(frame.periods), len(index)))
    lacking = lacking_mw(frame, meters)
    for k, station in enumerate(meters.stations):
        if station.metered:
            output = meters.mw[k].fillna(lacking[k]).to_numpy()
        else:  # the real output of plant that the market dispatches is never read
            output = np.full(len(mw), station.row.typical_mw)
        mw[:, index[station.node]] += output.clip(0, station.row.embedded_mw)
    return mw


def _from_generation(
    frame: Frame, meters: Meters, settings: DemandSettings, needed: Bools, notes: list[str]
) -> Floats:
    mw = np.full((len(frame.periods), len(frame.system.network.nodes)), np.nan)
    covered = meters.mw.notna().any(axis=1).to_numpy()
    if not frame.system.network.shares_load:
        if (covered & needed).any():
            notes.append("Generation_MD gives no demand, as nodes.csv has no load_share.")
        return mw
    # A lacking wind farm is lacking from supply too. The market still dispatches lacking hydro.
    lacking = lacking_mw(frame, meters)[[k for k, s in enumerate(meters.stations) if not s.metered]]
    complete = covered & (lacking.sum(axis=1).to_numpy() <= MOST_LACKING_MW)
    for chosen, outcome in (
        (complete, "Demand is its total, and their typical output."),
        (covered & ~complete, "Its total is too low to be used as demand then."),
    ):
        gaps = lacking[chosen & needed & frame.in_run].any()
        if gaps.any():
            names = ", ".join(meters.stations[k].row.station for k in gaps.index[gaps])
            when = frame.when(chosen & needed & lacking.any(axis=1).to_numpy())
            notes.append(f"Generation_MD lacks {names} {when}. {outcome}")
    # Rounded, so that moving output between stations cannot change the last digits.
    total_mw = np.floor(meters.mw.sum(axis=1) + ROUNDING_MW) + lacking.sum(axis=1)
    national_mw = total_mw.to_numpy() * settings.generation_scale
    seasonal_mw = _seasonal_mw(frame)
    shared_mw = national_mw - seasonal_mw.sum(axis=1)
    for stretch, system in frame.eras:
        flat_mw = sum(node.flat_mw for node in system.network.nodes)
        # With no mean to go by, all that is not flat follows the shares.
        mean_mw = settings.mean_mw or 1e6 * (flat_mw + 1)
        mw[stretch] = share_out(system.network, shared_mw[stretch], mean_mw) + seasonal_mw[stretch]
    mw[~complete] = np.nan
    return mw
