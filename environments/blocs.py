"""Plant whose strategies offer alike, asked together for every market of a batch."""

from collections import Counter
from collections.abc import Hashable

import numpy as np

from marketsim.environments.seat import Seat
from marketsim.market.agent import Lakes, bare_view
from marketsim.market.hooks import Steady, steady
from marketsim.market.market import Market
from marketsim.market.views import views
from marketsim.system.offers import Stacks
from marketsim.system.values import Floats, Ints


class Bloc:
    def __init__(self, market: Market, plants: Ints, strategy: Steady, on_lakes: bool) -> None:
        self.plants, self._offers = plants, strategy.offers
        self._minutes = strategy.minutes if on_lakes else None
        fleet = market.world.costs.fleet(market.period)
        self._known = {
            "plants": fleet.subset(plants),
            "rules": market.rules,
            "fuel_costs": market.world.costs.by_fuel(market.period),  # constant in a batch
        }

    def due(self, minute: int, last: int) -> bool:
        return self._minutes is not None and minute // self._minutes != last // self._minutes

    def write(self, table: Floats, minute: int, lakes: Lakes) -> None:
        """Into (market; mw, price and slope; plant; band)."""
        arrays = self._offers(bare_view(minute=minute, lakes=lakes, **self._known)).arrays()
        bands = arrays[0].shape[-1]
        offers = np.zeros((len(table), 3, len(self.plants), table.shape[-1]))
        offers[:, 0, :, :bands], offers[:, 1, :, :bands], offers[:, 2, :, :bands] = arrays
        table[:, :, self.plants] = offers


def blocs_of(market: Market) -> list[Bloc] | None:
    """None unless every strategy is steady. The market must hold its opening offers."""
    groups: dict[tuple[Hashable, int, bool], tuple[Steady, list[int]]] = {}
    traders: Counter[str] = Counter()
    for trader in market.traders:
        agent = trader.agent
        if (strategy := steady(agent.base if isinstance(agent, Seat) else agent)) is None:
            return None
        traders[trader.firm] += 1  # two traders of one firm do not offer as one
        for p in trader.plants.tolist():
            key = strategy.key, traders[trader.firm], bool(market.system.fleet.lake[p] >= 0)
            groups.setdefault(key, (strategy, []))[1].append(p)
    blocs = [Bloc(market, np.array(plants), each, key[2]) for key, (each, plants) in groups.items()]
    # Rounding to the ticks can set a strategy a little apart from the one that it stands for.
    table = np.zeros((1, 3, *market.book.table.shape[2:]))
    for bloc in blocs:
        bloc.write(table, market.minute, next(views(market, market.traders)).lakes)
    ours, theirs = Stacks.of(table[0]).packed(), market.book.submitted[-1].packed()
    same = (ours.price == theirs.price) & (ours.slope == theirs.slope) | (ours.mw == 0)
    return blocs if same.all() and np.allclose(ours.mw, theirs.mw, rtol=0, atol=1e-9) else None
