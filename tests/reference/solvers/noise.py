"""gyre's random numbers, from their definition: Philox4x32-10, and the normal quantile."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from ..weights import Array

MASK = 0xFFFFFFFF
NORMAL = NormalDist()


def philox(counter: tuple[int, int, int, int], key: tuple[int, int]) -> tuple[int, int, int, int]:
    (a, b, c, d), (low, high) = counter, key
    for _ in range(10):
        first, second = 0xD2511F53 * a, 0xCD9E8D57 * c
        a, b, c, d = second >> 32 ^ b ^ low, second & MASK, first >> 32 ^ d ^ high, first & MASK
        low, high = low + 0x9E3779B9 & MASK, high + 0xBB67AE85 & MASK
    return a, b, c, d


@dataclass
class Stream:
    key: tuple[int, int]

    @staticmethod
    def of(seed: int) -> "Stream":
        return Stream((seed & MASK, seed >> 32))

    def fork(self, *labels: int) -> "Stream":
        key = self.key
        for label in labels:
            key = philox((label & MASK, label >> 32 & MASK, 0, 1), key)[:2]
        return Stream(key)

    def uniform(self, index: int) -> float:
        high, low, *_ = philox((index, 0, 0, 0), self.key)
        return ((high << 32 | low) >> 11) / 2**53

    def normals(self, shape: tuple[int, ...], cut: bool = False) -> Array:
        """Of deviation 1, with a stream for each row. `cut` drops what lies beyond 2 first."""
        rows, width = shape
        keys = [self.fork(row).key for row in range(rows)]
        words = np.array([philox((i, 0, 0, 0), key) for key in keys for i in range(width // 4)])
        signed = (words.astype(np.uint32).view(np.int32) >> 7 | 1).ravel() / 2**24
        mass, stretch = (2 * NORMAL.cdf(2) - 1, 1.136847) if cut else (1, 1)
        draws = [NORMAL.inv_cdf((1 + mass * x) / 2) for x in signed.tolist()]
        return np.asarray(stretch * np.reshape(draws, shape))
