"""Random columns that hash their keys, so a store does not depend on how Spark divides it."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

from pyspark.sql import Column
from pyspark.sql import functions as F

_ID_SPACE = 16**10


@dataclass(frozen=True)
class Dice:
    """The draws that belong to one thing, which `keys` identify. Each draw has a name."""

    seed: int
    keys: tuple[Column, ...]

    def uniform(self, name: str) -> Column:
        bits = F.xxhash64(F.lit(self.seed), F.lit(name), *(key.cast("long") for key in self.keys))
        return F.shiftrightunsigned(bits, 11) / 2.0**53

    def chance(self, name: str, probability: float | Column) -> Column:
        return self.uniform(name) < probability

    def below(self, name: str, limit: int | Column) -> Column:
        return F.floor(self.uniform(name) * limit)

    def choice(self, name: str, weights: Mapping[Any, float]) -> Column:
        point = self.uniform(name) * sum(weights.values())
        passed = [(point >= edge).cast("int") for edge in list(accumulate(weights.values()))[:-1]]
        return F.array(*map(F.lit, weights))[sum(passed, F.lit(0))]


def hex_id(number: Column, salt: int) -> Column:
    """Return ten hex digits, different for each number. Some read as 0012345678 or 123e456789."""
    scrambled = number.cast("long") + salt
    for factor in (6_700_417, 5_882_353, 7_368_787):  # odd, so each step is one to one
        scrambled = F.pmod(scrambled * factor, F.lit(_ID_SPACE))
        scrambled = scrambled.bitwiseXOR(F.shiftright(scrambled, 20))
    return F.lower(F.lpad(F.hex(scrambled), 10, "0"))
