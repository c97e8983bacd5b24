"""Counts and lists as messages, notes and reports put them."""

from collections.abc import Iterable

MOST_NAMES = 12


def listed(names: Iterable[str]) -> str:
    """Names for a note, of which only the first few are spelt out."""
    every = list(names)
    more = len(every) - MOST_NAMES
    return ", ".join(every[:MOST_NAMES]) + f" and {more} more" * (more > 0)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
