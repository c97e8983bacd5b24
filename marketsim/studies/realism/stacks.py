"""How steep the nation's stack of offers is around the going price."""

import numpy as np

from marketsim.system.values import Floats

STEPS_MW = (-200, 200, 500)
MEASURES = [
    "mw_at_1_or_less",
    "mw_within_20_percent",
    "multiple_200_mw_down",
    "multiple_200_mw_up",
    "multiple_500_mw_up",
    "mw_at_1000_or_more",
]
FLOOR = 1.0  # $/MWh: a lower going price counts as this in a multiple
NEAR = 0.2
DEAR = 1000.0
HAIR = 1e-6  # of a dollar or a MW, so that rounding moves no band across a threshold
SLICES = 10  # a sloped band is taken as this many steps


def steepness(mw: Floats, price: Floats, slope: Floats, going: Floats) -> Floats:
    """The `MEASURES` of each period, from its (period, band) offers and its going price.

    Steps along the stack are counted from the total that is offered at or below the going price.
    A step beyond either end of the stack has the price of that end.
    """
    if slope.any():
        along_mw = mw[..., None] * (np.arange(SLICES) + 0.5) / SLICES
        price = (price[..., None] + slope[..., None] * along_mw).reshape(len(mw), -1)
        mw = np.repeat(mw / SLICES, SLICES, axis=1)
    level = going[:, None]

    def offered(chosen: np.ndarray) -> Floats:
        total: Floats = (mw * chosen).sum(axis=1)
        return total

    order = np.argsort(price, axis=1)
    rising = np.take_along_axis(price, order, axis=1)
    total_mw = np.take_along_axis(mw, order, axis=1).cumsum(axis=1)
    below_mw = offered(price <= level + HAIR)
    multiples = []
    for step_mw in STEPS_MW:
        at_mw = np.minimum(np.maximum(below_mw + step_mw, 2 * HAIR), total_mw[:, -1])
        band = (total_mw < at_mw[:, None] - HAIR).sum(axis=1)
        multiples.append(rising[np.arange(len(mw)), band] / np.maximum(going, FLOOR))
    found = np.column_stack(
        [
            offered(price <= FLOOR + HAIR),
            offered(np.abs(price - level) <= NEAR * np.abs(level) + HAIR),
            *multiples,
            offered(price >= DEAR - HAIR),
        ]
    )
    found[total_mw[:, -1] == 0] = np.nan  # nothing is offered, so there is no stack
    return found
