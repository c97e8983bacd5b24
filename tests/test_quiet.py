"""A trader that promises to be quiet is not asked, and the book ends just as if it had been."""

import numpy as np
import pytest

from marketsim.agents.reviews import Reviewing
from marketsim.formats.scenario.folder import load_scenario
from marketsim.market.book import Decisions
from marketsim.market.clock import advance
from marketsim.market.market import Market
from marketsim.system.offers import Stacks

SETTINGS = {"engine": "highs", "rules.long_periods": 12, "rules.short_periods": 1}
SETTINGS |= {"rules.dispatch_every": "30min"}


class Counting(Reviewing):
    """Every review has new prices. The last row's is the one for periods yet to open."""

    def __init__(self, later_mw):
        super().__init__()
        self.later_mw = later_mw
        self.reviews = 0
        self.asked = 0

    def begin(self, view):
        return None

    def _desk(self, view):
        self.asked += 1
        return super()._desk(view)

    def review(self, view, memory, has_news):
        self.reviews += 1
        offers = Stacks.empty(len(view.periods) + 1, 1, view.rules.bands)
        offers.mw[..., 0] = 50
        offers.mw[-1, :, 0] = self.later_mw
        offers.price[..., 0] = self.reviews + np.arange(len(offers.mw))[:, None]
        return offers


class AlwaysAsked(Counting):
    def offer(self, view):
        return super().offer(view)


def sent_by(agent, settings):
    scenario = load_scenario("two-generator", SETTINGS | settings)
    market = Market(scenario, {scenario.system.firms[0]: agent})
    events = []
    advance(market, market.start + 6 * 60, observe=events.append)
    found = []
    for event in events:
        for sent in (event.accepted, event.rejected) if isinstance(event, Decisions) else ():
            arrays = (sent.period, sent.plant, *vars(sent.offers).values())
            found.append((sent.minute, [array.tolist() for array in arrays]))
    return found


@pytest.mark.slow
@pytest.mark.parametrize(
    ("later_mw", "settings"),
    [
        (40, {}),
        (40, {"rules.short_every": "10min"}),
        (40, {"rules.long_every": "8h"}),  # its rows run out before the next schedule
        (40, {"rules.rebidding": False}),
        (40, {"rules.offer_format": "pwl"}),
        (40, {"rules.long_periods": 0, "rules.short_periods": 8}),
        (1e6, {}),  # the book objects
    ],
)
def test_a_quiet_trader_sends_what_it_would_if_asked(later_mw, settings):
    quiet = Counting(later_mw)
    asked = AlwaysAsked(later_mw)
    assert sent_by(quiet, settings) == sent_by(asked, settings)
    assert quiet.reviews == asked.reviews > 1
    if later_mw == 40 and settings == {"rules.short_every": "10min"}:
        assert quiet.asked < asked.asked / 2
