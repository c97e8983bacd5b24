"""Narrows a view to some of its plant, for a strategy that leaves those to another."""

from dataclasses import replace

from marketsim.market.agent import View
from marketsim.system.assets import Fleet
from marketsim.system.values import Floats, Ints


class Portion:
    """Some of a trader's plant, numbered as in its views."""

    def __init__(self, plants: Ints) -> None:
        self.plants = plants
        self._whole: Fleet | None = None  # the terms from which the next two were taken
        self._fleet: Fleet | None = None
        self._by_period: Fleet | None = None

    def of(self, view: View) -> View:
        """What a trader with only this plant would see."""
        plants = self.plants
        if view.terms is not self._whole:  # agents keep their offers for as long as their terms
            self._whole = view.terms
            self._fleet = view.plants.subset(plants)
            self._by_period = view._by_period and view._by_period.subset(plants)
        assert self._fleet
        closed = view.closed
        if closed:
            closed = closed._replace(
                price=closed.price[:, plants], scheduled_mw=closed.scheduled_mw[:, plants]
            )
        return replace(
            view,
            plants=self._fleet,
            available_mw=view.available_mw.take(plants, axis=1),
            price=view.price.take(plants, axis=1),
            scheduled_mw=view.scheduled_mw.take(plants, axis=1),
            filed=view.filed and view.filed.take(plants, axis=1),
            costs=view.costs and view.costs.take(plants, axis=1),
            charge_mwh=among(view.charge_mwh, plants),
            closed=closed,
            _sold=among(view._sold, plants),
            _standing=view._standing._replace(table=view._standing.table.take(plants, axis=2)),
            _earned=view._earned and (view._earned[0], view._earned[1].take(plants, axis=1)),
            _by_period=self._by_period,
        )


def among(by_plant: Floats | None, plants: Ints) -> Floats | None:
    """Some plants' part of an array whose last axis is the plant, if there is one."""
    return None if by_plant is None else by_plant.take(plants, axis=-1)
