"""Random streams keyed by seed, name and time, so that no draw depends on any other."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg.lapack import dtbtrs

from marketsim.system.values import Floats

BLOCK = 288
MEMORY = 8  # time constants; what is older has a weight below 0.04%


def stream(seed: int, name: str, when: int) -> np.random.Generator:
    key = hashlib.blake2b(f"{seed}/{when}/{name}".encode(), digest_size=16).digest()
    return np.random.default_rng(int.from_bytes(key, "little"))


@dataclass
class Blocks:
    """A series without end that is made a block at a time, and keeps only the latest blocks."""

    make: Callable[[int], Floats]
    length: int
    keep: int = 20
    _made: dict[int, Floats] = field(default_factory=dict)
    _joined: tuple[range, Floats] | None = None

    def block(self, number: int) -> Floats:
        if number not in self._made:
            if len(self._made) >= self.keep:
                del self._made[next(iter(self._made))]
            self._made[number] = self.make(number)
        return self._made[number]

    def window(self, first: int, count: int) -> Floats:
        number, offset = divmod(first, self.length)
        numbers = range(number, (first + count - 1) // self.length + 1)
        if len(numbers) == 1:
            return self.block(number)[offset : offset + count]
        if self._joined is None or self._joined[0] != numbers:
            self._joined = numbers, np.concatenate([self.block(k) for k in numbers])
        return self._joined[1][offset : offset + count]


def autoregress(white: Floats, correlation: float) -> Floats:
    """Turn independent standard normals into a stationary AR(1) series along the first axis."""
    shocks = white * math.sqrt(1 - correlation**2)
    shocks[0] = white[0]
    bands = np.full((2, len(white)), -correlation, order="F")  # the diagonal is taken to be 1
    return np.asarray(dtbtrs(bands, shocks, uplo="L", diag="U")[0])


class Noise:
    """A standard normal series that persists for about `steps` steps, and can be read anywhere."""

    def __init__(self, seed: int, name: str, steps: float) -> None:
        self.seed, self.name, self.correlation = seed, name, math.exp(-1 / steps)
        self._past = math.ceil(MEMORY * steps)
        self._white = Blocks(self._draw, BLOCK, keep=self._past // BLOCK + 4)

    def _draw(self, block: int) -> Floats:
        return stream(self.seed, self.name, block).standard_normal(BLOCK)

    def block(self, number: int) -> Floats:
        white = self._white.window(number * BLOCK - self._past, self._past + BLOCK)
        return autoregress(white, self.correlation)[self._past :]
