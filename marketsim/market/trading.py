"""A round of trading: every agent is shown the market, and what they send goes to the book."""

import numpy as np

from marketsim.market.events import Event
from marketsim.market.market import Market
from marketsim.market.traders import Sent, revisions
from marketsim.market.views import views
from marketsim.system.values import Floats


def trade(market: Market) -> list[Event]:
    """Ask every agent for offers. They move together: none sees another's."""
    if not market.open_periods:
        return []
    available_mw = market.expected().available_mw
    sent = _answers(market)
    events = _submit(market, sent, available_mw) if sent else []
    market.book.end_round()
    return events


def _answers(market: Market) -> list[Sent]:
    periods = np.arange(market.book.first_open, market.open_periods.stop)
    market.tell_terms()
    now = (market.minute, market.book.first_open, market.schedules.get("long"))
    asked = [trader for trader in market.traders if not trader.repeats(*now)]
    shown = views(market, asked)
    sent = []
    for trader in market.traders:
        answer = trader.ask(next(shown)) if trader in asked else trader.again(periods)
        if answer is not None:
            sent.append(answer)
    return sent


def _submit(market: Market, sent: list[Sent], available_mw: Floats) -> list[Event]:
    changes = revisions(market.book, market.minute, sent)
    if not len(changes.period):
        return []
    faults = market.extra.faults if market.extra else None
    decisions = market.book.submit(changes, available_mw, faults)
    # If any has extra bands, the book closes the gaps in all, which renumbers their bands.
    packed = changes.offers.mw.shape[1] > market.rules.bands
    if packed or decisions.reasons:
        for trader in market.traders:
            trader.forget(changes.plant if packed else decisions.rejected.plant)
    return [decisions]
