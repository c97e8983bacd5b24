"""The offer book: the standing offers, and the checks that a revision must pass."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from marketsim.market.rules import Rules
from marketsim.system.calendar import STEPS_A_PERIOD
from marketsim.system.offers import Stacks
from marketsim.system.values import Bools, Floats, Ints, spell

SLACK_MW = 1e-6
NONE = np.zeros(0, dtype=np.intp)
Fault = tuple[Ints, str]  # which offers have it, and the reason to give


@dataclass(frozen=True)
class Submissions:
    """Offers sent at one moment, one for each (period, plant) along the first axis."""

    minute: int
    period: Ints
    plant: Ints
    offers: Stacks

    def __getitem__(self, chosen: Ints) -> "Submissions":
        offers = self.offers.take(chosen, axis=0)
        return Submissions(self.minute, self.period[chosen], self.plant[chosen], offers)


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
        # (mw, price and slope; period; plant; band). It is a ring: a period's row is its number
        # modulo the length.
        self.table = np.zeros((3, length, len(capacity_mw), rules.bands))
        self._cleared = self.table.copy() if rules.offer_format == "pwl" else self.table
        limited = rules.rebid_limit_price is not None or rules.rebid_limit_mw is not None
        self._first = np.full_like(self.table, np.nan) if limited else None
        # All step offers that go to be cleared share these slopes, as copying them is costly.
        self._no_slope = np.zeros((max(length, STEPS_A_PERIOD), *self.table.shape[2:]))
        self._nothing = Stacks.empty(0, rules.bands)
        # NumPy moves an offer's bands far more quickly if it takes them for one item.
        self._offer = np.dtype((np.void, rules.bands * self.table.itemsize))

    @property
    def submitted(self) -> Stacks:
        """A copy of the whole book, from the current period on."""
        periods = np.arange(self.first_period, self.end_period)
        return Stacks.of(self.table.take(periods % self.length, axis=1))

    def offers(self, periods: Ints) -> Stacks:
        """What the market clears, which differs only where step offers are converted."""
        rows = periods % self.length
        mw, price = self._cleared[0].take(rows, axis=0), self._cleared[1].take(rows, axis=0)
        if self.rules.offer_format == "step":
            return Stacks(mw, price, self._no_slope[: len(rows)])
        return Stacks(mw, price, self._cleared[2].take(rows, axis=0))

    @property
    def end_period(self) -> int:
        return self.first_period + self.length

    def advance(self) -> None:
        """Drop the period that has ended, and add one at the horizon."""
        row = self.first_period % self.length
        self.table[:, row] = self._cleared[:, row] = 0
        if self._first is not None:
            self._first[:, row] = np.nan
        self.first_period += 1

    def close(self, period: int) -> None:
        self.first_open = max(self.first_open, period + 1)

    def end_round(self) -> None:
        """What stands after a period's first round is its first offer, even if that is nothing."""
        if self._first is not None:
            np.copyto(self._first, self.table, where=np.isnan(self._first))
        if not self.rules.rebidding:
            self.close(self.end_period - 1)

    def submit(
        self,
        sent: Submissions,
        available_mw: Floats,
        extra: Callable[[Submissions, Stacks], list[Fault]] | None = None,
    ) -> Decisions:
        """Accept or reject each offer. `available_mw` covers the book's periods."""
        offers, too_many = _fit(sent.offers, self.rules.bands)
        faults = [
            *self._untimely(sent, offers, available_mw),
            (too_many, f"invalid: more than {self.rules.bands} bands"),
            *self._invalid(offers, self.capacity_mw[sent.plant]),
        ]
        accepted = Submissions(sent.minute, sent.period, sent.plant, offers)
        if self._first is not None:
            faults += self._too_large(accepted, Stacks.of(self._first), available_mw)
        if extra:
            faults += extra(accepted, Stacks.of(self.table)[sent.period % self.length, sent.plant])
        # Where an offer has several faults, the first is given.
        reasons = {k: why for found, why in faults[::-1] if len(found) for k in found.tolist()}
        if not reasons:
            self._enter(accepted)
            return Decisions(accepted, Submissions(sent.minute, NONE, NONE, self._nothing), [])
        bad = np.array(sorted(reasons), dtype=np.intp)
        self._enter(accepted := accepted[np.delete(np.arange(len(sent.period)), bad)])
        return Decisions(accepted, sent[bad], [reasons[k] for k in bad.tolist()])

    def _enter(self, accepted: Submissions) -> None:
        at, offers = (accepted.period % self.length, accepted.plant), accepted.offers
        cells = at[0] * len(self.capacity_mw) + at[1]
        held = self.table.view(self._offer)
        for k, new in enumerate((offers.mw, offers.price, offers.slope)):
            held[k].put(cells, np.ascontiguousarray(new).view(self._offer))
        if self._cleared is not self.table:
            # A cut shortens the curve that stood. Converting it afresh would change its prices.
            cleared = Stacks.of(self._cleared)
            converted, cut = offers.to_pwl(), accepted.period < self.first_open
            converted[cut] = cleared[at][cut].cut(offers.mw[cut].sum(axis=1))
            cleared[at] = converted

    def _untimely(self, sent: Submissions, offers: Stacks, available_mw: Floats) -> list[Fault]:
        rules, period = self.rules, sent.period
        if not np.count_nonzero((period < self.first_open) | (period >= self.end_period)):
            return []
        ended, early = period < self.first_period, period >= self.end_period
        standing = Stacks.of(self.table)[period % self.length, sent.plant]
        limit_mw = available_mw[np.where(ended | early, 0, period - self.first_period), sent.plant]
        late = (period < self.first_open) & ~_physical_cut(standing, offers, limit_mw)
        closed = f"the gate closed {spell(rules.gate_closure)} before the period"
        closed = closed if rules.rebidding else "rebidding is off"
        return [
            (np.flatnonzero(ended), "late: the period has ended"),
            (np.flatnonzero(early), f"early: offers open {self.length - 1} periods ahead"),
            (np.flatnonzero(late), f"late: {closed}, and this is not a physical cut"),
        ]

    def _too_large(self, sent: Submissions, firsts: Stacks, available_mw: Floats) -> list[Fault]:
        """Rebids are measured from the period's first offer, as small ones add up."""
        rules, new, at = self.rules, sent.offers, (sent.period % self.length, sent.plant)
        first, faults = firsts[at], []
        if (limit := rules.rebid_limit_price) is not None:
            moved = furthest_apart(first, new) > limit + 1e-7
            faults.append(
                (np.flatnonzero(moved), f"rebid: a price moves by more than ${limit:,.2f}")
            )
        if (limit := rules.rebid_limit_mw) is not None:
            rows = np.clip(sent.period - self.first_period, 0, self.length - 1)
            cut = _physical_cut(Stacks.of(self.table)[at], new, available_mw[rows, sent.plant])
            moved = np.abs(new.mw.sum(axis=1) - first.mw.sum(axis=1)) > limit + SLACK_MW
            faults.append(
                (np.flatnonzero(moved & ~cut), f"rebid: the total moves by more than {limit:g} MW")
            )
        return faults

    def _invalid(self, offers: Stacks, capacity_mw: Floats) -> list[Fault]:
        rules, cap = self.rules, self.rules.highest_price
        # The bands in use, end to end, and the offer that each belongs to.
        (used,) = (offers.mw.ravel() != 0).nonzero()
        mw, price, slope = offers.mw.take(used), offers.price.take(used), offers.slope.take(used)
        offer, flat, end = used // rules.bands, slope == 0, price + slope * mw
        # A band may start where a sloped one ends, but two flat bands may not share a price.
        gap, same = price[1:] - end[:-1], offer[1:] == offer[:-1]
        unordered = same & ((gap < -1e-7) | (gap < 1e-9) & flat[1:] & flat[:-1])
        total_mw = np.bincount(offer, mw, len(capacity_mw))
        return [
            (offer[mw < 0], "invalid: a quantity is negative"),
            (offer[price < 0], "invalid: a price is negative"),
            (
                offer[~flat] if rules.offer_format == "step" else NONE,
                "invalid: sloped, where the rules take step offers",
            ),
            (offer[1:][unordered], "invalid: prices do not rise from band to band"),
            (offer[slope < 0], "invalid: a band's price falls"),
            (
                (total_mw > capacity_mw + SLACK_MW).nonzero()[0],
                "invalid: more than the plant's capacity",
            ),
            (offer[end > cap + 1e-7], f"invalid: a price is above the cap of ${cap:,.2f}"),
            (
                offer[flat & _off_tick(price, rules.price_tick)],
                f"invalid: a price is not a multiple of ${rules.price_tick:g}",
            ),
            (
                offer[_off_tick(mw, rules.mw_tick)],
                f"invalid: a quantity is not a multiple of {rules.mw_tick:g} MW",
            ),
        ]


def _fit(offers: Stacks, bands: int) -> tuple[Stacks, Ints]:
    """The offers in the book's number of bands, and which of them use more than that."""
    if offers.mw.shape[1] == bands:
        return offers, NONE
    packed = offers.packed()
    return packed[:, :bands], np.flatnonzero(packed.mw[:, bands:].any(axis=1))


def _off_tick(values: Floats, tick: float) -> Bools:
    if not tick:
        return np.zeros(values.shape, dtype=bool)
    ticks = values / tick
    return np.abs(ticks - np.rint(ticks)) > 1e-4


def furthest_apart(a: Stacks, b: Stacks) -> Floats:
    """The greatest gap in price between two curves, over the MW that both offer."""
    from_a, from_b = a.below_mw[:, :, None], b.below_mw[:, None, :]
    a, b = a[:, :, None], b[:, None, :]
    low, high = np.maximum(from_a, from_b), np.minimum(from_a + a.mw, from_b + b.mw)
    gaps = [
        a.price + a.slope * (mw - from_a) - b.price - b.slope * (mw - from_b) for mw in (low, high)
    ]
    # Rounding to the tick can move the edge of a band by a hair.
    return np.asarray(np.where(high - low > 0.01, np.abs(gaps).max(axis=0), 0).max(axis=(1, 2)))


def _physical_cut(standing: Stacks, offers: Stacks, available_mw: Floats) -> Bools:
    """Is it the standing offer less its dearest MW, and no shorter than the plant requires?"""
    total = offers.mw.sum(axis=1)
    cut, new = standing.cut(total).packed(), offers.packed()
    same_price = (cut.price == new.price) & (cut.slope == new.slope)
    same = (np.abs(cut.mw - new.mw) < SLACK_MW) & (same_price | (new.mw == 0))
    needed = total > np.minimum(available_mw, standing.mw.sum(axis=1)) - 0.001 - SLACK_MW
    return np.asarray(same.all(axis=1) & needed)
