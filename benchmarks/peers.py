"""The same 19-node auction in PyPSA, if that is installed."""

import logging
import time
import warnings
from collections.abc import Callable

import numpy as np

from marketsim.clearing.auction import Auctions, Start
from marketsim.clearing.model import Model


def pypsa_seconds(model: Model, auction: Auctions) -> Callable[[], float] | None:
    """Times `optimize` on a network that is already built.

    PyPSA's own three tangents stand in for the AC losses and the HVDC link is lossless, so its cost
    is only near ours.
    """
    try:
        import pypsa
    except ImportError:
        print("  PyPSA is not installed")
        return None
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    system, network = model.system, pypsa.Network()
    nodes = list(system.network.index)
    network.add("Bus", nodes)
    network.add("Load", nodes, bus=nodes, p_set=auction.demand_mw[0])
    network.add("Generator", nodes, bus=nodes, p_nom=auction.demand_mw[0], marginal_cost=10_000)
    network.add(
        "Generator",
        system.fleet.names,
        bus=[plant.node for plant in system.plants],
        p_nom=auction.offers.mw[0, :, 0],
        marginal_cost=auction.offers.price[0, :, 0],
    )
    for line in system.network.lines:
        ends = {"bus0": line.from_node, "bus1": line.to_node}
        if line.kind == "DC":
            network.add("Link", line.name, p_nom=line.capacity_mw, p_min_pu=-1, **ends)
        else:
            physics = {"x": line.reactance, "r": line.loss_coefficient, "s_nom": line.capacity_mw}
            network.add("Line", line.name, **physics, **ends)
    ours = model.clear(auction, Start()).objective[0]

    def seconds() -> float:
        began = time.perf_counter()
        network.optimize(transmission_losses=3, io_api="direct", output_flag=False)
        elapsed = time.perf_counter() - began
        assert np.isclose(network.objective, ours, rtol=0.15), (network.objective, ours)
        return elapsed

    return seconds
