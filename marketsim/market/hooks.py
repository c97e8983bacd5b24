"""What an agent may have besides `offer`, and the functions through which the market asks for it.

Nothing else looks for these names. They are looked up on the agent as it is, so it inherits from
nothing, and a wrapper can pass them on with `__getattr__`.
"""

from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, Protocol

from marketsim.market.agent import Agent, Offers, View
from marketsim.system.assets import System
from marketsim.system.offers import Stacks
from marketsim.system.values import Floats


class Steady(NamedTuple):
    """What a strategy's `steady()` returns, if without schedules its offers follow from the lakes.

    They are the same for every period, and it can make them for many firms and markets at once:
    the lakes' arrays may have a row for each market, and the offers then do too.
    """

    key: Hashable  # equal for strategies that offer alike
    minutes: int | None  # offers for plant on a lake change at multiples of this; others never
    offers: Callable[[View], Offers]
    reads_schedules: bool = False  # if not, it is steady with them too


class Quiet(NamedTuple):
    """What a strategy's `quiet_until_news()` returns, if its latest offers will stand.

    They stand until the next long schedule, a change in its costs, or an objection from the book.
    """

    later: Stacks  # (plant, band): its offer for each period that opens meanwhile
    end_period: int  # it is asked again in any case, when this is the first open period


class Hooks(Agent, Protocol):
    """An agent with every hook. Each is optional, and one that is None counts as absent."""

    base: Agent | None
    """The strategy that it builds on. `needs_rivers`, `learns`, `learned`, `task` and `value` are
    looked for there too."""

    default_base: str | None
    """The name of the strategy to make its `base`, if the scenario names none."""

    needs_rivers: bool
    """True if it reads storage by place. If it trades hydro plant, the market then follows
    river chains by default."""

    learns: bool
    """True if it improves with experience. An experiment then lets it trade before measuring."""

    learned: object
    """Roth-Erev propensities by plant, which a run saves with its results."""

    task: object
    """The task on which it was trained. An experiment notes that it will not learn new rules."""

    def validate_system(self, system: System) -> None:
        """Called once before the run. It may raise InputError, and should `introduce` its base."""

    def as_default(self, system: System, firm: str) -> Agent:
        """Who trades for a firm that has this strategy only by default: itself, or its base."""

    def value(self, view: View) -> Floats:
        """$/MWh for each lake's water, from only `minute`, `lakes`, `fuel_costs` and `rules`."""

    def steady(self) -> Steady | None:
        """A promise to repeat its offers, which saves asking for them. It is not inherited."""

    def quiet_until_news(self, view: View) -> Quiet | None:
        """Called after it has offered for all open periods. A wrapper does not pass it on."""


def layers(agent: object) -> Iterator[object]:
    """An agent, and the strategies that it builds on."""
    while agent is not None:
        yield agent
        agent = _hook(agent, "base")


def default_base(agent: object) -> str | None:
    """The strategy that an agent asks to build on, if any."""
    name: str | None = _hook(agent, "default_base")
    return name


def needs_rivers(agent: object) -> bool:
    """Whether an agent, or a strategy under it, needs river chains."""
    return any(_in_layers(agent, "needs_rivers"))


def learns(agent: object) -> bool:
    """Whether an agent, or a strategy under it, learns as it trades."""
    return any(_in_layers(agent, "learns"))


def learned(agent: object) -> list[object]:
    """What an agent and the strategies under it have learned, for those that keep it."""
    return _in_layers(agent, "learned")


def is_trained(agent: object) -> bool:
    """Whether an agent, or a strategy under it, is a trained policy."""
    return bool(_in_layers(agent, "task"))


def introduce(agent: object, system: System) -> None:
    """Before a run, show the system to an agent or rule that asks to see it."""
    if validate := _hook(agent, "validate_system"):
        validate(system)


def as_default(agent: Agent, system: System, firm: str) -> Agent:
    """Who trades for a firm that was not given this agent by name."""
    if choose := _hook(agent, "as_default"):
        agent = choose(system, firm)
    return agent


def water_valuer(agent: object) -> Callable[[View], Floats] | None:
    """The method by which an agent, or else a strategy under it, values each lake's water."""
    return next(iter(_in_layers(agent, "value")), None)


def steady(agent: object) -> Steady | None:
    """An agent's promise to repeat itself. A subclass may offer differently, so makes its own."""
    declare = vars(type(agent)).get("steady")
    return declare(agent) if declare else None


def quiet(agent: object, view: View) -> Quiet | None:
    """An agent's promise that it has nothing to add to the offers that it made on this view."""
    declare = getattr(type(agent), "quiet_until_news", None)
    return declare(agent, view) if declare else None


def _hook(agent: object, name: str) -> Any:
    return getattr(agent, name, None)


def _in_layers(agent: object, name: str) -> list[Any]:
    found = (_hook(layer, name) for layer in layers(agent))
    return [hook for hook in found if hook is not None]
