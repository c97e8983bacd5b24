"""Takes load that stepped back out of supply and out of demand, before anything is settled.

An auction clears such load's offers as it does any plant's. But nothing was generated, or used:

    load served = demand + bids bought - load shed - load forgone

So no charge falls on the load forgone and none is paid for it. Its consumers save its price.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from marketsim.clearing.auction import Outcome
from marketsim.system.assets import System, total_by
from marketsim.system.values import Floats


class Forgone(NamedTuple):
    """In one period, by each plant that is load."""

    mw: Floats
    cost: Floats  # $: what that load was worth to its consumers


def net_of_forgone(system: System, outcome: Outcome) -> Outcome:
    """The outcome as it would be metered."""
    fleet = system.fleet
    forgone_mw = outcome.output_mw * fleet.loads
    if not np.count_nonzero(forgone_mw):
        return outcome
    at_node_mw = total_by(fleet.node, forgone_mw, len(system.network.nodes))
    output_mw = outcome.output_mw - forgone_mw
    return replace(outcome, output_mw=output_mw, load_mw=outcome.load_mw - at_node_mw)
