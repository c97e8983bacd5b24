"""What the market reports as it runs."""

from dataclasses import dataclass

from marketsim.clearing.auction import Auctions, Outcome
from marketsim.market.book import Decisions
from marketsim.market.rivers import RiverPeriod
from marketsim.market.settlement import Settlement
from marketsim.system.offers import Stacks
from marketsim.system.values import Floats
from marketsim.system.water import Water


@dataclass(frozen=True)
class Cleared:
    """A schedule, the day-ahead market, some dispatch intervals or an ex post pricing run."""

    kind: str
    minute: int  # when it ran; each dispatch interval runs as it starts
    first_minute: int  # when its first interval starts
    auctions: Auctions
    outcome: Outcome


@dataclass(frozen=True)
class Settled:
    settlement: Settlement
    offers: Stacks  # as they stood at gate closure
    after_cuts_mw: Floats  # (plant, band): what was left of them, on average, after physical cuts
    at_limit: Floats  # by line: the share of the period spent at a limit
    water: Water  # at the end of the period
    spill_mw: Floats
    rivers: RiverPeriod | None = None
    charge_mwh: Floats | None = None  # by battery, at the end of the period


Event = Cleared | Settled | Decisions
