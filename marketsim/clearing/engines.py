"""Chooses the engine that clears a system's auctions. All give the same answer."""

from typing import TYPE_CHECKING

from marketsim.clearing.auction import Engine, Penalties
from marketsim.clearing.model import Model
from marketsim.system.assets import System
from marketsim.system.errors import InputError, unknown

if TYPE_CHECKING:
    from marketsim.clearing.reference import Constraints

ENGINES = ("auto", "highs", "cvxpy")


def make_engine(
    name: str,
    system: System,
    penalties: Penalties,
    bands: int,
    constraints: "Constraints | None" = None,
    clearings: int = 1,
) -> Engine:
    """`clearings` is about how many there will be."""
    if name not in ENGINES:
        raise InputError(unknown("engine", name, ENGINES))
    if name == "highs" and constraints:
        raise InputError("extra constraints need the engine 'cvxpy' or 'auto'")
    if name == "cvxpy" or constraints:
        from marketsim.clearing.reference import Reference  # CVXPY takes a second to import

        return Reference(system, penalties, constraints)
    return Model(system, penalties, bands)
