"""The offer book: the standing offers, and the checks that a revision must pass."""

from dataclasses import dataclass

import numpy as np

from marketsim.market.rules import Rules
from marketsim.system.offers import Stacks
from marketsim.system.values import Bools, Floats, Ints, spell

SLACK_MW = 1e-6


@dataclass(frozen=True)
class Submissions:
    """Offers sent at one moment, one for each (period, plant) along the first axis."""

    minute: int
    period: Ints
    plant: Ints
    offers: Stacks

    def __getitem__(self, chosen: Bools) -> "Submissions":
        return Submissions(
            self.minute, self.period[chosen], self.plant[chosen], self.offers[chosen]
        )


@dataclass(frozen=True)
class Decisions:
    accepted: Submissions
    rejected: Submissions
    reasons: list[str]


class Book:
    """Holds `length` periods, from the current one. A period starts with nothing offered."""

    def __init__(self, rules: Rules, capacity_mw: Floats, first_period: int, length: int) -> None:
        self.rules, self.capacity_mw = rules, capacity_mw
        self.first_period = self.first_open = first_period
        self.length = length
        self.submitted = Stacks.empty(self.length, len(capacity_mw), rules.bands)
        # What the market clears, which differs only where step offers are converted.
        self.offers = self.submitted.copy() if rules.offer_format == "pwl" else self.submitted

    @property
    def end_period(self) -> int:
        return self.first_period + self.length

    def advance(self) -> None:
        """Drop the period that has ended, and add one at the horizon."""
        self.first_period += 1
        for stacks in {id(s): s for s in (self.submitted, self.offers)}.values():
            for array in (stacks.mw, stacks.price, stacks.slope):
                array[:-1], array[-1] = array[1:], 0

    def close(self, period: int) -> None:
        self.first_open = max(self.first_open, period + 1)

    def submit(self, sent: Submissions, available_mw: Floats) -> Decisions:
        """Accept or reject each offer. `available_mw` covers the book's periods."""
        rules, row = self.rules, sent.period - self.first_period
        outside = (row < 0) | (row >= self.length)
        row = np.where(outside, 0, row)
        offers, too_many = _fit(sent.offers, rules.bands)
        late = sent.period < self.first_open
        if late.any():
            late &= ~_physical_cut(
                self.submitted[row, sent.plant], offers, available_mw[row, sent.plant]
            )
        closed = f"the gate closed {spell(rules.gate_closure)} before the period"
        closed = closed if rules.rebidding else "rebidding is off"
        faults = [
            (outside & (sent.period < self.first_period), "late: the period has ended"),
            (outside, f"early: offers open {self.length - 1} periods ahead"),
            (
                late,
                f"late: {closed}, and this is not a physical cut",
            ),
            (too_many, f"invalid: more than {rules.bands} bands"),
            *self._invalid(offers, self.capacity_mw[sent.plant]),
        ]
        fault = np.full(len(row), -1)
        for number, (found, _) in reversed(list(enumerate(faults))):
            if found.any():
                fault[found.reshape(len(row), -1).any(axis=1)] = number
        good = fault < 0
        accepted = Submissions(sent.minute, sent.period, sent.plant, offers)[good]
        at = (row[good], accepted.plant)
        self.submitted[at] = accepted.offers
        if self.offers is not self.submitted:
            # A cut shortens the curve that stood. Converting it afresh would change its prices.
            converted, cut = accepted.offers.to_pwl(), accepted.period < self.first_open
            converted[cut] = self.offers[at][cut].cut(accepted.offers.mw[cut].sum(axis=1))
            self.offers[at] = converted
        return Decisions(accepted, sent[~good], [faults[k][1] for k in fault[~good]])

    def _invalid(self, offers: Stacks, capacity_mw: Floats) -> list[tuple[Bools, str]]:
        rules, used = self.rules, offers.mw > 0
        flat, end = offers.slope == 0, offers.end_price
        cap = rules.highest_price
        # A band may start where a sloped one ends, but two flat bands may not share a price.
        unordered, top_flat = np.zeros((2, len(used)), dtype=bool)
        top = np.full(len(used), -np.inf)
        for band in range(rules.bands):
            gap = offers.price[:, band] - top
            unordered |= used[:, band] & ((gap < -1e-7) | (gap < 1e-9) & top_flat & flat[:, band])
            top = np.where(used[:, band], end[:, band], top)
            top_flat = np.where(used[:, band], flat[:, band], top_flat)
        return [
            (offers.mw < 0, "invalid: a quantity is negative"),
            (used & (offers.price < 0), "invalid: a price is negative"),
            (
                used & ~flat & (rules.offer_format == "step"),
                "invalid: sloped, where the rules take step offers",
            ),
            (unordered, "invalid: prices do not rise from band to band"),
            (used & (offers.slope < 0), "invalid: a band's price falls"),
            (
                offers.mw @ np.ones(rules.bands) > capacity_mw + SLACK_MW,
                "invalid: more than the plant's capacity",
            ),
            (used & (end > cap + 1e-7), f"invalid: a price is above the cap of ${cap:,.2f}"),
            (
                used & flat & _off_tick(offers.price, rules.price_tick),
                f"invalid: a price is not a multiple of ${rules.price_tick:g}",
            ),
            (
                _off_tick(offers.mw, rules.mw_tick),
                f"invalid: a quantity is not a multiple of {rules.mw_tick:g} MW",
            ),
        ]


def _fit(offers: Stacks, bands: int) -> tuple[Stacks, Bools]:
    """The offers in the book's number of bands, and which of them use more than that."""
    if offers.mw.shape[1] == bands:
        return offers, np.zeros(len(offers.mw), dtype=bool)
    packed = offers.packed()
    return packed[:, :bands], np.asarray((packed.mw[:, bands:] != 0).any(axis=1))


def _off_tick(values: Floats, tick: float) -> Bools:
    if not tick:
        return np.zeros(values.shape, dtype=bool)
    ticks = values / tick
    return np.abs(ticks - np.rint(ticks)) > 1e-4


def _physical_cut(standing: Stacks, offers: Stacks, available_mw: Floats) -> Bools:
    """Is it the standing offer less its dearest MW, and no shorter than the plant requires?"""
    total = offers.mw.sum(axis=1)
    cut, new = standing.cut(total).packed(), offers.packed()
    same_price = (cut.price == new.price) & (cut.slope == new.slope)
    same = (np.abs(cut.mw - new.mw) < SLACK_MW) & (same_price | (new.mw == 0))
    needed = total > np.minimum(available_mw, standing.mw.sum(axis=1)) - 0.001 - SLACK_MW
    return np.asarray(same.all(axis=1) & needed)
