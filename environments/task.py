"""What a learner is asked to do, as a value that is saved with its policy."""

from functools import cache
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from marketsim.market.rules import MOST_PERIODS
from marketsim.system.calendar import label
from marketsim.system.values import LARGEST_PRICE, Name, Record

Kind = Literal["auction", "predispatch", "reservoir"]
ACTIONS = {
    "auction": ("markups", "bands"),
    "predispatch": ("markups", "bands"),
    "reservoir": ("water-value", "release"),
}
PositivePrice = Annotated[float, Field(gt=0, le=LARGEST_PRICE)]


class Task(Record):
    """docs/environments.md describes the settings."""

    kind: Kind
    firm: Name
    action: Name
    base: Name
    max_markup: PositivePrice
    max_price: PositivePrice
    rows: Annotated[int, Field(ge=1, le=MOST_PERIODS)]
    step_days: Annotated[int, Field(ge=1, le=366)]
    # From the scenario that it was set in.
    bands: Annotated[int, Field(ge=1, le=50)]
    sloped: bool
    usual_demand_mw: Annotated[float, Field(gt=0)]

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        if self.action not in (choices := ACTIONS[self.kind]):
            raise ValueError(f"action: expected {' or '.join(choices)} (found {self.action!r})")
        return self

    def turn(self, minute: int, first_open: int, start: int) -> int | None:
        """A number that changes when there is a new decision to make. None during the lead-in."""
        if first_open < start:
            return None
        if self.kind == "reservoir":
            return (label(first_open)[0] - label(start)[0]).days // self.step_days
        return first_open if self.kind == "auction" else minute


@cache
def row_of(periods: int, rows: int) -> np.ndarray:
    """The action's row for each open period: the last serves all that are left."""
    return np.minimum(np.arange(periods), rows - 1)
