"""A rule and a metric from outside the package.

marketsim compare examples/3_own_rule/experiment.toml --out out/levy
"""

import numpy as np


class WindfallLevy:
    """Takes a `share` of what some fuels earn above a price, and hands it back to consumers."""

    def __init__(self, above=200, share=0.9, fuels=("wind", "solar", "geothermal")):
        self.above, self.share, self.fuels = above, share, fuels

    def validate_system(self, system):
        self.node = system.fleet.node
        self.liable = np.array([plant.fuel in self.fuels for plant in system.plants])

    def payments(self, settlement):
        """What load pays each plant for this half hour, on top of its revenue."""
        excess = np.maximum(settlement.price[self.node] - self.above, 0)
        return -self.share * self.liable * excess * settlement.output_mw / 2


def wind_price(results):
    """What wind farms earn for each MWh."""
    wind = results.plants.query("fuel == 'wind'")
    return wind.revenue.sum() / wind.energy_mwh.sum()
