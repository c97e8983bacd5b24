"""What the market reports as it runs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

from marketsim.clearing.auction import Auctions, Outcome
from marketsim.market.book import Decisions
from marketsim.market.forgone import Forgone
from marketsim.market.scenario import Era
from marketsim.market.settlement import Settlement
from marketsim.market.stores.store import Level
from marketsim.system.offers import Stacks
from marketsim.system.values import Floats

Kind = TypeVar("Kind", bound=Level)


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
    """A period of the run that has ended."""

    settlement: Settlement
    offers: Stacks  # as they stood at gate closure
    after_cuts_mw: Floats  # (plant, band): what was left of them, on average, after physical cuts
    at_limit: Floats  # by line: the share of the period spent at a limit
    levels: Sequence[Level]  # of the stores, at the end of the period
    forgone: Forgone | None = None  # if the market has load that can step back

    def level(self, kind: type[Kind]) -> Kind:
        """The level of one kind of store, which the market must have."""
        (found,) = (level for level in self.levels if isinstance(level, kind))
        return found


Event = Cleared | Settled | Decisions | Era  # an era is reported as it begins
