"""Sums of two numbers, a tenth of which training never sees."""

import random
import zlib
from typing import NamedTuple

DIGITS = 3


class Sum(NamedTuple):
    a: int
    b: int

    @property
    def prompt(self) -> str:
        return f"{self.a}+{self.b}="

    @property
    def answer(self) -> str:
        return str(self.a + self.b)

    @property
    def held_out(self) -> bool:
        return zlib.crc32(self.prompt.encode()) % 10 == 0


def numbers(digits: int) -> range:
    return range(10 ** (digits - 1) if digits > 1 else 0, 10**digits)


def draw(rng: random.Random, lengths: tuple[int, int], held_out: bool, chain: bool = False) -> Sum:
    """With `chain`, the tens add up to 9, so that the digits to their left depend on the units."""
    while True:
        a, b = (rng.choice(numbers(length)) for length in lengths)
        if (not chain or (a // 10 + b // 10) % 10 == 9) and Sum(a, b).held_out == held_out:
            return Sum(a, b)
