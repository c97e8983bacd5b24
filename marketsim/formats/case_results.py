"""The results of clearing a case file, as tables."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from marketsim.clearing.auction import Outcome
from marketsim.clearing.setters import find_setters
from marketsim.formats import columns
from marketsim.formats.matpower import PENALTIES, Case
from marketsim.formats.output import write_tables

NO_TIME = "1970-01-01T00:00:00+00:00"  # a MATPOWER case has no time of its own
KEY_NODES = ("OTA2201", "HAY2201", "BEN2201")


def key_nodes(nodes: Iterable[str]) -> list[str]:
    """The market's reference nodes, or failing those the first few."""
    names = list(dict.fromkeys(nodes))
    return [node for node in KEY_NODES if node in names] or names[:3]


@dataclass(frozen=True)
class CaseResults:
    summary: dict[str, Any]
    prices: pd.DataFrame
    dispatch: pd.DataFrame
    flows: pd.DataFrame
    setters: pd.DataFrame
    reserves: pd.DataFrame | None = None
    published: pd.DataFrame | None = None
    differences: pd.DataFrame | None = None

    def write(self, folder: Path) -> None:
        write_tables(folder, self)


def matpower_results(path: Path, case: Case, outcome: Outcome) -> CaseResults:
    system, network, notes = case.system, case.system.network, list(case.notes)
    nodes, flow = list(network.index), outcome.flow_mw[0]
    short, surplus = (round(float(a.sum()), 6) + 0.0 for a in (outcome.shed_mw, outcome.surplus_mw))
    if short or surplus:
        notes.append(
            f"The case is infeasible as given: {short:,.3f} MW of load was shed and "
            f"{surplus:,.3f} MW of minimum output backed off. The objective leaves out their "
            "penalties; the prices do not."
        )

    def table(**content: Any) -> pd.DataFrame:
        frame = pd.DataFrame(content).round(6)
        frame.insert(0, "time", NO_TIME)
        return frame

    _, setters = columns.setters(nodes, find_setters(system, PENALTIES, case.auctions, outcome))
    interval = {"time": NO_TIME, "objective": case.cost(outcome)}
    return CaseResults(
        summary={
            "command": "clear",
            "file": path.name,
            "intervals": [interval | {"unserved_mw": short, "surplus_mw": surplus}],
            "notes": notes,
        },
        prices=table(node=nodes, price=outcome.price[0]),
        dispatch=table(
            plant=system.fleet.names,
            node=[plant.node for plant in system.plants],
            mw=case.net_output_mw(outcome),
        ),
        flows=table(
            line=[line.name for line in network.lines],
            from_node=[line.from_node for line in network.lines],
            to_node=[line.to_node for line in network.lines],
            flow_mw=flow,
            limit_mw=np.where(flow >= 0, network.forward_mw, network.backward_mw),
            at_limit=network.at_limit(flow, case.auctions.rating[0]),
        ),
        setters=table(**{name: column.tolist() for name, column in setters.items()}),
    )
