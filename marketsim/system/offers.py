"""Offer stacks, step or piecewise linear, as arrays whose last axis is the band."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from marketsim.system.values import Floats, Ints


@cache
def _cheaper(bands: int) -> Floats:
    return np.triu(np.ones((bands, bands)), k=1)


def below(mw: Floats) -> Floats:
    # A product is several times quicker than cumsum along so short an axis.
    flat: Floats = mw.reshape(-1, mw.shape[-1]).dot(_cheaper(mw.shape[-1]))
    return flat.reshape(mw.shape)


def fill(mw: Floats, output_mw: Floats) -> Floats:
    """Each band's part of an output, cheapest band first."""
    left: Floats = output_mw[..., None] - below(mw)
    np.maximum(left, 0.0, out=left)
    np.minimum(left, mw, out=left)
    return left


def merged(mw: Floats, price: Floats) -> Floats:
    """The widths after each band has moved into the next, if they have the same price."""
    bands, price = mw.shape[-1], price.ravel()
    equal = price[:-1] == price[1:]
    equal[bands - 1 :: bands] = False
    if not np.count_nonzero(equal):
        return mw
    flat, moves = mw.flatten(), equal.astype(float)
    for band in range(bands - 1):
        this, following = flat[band::bands], flat[band + 1 :: bands]
        moved = this * moves[band::bands]
        this -= moved
        following += moved
    return flat.reshape(mw.shape)


@dataclass(frozen=True)
class Stacks:
    """Each band has a width in MW, a price in $/MWh at its first MW, and a slope in $/MWh per MW.

    Bands run from cheapest to dearest. A band of no width is unused, wherever it stands.
    """

    mw: Floats
    price: Floats
    slope: Floats

    def __getitem__(self, where: Any) -> "Stacks":
        return Stacks(self.mw[where], self.price[where], self.slope[where])

    def __setitem__(self, where: Any, other: "Stacks") -> None:
        self.mw[where], self.price[where], self.slope[where] = other.mw, other.price, other.slope

    @staticmethod
    def empty(*shape: int) -> "Stacks":
        return Stacks(np.zeros(shape), np.zeros(shape), np.zeros(shape))

    @staticmethod
    def of(table: Floats) -> "Stacks":
        """Views of one array, whose first axis holds the widths, the prices and the slopes."""
        return Stacks(table[0], table[1], table[2])

    def copy(self) -> "Stacks":
        return Stacks(self.mw.copy(), self.price.copy(), self.slope.copy())

    def reshape(self, *shape: int) -> "Stacks":
        return Stacks(self.mw.reshape(shape), self.price.reshape(shape), self.slope.reshape(shape))

    def take(self, chosen: Ints, axis: int) -> "Stacks":
        mw, price, slope = self.mw, self.price, self.slope
        return Stacks(mw.take(chosen, axis), price.take(chosen, axis), slope.take(chosen, axis))

    def widened(self, bands: int) -> "Stacks":
        """The same offers, with unused bands added to make up `bands`."""
        if bands == self.mw.shape[-1]:
            return self
        wide = Stacks.empty(*self.mw.shape[:-1], bands)
        wide[..., : self.mw.shape[-1]] = self
        return wide

    def packed(self) -> "Stacks":
        """The same offers with their unused bands last."""
        order = np.argsort(self.mw == 0, axis=-1, kind="stable")
        return Stacks(
            *(np.take_along_axis(a, order, -1) for a in (self.mw, self.price, self.slope))
        )

    @property
    def end_price(self) -> Floats:
        return self.price + self.slope * self.mw

    @property
    def below_mw(self) -> Floats:
        """The MW in all the cheaper bands."""
        return below(self.mw)

    def fill(self, output_mw: Floats) -> Floats:
        return fill(self.mw, output_mw)

    def cut(self, limit_mw: Floats) -> "Stacks":
        """The same offers with everything above a limit taken off, dearest band first."""
        return Stacks(self.fill(limit_mw), self.price, self.slope)

    def excess(self, output_mw: Floats, price: Floats) -> Floats:
        """$/h by which the offer for an output stands above a price: the constrained-on amount."""
        used = self.fill(output_mw)
        first = self.price - price[..., None]
        if not np.count_nonzero(self.slope):
            return np.asarray(np.einsum("...b,...b", used, np.maximum(first, 0.0)))
        last = first + self.slope * used
        crossing = np.maximum(last, 0) ** 2 / (2 * np.where(self.slope > 0, self.slope, np.inf))
        return np.asarray(np.where(first >= 0, used * (first + last) / 2, crossing).sum(axis=-1))

    def merge_equal(self) -> None:
        """In place, move each band into the next if they have the same price."""
        self.mw[...] = merged(self.mw, self.price)

    def cost(self, output_mw: Floats) -> Floats:
        """$/h: the area under each curve up to an output."""
        used = self.fill(output_mw)
        return np.asarray(((self.price + self.slope * used / 2) * used).sum(axis=-1))

    def stepped(self, count: int) -> "Stacks":
        """Each band as `count` equal steps, at their mean prices. A flat band stays whole."""
        mw, price, slope = (a[..., None] for a in (self.mw, self.price, self.slope))
        width = np.where(slope > 0, mw / count, mw * (np.arange(count) == 0))
        steps = Stacks(width, price + slope * mw * (np.arange(count) + 0.5) / count, 0 * width)
        return steps.reshape(*self.mw.shape[:-1], self.mw.shape[-1] * count)

    def to_pwl(self) -> "Stacks":
        """Convert step offers to continuous ones, by the method of Zhi et al.

        The curve starts at the first band's price and ends at the last band's. Where two bands
        meet it passes through the mean of their prices. Offers that already slope are kept.
        """
        used = self.mw > 0
        before, after = self.price.copy(), self.price.copy()
        bands = range(self.mw.shape[-1])
        for neighbour, order in ((before, bands), (after, bands[::-1])):
            last = np.full(self.mw.shape[:-1], np.nan)
            for band in order:
                neighbour[..., band] = np.where(np.isnan(last), self.price[..., band], last)
                last = np.where(used[..., band], self.price[..., band], last)
        start, end = (before + self.price) / 2, (self.price + after) / 2
        convert = used & ~(used & (self.slope != 0)).any(axis=-1, keepdims=True)
        slope = (end - start) / np.where(used, self.mw, 1.0)
        return Stacks(
            self.mw, np.where(convert, start, self.price), np.where(convert, slope, self.slope)
        )
