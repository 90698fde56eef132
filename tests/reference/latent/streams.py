"""The random numbers that a seed stands for, so that a sampled chain can be followed exactly."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from ..weights import Array

WORD = 2**32


@dataclass(frozen=True)
class Stream:
    """Philox4x32-10 under one key."""

    key: int

    def words(self, index: int, lane: int = 0) -> list[int]:
        counter, key = [index % WORD, index // WORD, 0, lane], [self.key % WORD, self.key // WORD]
        for _ in range(10):
            high0, low0 = divmod(0xD2511F53 * counter[0], WORD)
            high1, low1 = divmod(0xCD9E8D57 * counter[2], WORD)
            counter = [high1 ^ counter[1] ^ key[0], low1, high0 ^ counter[3] ^ key[1], low0]
            key = [(key[0] + 0x9E3779B9) % WORD, (key[1] + 0xBB67AE85) % WORD]
        return counter

    def fork(self, label: int) -> "Stream":
        low, high, *_ = self.words(label, lane=1)
        return Stream(high * WORD + low)

    def uniform(self, index: int) -> float:
        high, low, *_ = self.words(index)
        return (high * WORD + low) / WORD**2

    def normals(self, count: int) -> Array:
        words = [word for index in range(count // 4 + 1) for word in self.words(index)]
        # A word is signed, and its first 24 bits name the middle of an interval.
        shares = [(((word ^ WORD // 2) >> 8) + 0.5) / 2**24 for word in words[:count]]
        return np.array([NormalDist().inv_cdf(share) for share in shares])
