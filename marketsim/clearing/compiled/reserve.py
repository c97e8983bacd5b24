"""What `SimpleReserve` fills in from an auction's offers and load, and reads back, as loops."""

from typing import NamedTuple

from marketsim.clearing.compiled.algebra import clear, rounded_price, total
from marketsim.clearing.compiled.jit import inlined
from marketsim.system.values import Floats, Ints


class ReserveLayout(NamedTuple):
    """Where reserve's rows and columns are. Without a reserve market, all are empty."""

    spare_rows: Ints  # a row and its plant, for each limit on energy and reserve together
    load_rows: Ints  # a row and its node, for each limit on interruptible load
    held_columns: Ints  # a column and its flat (plant, product), for each of the plants' bands
    price_rows: Ints  # by flat (island, product)


@inlined
def fill_reserve(layout: ReserveLayout, offer_mw: Floats, demand_mw: Floats, rhs: Floats) -> None:
    for k in range(len(layout.spare_rows)):
        band_mw = offer_mw[layout.spare_rows[k, 1]]
        rhs[layout.spare_rows[k, 0]] = total(band_mw, 0, len(band_mw))
    for k in range(len(layout.load_rows)):
        rhs[layout.load_rows[k, 0]] = max(demand_mw[layout.load_rows[k, 1]], 0.0)


@inlined
def read_reserve(
    layout: ReserveLayout, x: Floats, dual: Floats, price: Floats, held_mw: Floats
) -> None:
    for k, row in enumerate(layout.price_rows):
        price[k] = rounded_price(-dual[row])
    clear(held_mw)
    for k in range(len(layout.held_columns)):
        held_mw[layout.held_columns[k, 1]] += x[layout.held_columns[k, 0]]
