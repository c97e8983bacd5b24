"""A generator-retailer, who plans its hydro output and offers a steep ladder around that plan."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import ConfigDict, Field, validate_call

from marketsim.agents.reviews import TRANCHES, Reviewing, fit_bands
from marketsim.agents.river_book import RiverBook
from marketsim.agents.river_offers import Rivers
from marketsim.agents.self_commitment import SelfCommitment
from marketsim.market.agent import Agent, View, whole
from marketsim.market.hooks import as_default, introduce, water_valuer
from marketsim.market.portion import Portion
from marketsim.system.assets import Fleet, System
from marketsim.system.calendar import PERIODS_A_DAY
from marketsim.system.errors import InputError
from marketsim.system.offers import Stacks
from marketsim.system.values import Floats, Fraction, Ints

STEADY_HOURS = 30 * 24


@dataclass
class Plan:
    """A firm's hydro stations, and what they last offered."""

    stations: Ints  # among the firm's plant
    others: Portion  # the rest, which its base offers
    together: Floats
    turn: Floats
    book: RiverBook


class Gentailer(Reviewing[Plan]):
    """Each of its rivers has a supply curve, which passes through the value of its water.

    The curve's price is that value at the river's anchor, and rises by `slope` times the value
    over its whole capacity. The anchor is the output that the firm would like:

        anchor = (1 - retail_weight) x steady output + retail_weight x need + following x swing

    Steady output is the lake's mean inflow, unless that would empty or fill it within 30 days.
    Need is the firm's retail load and contracts, less what its other plant is scheduled to make,
    so a firm that is short offers more cheaply. Swing is how far that load is above its mean for
    the coming day, as a river can shape its day more easily than change the day's total.
    A firm's rivers share its need and swing in proportion to their mean inflows.

    A period is first offered along the curve. After each long schedule the plan becomes what that
    scheduled, and the offer becomes a ladder around it, which `width` widens. Successive schedules
    so lead each river to where its curve meets the price. Whatever surprises the plan then moves
    the price along the ladder, which is far steeper than the curve. It stays on the curve without
    `ladder`, or if the rules allow too few bands, or forbid so large a rebid.

    A river cannot keep up its peak for long. So of what each station has above its mean output, the
    share `standby` is kept for reserve and emergencies, at $600 or more, unless its water is
    worthless. `base` values the water, and offers all other plant.
    """

    @validate_call(config=ConfigDict(allow_inf_nan=False))
    def __init__(
        self,
        *,
        base: Any = None,
        slope: Annotated[float, Field(ge=0, le=50)] = 4,
        retail_weight: Fraction = 0.15,
        following: Fraction = 0.5,
        ladder: bool = True,
        width: Annotated[float, Field(gt=0, le=10)] = 1,
        standby: Fraction = 0.25,
    ) -> None:
        super().__init__()
        self._usual = SelfCommitment()  # outside a scenario
        self.base: Agent = base or self._usual
        self.slope = slope
        self.retail_weight = retail_weight
        self.following = following
        self.ladder = ladder
        self.width = width
        self.standby = standby

    @property
    def default_base(self) -> str | None:
        return "self-commitment" if self.base is self._usual else None

    def validate_system(self, system: System) -> None:
        if system.lakes and water_valuer(self.base) is None:
            raise InputError(
                "gentailer: its base must value water, as lake-value and water-value do, "
                "or be built on one that does"
            )
        introduce(self.base, system)

    def as_default(self, system: System, firm: str) -> Agent:
        """A firm with no hydro has nothing to plan."""
        if (system.fleet.lake[system.owned_by(firm)] >= 0).any():
            return self
        return as_default(self.base, system, firm)

    def begin(self, view: View) -> Plan:
        stations = np.flatnonzero(view.plants.lake >= 0)
        lake = view.plants.lake[stations]
        return Plan(
            stations=stations,
            others=Portion(np.flatnonzero(view.plants.lake < 0)),
            together=np.equal.outer(lake, lake).astype(float),
            turn=_turns(view.plants.subset(stations)),
            book=RiverBook(len(stations)),
        )

    def review(self, view: View, memory: Plan, has_news: bool) -> Stacks:
        count = len(view.periods) + 1  # the last is for periods yet to open, which have no plan
        offers = Stacks.empty(count, len(view.plants), view.rules.bands)
        others = memory.others
        if len(others.plants):
            theirs = whole(self.base.offer(others.of(view)), "gentailer")
            offers = offers.widened(max(view.rules.bands, theirs.mw.shape[-1]))
            theirs = theirs.widened(offers.mw.shape[-1])
            offers[:-1, others.plants] = theirs
            offers[-1] = offers[-2]
        if len(memory.stations):
            standing = self._review_rivers(view, memory, count)
            offers[:, memory.stations] = standing.widened(offers.mw.shape[-1])
        return offers

    def _review_rivers(self, view: View, memory: Plan, count: int) -> Stacks:
        rows = np.minimum(np.arange(count), count - 2)
        rivers = self._rivers(view, memory, rows)
        scheduled_mw = view.scheduled_mw[:, memory.stations][rows]
        scheduled_mw[-1] = np.nan
        loading = rivers.loading(scheduled_mw)
        has_plan = ~np.isnan(loading)
        loading = np.where(has_plan, loading, 0.0)
        rules = view.rules
        on_ladder = has_plan & (self.ladder and rules.bands >= TRANCHES)
        mw, price = rivers.bands(on_ladder, loading, self.width)
        new = fit_bands(mw, price, rivers.capacity_mw, rules)
        first = int(view.periods[0])
        plan_price = rivers.price(loading)
        limit = rules.rebid_limit_price
        return memory.book.revise(first, new, rivers, scheduled_mw, plan_price, limit)

    def _rivers(self, view: View, memory: Plan, rows: Ints) -> Rivers:
        stations = memory.stations
        valuer = water_valuer(self.base)
        assert valuer
        value = np.maximum(valuer(view)[view.plants.lake[stations]], 0.0)
        available_mw = view.available_mw[:, stations][rows]
        least_mw = np.minimum(view.must_run_mw[:, stations][rows], available_mw)
        usual_mw = _usual_mw(view, stations)
        standby_mw = self.standby * np.maximum(available_mw - usual_mw, 0.0)
        return Rivers(
            together=memory.together,
            turn=memory.turn,
            capacity_mw=view.plants.capacity_mw[stations],
            least_mw=least_mw,
            most_mw=np.maximum(available_mw - standby_mw, least_mw),
            cost=view.cost[:, stations][rows],
            value=value,
            anchor_mw=self._anchor_mw(view, stations, usual_mw)[rows] @ memory.together,
            slope=self.slope,
        )

    def _anchor_mw(self, view: View, stations: Ints, usual_mw: Floats) -> Floats:
        """(open period, station): its part of the output at which its river asks water's value."""
        # With no schedule, other plant is taken to make what it must.
        sure_mw = np.minimum(view.must_run_mw, view.available_mw)
        output_mw = np.where(np.isnan(view.scheduled_mw), sure_mw, view.scheduled_mw)
        sold_mw = view.sold_mw
        need_mw = sold_mw - output_mw @ (view.plants.lake < 0)
        swing_mw = sold_mw - sold_mw[:PERIODS_A_DAY].mean()
        share = (usual_mw + 1e-9) / (usual_mw + 1e-9).sum()
        firm_mw = self.retail_weight * need_mw + self.following * swing_mw
        for_load_mw: Floats = firm_mw[:, None] * share
        return (1 - self.retail_weight) * _steady_mw(view, stations) + for_load_mw


def _usual_mw(view: View, stations: Ints) -> Floats:
    """Each station's share of its lake's mean inflow."""
    plants = view.plants
    inflow_mw = view.lakes.season.mean_inflow_mw[plants.lake] * plants.lake_share
    return np.minimum(inflow_mw, plants.capacity_mw)[stations]


def _steady_mw(view: View, stations: Ints) -> Floats:
    """The same, but what would neither empty nor fill the lake if its recent inflow went on."""
    plants = view.plants
    lakes = view.lakes
    recent_mw = lakes.season.recent_inflow_mw
    least_mw = recent_mw - (lakes.capacity_mwh - lakes.stored_mwh) / STEADY_HOURS
    most_mw = recent_mw + lakes.stored_mwh / STEADY_HOURS
    steady_mw = np.minimum(np.maximum(lakes.season.mean_inflow_mw, least_mw), most_mw)
    return np.minimum(steady_mw[plants.lake] * plants.lake_share, plants.capacity_mw)[stations]


def _turns(stations: Fleet) -> Floats:
    """Points from 0 to 1 for the stations of each river, spaced by capacity, in order of name."""
    turns = np.empty(len(stations))
    order = np.array(sorted(range(len(stations)), key=stations.names.__getitem__), dtype=np.intp)
    for lake in np.unique(stations.lake):
        own = order[stations.lake[order] == lake]
        size_mw = stations.capacity_mw[own] + 1e-9
        turns[own] = (size_mw.cumsum() - size_mw / 2) / size_mw.sum()
    return turns
