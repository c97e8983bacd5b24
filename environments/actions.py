"""Turns numbers from -1 to 1 into legal offers."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from marketsim.environments.task import Task, row_of
from marketsim.market.agent import Offers, View, choose, round_down
from marketsim.market.rules import Rules
from marketsim.system.assets import Fleet, System
from marketsim.system.errors import InputError
from marketsim.system.offers import Stacks
from marketsim.system.values import Floats, Ints

CENT = 0.01


class Actions(ABC):
    names: list[str]

    def __init__(self, task: Task, system: System) -> None:
        self.task, self.fleet = task, system.fleet.subset(system.owned_by(task.firm))
        self._rows = [""] if task.rows == 1 else [f"/{row + 1}" for row in range(task.rows)]

    @abstractmethod
    def offers(self, view: View, base: Stacks, action: Floats) -> Offers:
        """`action` has a row for each of the offers' first axis, or one for all."""

    def checked(self, action: Any, *markets: int) -> Floats:
        """Numbers beyond the bounds are taken to be at them, as policies with noise expect."""
        shape = (*markets, len(self.names))
        try:
            array = np.asarray(action, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"action: expected {shape} numbers (found {action!r})") from None
        if array.shape != shape:
            raise InputError(f"action: expected the shape {shape}, not {array.shape}")
        if not np.isfinite(array.sum()):
            raise InputError(f"action: it holds NaN or infinity ({array})")
        return np.asarray(np.minimum(np.maximum(array, -1.0), 1.0))

    def by_period(self, action: Floats, periods: int) -> Floats:
        rows = self.task.rows
        return action[None] if rows == 1 else action.reshape(rows, -1)[row_of(periods, rows)]


class Room(NamedTuple):
    """How a base's offers can move. The limits are by plant, in $/MWh."""

    moves: Floats  # by band: 1, or 0 for must-run output and unused bands
    least: Floats
    most: Floats


def room(base: Stacks, must_run_mw: Floats, rules: Rules) -> Room:
    """A plant's bands move together, and stay above its must-run output and under the cap."""
    used, end = base.mw > 0, base.end_price
    moves = used & (base.below_mw + base.mw > must_run_mw[:, None] + 1e-6)
    floor = (end * (used & ~moves)).max(axis=-1) + (rules.price_tick or CENT)
    lowest = np.where(moves, base.price, rules.highest_price).min(axis=-1)
    down, up = np.maximum(lowest - floor, 0), rules.highest_price - (end * moves).max(axis=-1)
    return Room(
        moves.astype(float), -round_down(down, tick := rules.price_tick), round_down(up, tick)
    )


class Shifts(Actions):
    """Adds `offset` + `scale` x one number of the action to a plant's prices."""

    number: Ints  # by plant; -1 for none
    offset: float
    scale: float

    def offers(self, view: View, base: Stacks, action: Floats) -> Offers:
        moves, least, most = room(base, self.fleet.must_run_mw, view.rules)
        wanted = (self.offset + self.scale * action[:, self.number]) * (self.number >= 0)
        shift = np.minimum(np.maximum(round_down(wanted, view.rules.price_tick), least), most)
        if len(shift) == 1 and base.mw.ndim == 2:
            shift = shift[0]  # one stack for all periods is quicker to file
        return Offers(base.mw, base.price + shift[..., None] * moves, base.slope)


class Markups(Shifts):
    def __init__(self, task: Task, system: System) -> None:
        super().__init__(task, system)
        fleet = self.fleet
        free = fleet.capacity_mw > fleet.must_run_mw
        if not free.any():
            raise InputError(f"all of {task.firm}'s output is must-run, so use action='bands'")
        self.number, self.offset, self.scale = (
            np.where(free, free.cumsum() - 1, -1),
            0.0,
            task.max_markup,
        )
        self.names = [f"markup/{fleet.names[p]}{r}" for r in self._rows for p in free.nonzero()[0]]


class WaterValues(Shifts):
    def __init__(self, task: Task, system: System) -> None:
        super().__init__(task, system)
        self.number, lakes = _by_lake(self.fleet, system)
        self.offset = self.scale = task.max_price / 2
        self.names = [f"water_value/{lake}" for lake in lakes]


class Releases(Actions):
    """Offers a share of each hydro plant at running cost, and the rest at `max_price`."""

    def __init__(self, task: Task, system: System) -> None:
        super().__init__(task, system)
        self.number, lakes = _by_lake(self.fleet, system)
        self.names = [f"release/{lake}" for lake in lakes]

    def offers(self, view: View, base: Stacks, action: Floats) -> Offers:
        fleet = self.fleet
        must_run, free = fleet.must_run_mw, fleet.capacity_mw - fleet.must_run_mw
        wanted = free * (action[:, self.number] + 1) / 2
        mw = np.stack(np.broadcast_arrays(must_run, wanted, free - wanted), axis=-1)
        price = np.c_[0 * must_run, fleet.cost, np.maximum(fleet.cost, self.task.max_price)]
        others = Offers(base.mw, base.price, base.slope)
        return choose(self.number[:, None] >= 0, view.offers(mw, price), others)


def _by_lake(fleet: Fleet, system: System) -> tuple[Ints, list[str]]:
    lakes = np.unique(fleet.lake[fleet.lake >= 0])
    if not len(lakes):
        raise InputError(f"{fleet.plants[0].firm} has no plant on a lake, so no reservoir to run")
    number = np.where(fleet.lake >= 0, np.searchsorted(lakes, fleet.lake), -1)
    return number, [system.lakes[lake].name for lake in lakes]


class Bands(Actions):
    """Every band's width and price, and where offers may slope, its rise toward the next."""

    def __init__(self, task: Task, system: System) -> None:
        super().__init__(task, system)
        self._parts = ("mw", "price", "rise") if task.sloped else ("mw", "price")
        self.names = [
            f"{part}/{plant}/{band + 1}{row}"
            for row in self._rows
            for plant in self.fleet.names
            for band in range(task.bands)
            for part in self._parts
        ]

    def offers(self, view: View, base: Stacks, action: Floats) -> Offers:
        shape = (len(action), len(self.fleet), self.task.bands, len(self._parts))
        share, top = (
            (action.reshape(shape) + 1) / 2,
            min(self.task.max_price, view.rules.highest_price),
        )
        # The square gives finer steps among the low prices, which are the usual ones.
        steps = view.offers(
            share[..., 0] * self.fleet.capacity_mw[:, None], top * share[..., 1] ** 2
        )
        if not self.task.sloped or view.rules.offer_format == "step":
            return steps
        mw, price, _ = steps.arrays()
        starts = np.concatenate([np.where(mw > 0, price, top)[..., 1:], top + 0 * mw[..., :1]], -1)
        following = np.minimum.accumulate(starts[..., ::-1], axis=-1)[..., ::-1]
        order = share[..., 1].argsort(axis=-1, kind="stable")[..., : mw.shape[-1]]
        rise = np.take_along_axis(share[..., 2], order, -1) * np.maximum(following - price, 0)
        return Offers(mw, price, np.divide(rise, mw, np.zeros(mw.shape), where=mw > 1e-6))


def actions_for(task: Task, system: System) -> Actions:
    kinds = {"markups": Markups, "bands": Bands, "water-value": WaterValues, "release": Releases}
    return kinds[task.action](task, system)  # type: ignore[abstract]
