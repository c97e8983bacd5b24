"""Philpott's two generators: one forecast that overshoots leaves the price too high for good.

The competitive price is $80. Generator 2 offers at the last predispatch price, so when a forecast
falls back, the price cannot follow it down.
"""

import marketsim

for strategy in ("marginal-cost", "price-chasing"):
    results = marketsim.run("two-generator", agents={"Chaser": strategy})
    price, cost = results.prices.price.mean(), results.summary["production_cost"]
    print(f"{strategy:14} mean price ${price:.2f}/MWh, production cost ${cost:,.0f}")
