"""Undoes a site's metered cut, so that a run can decide that cut for itself."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from marketsim.formats.history.frame import Frame
from marketsim.system.calendar import PERIOD_HOURS
from marketsim.system.errors import InputError, unknown
from marketsim.system.values import Bools

KEY = "history.usual_load_mw"


def restored_mw(frame: Frame, by_site: pd.DataFrame, usual_mw: Mapping[str, float]) -> pd.DataFrame:
    """By period and site of `usual_mw`: its usual load less its metered load, or NaN if unread."""
    for site in usual_mw:
        if site not in by_site:
            raise InputError(f"{KEY}: {unknown('site in Grid_export', site, by_site.columns)}")
        if frame.node_of(site) is None:
            raise InputError(f"{KEY}.{site}: sites.csv has no node for it")
    return pd.Series(usual_mw, dtype=float) - by_site[list(usual_mw)]


def at_nodes(frame: Frame, restored: pd.DataFrame, used: Bools, notes: list[str]) -> pd.DataFrame:
    """The same by node, in the periods in which Grid_export is `used`, with a note of each site."""
    by_node = pd.DataFrame(np.nan, restored.index, list(frame.system.network.index))
    for site in restored.columns:
        mw = restored[site].where(used)
        node = frame.node_of(site)
        by_node[node] = by_node[node].add(mw, fill_value=0)
        if when := frame.when(mw.notna().to_numpy()):
            gwh = mw[frame.in_run].sum() * PERIOD_HOURS / 1000
            notes.append(
                f"{site} has its usual load in place of its metered load {when}, which adds "
                f"{gwh:z,.1f} GWh. Any dry-year load at {node} is then free to step back."
            )
    return by_node
