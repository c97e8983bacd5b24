"""Makes many generators at once, each just as `np.random.default_rng(key)` would.

Seeding one takes NumPy four times as long as drawing a day's numbers from it. The constants are
those of its `SeedSequence` (after O'Neill's `seed_seq_fe`), whose output NumPy promises to keep.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISeedSequence

WORDS = 4


def _powers(first: int, factor: int, count: int) -> Any:
    return np.array([first * factor**k % 2**32 for k in range(count + 1)], np.uint32)[:, None]


MIXING, OUTPUT = _powers(0x43B0D7E5, 0x931E8875, WORDS**2), _powers(0x8B51F9DD, 0x58F38DED, 8)


class _Ready(ISeedSequence):
    def __init__(self, state: Any) -> None:
        self.state = state

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Any:
        return self.state


def _hashed(words: Any, constants: Any) -> Any:
    words = (words ^ constants[:-1]) * constants[1:]
    return words ^ (words >> 16)


def generators(keys: Sequence[bytes]) -> Iterator[np.random.Generator]:
    """Each key is a little-endian integer of 16 bytes."""
    pool = _hashed(np.frombuffer(b"".join(keys), "<u4").reshape(-1, WORDS).T, MIXING[: WORDS + 1])
    for word in range(WORDS):
        others, at = np.arange(WORDS) != word, WORDS + (WORDS - 1) * word
        mixed = 0xCA01F9DD * pool[others] - 0x4973F715 * _hashed(
            pool[word], MIXING[at : at + WORDS]
        )
        pool[others] = mixed ^ (mixed >> 16)
    states = np.ascontiguousarray(_hashed(np.tile(pool, (2, 1)), OUTPUT).T, "<u4").view("<u8")
    return (np.random.Generator(np.random.PCG64(_Ready(state))) for state in states)  # type: ignore[arg-type]
