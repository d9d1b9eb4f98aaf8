"""Random columns made by hashing keys, so that engine and partitioning cannot change a store."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

from hor_spark.backends.sql_text import Sql, listed, literal

_ID_SPACE = 16**10  # JD's ids have ten hex digits


def floor(number: Sql) -> Sql:
    return f"CAST(floor({number}) AS BIGINT)"


def pick(index: Sql, values: Iterable[str | float]) -> Sql:
    """Return the value at this index, counted from 0."""
    return f"$pick({index}, {listed(map(literal, values))})"


@dataclass(frozen=True)
class Dice:
    """Random draws for the entity that `keys` identify, such as a user.

    Draws with different names are independent, and the same name gives the same value.
    """

    seed: int
    keys: tuple[Sql, ...]

    def uniform(self, name: str) -> Sql:
        """Return a number in [0, 1), from 53 bits of the hash, which is what a double holds."""
        keys = listed(f"CAST({key} AS BIGINT)" for key in self.keys)
        bits = f"$salted($listed({literal(self.seed)}, {literal(name)}), {keys})"
        return f"(CAST($shift({bits}, 11) & {2**53 - 1} AS DOUBLE) / {literal(2.0**53)})"

    def chance(self, name: str, probability: float | Sql) -> Sql:
        """Return true with this probability."""
        limit = probability if isinstance(probability, str) else literal(float(probability))
        return f"({self.uniform(name)} < {limit})"

    def below(self, name: str, limit: int | Sql) -> Sql:
        """Return a whole number from 0 to `limit` - 1."""
        return floor(f"{self.uniform(name)} * ({limit})")

    def choice(self, name: str, weights: Mapping[Any, int]) -> Sql:
        """Return one of the keys of `weights`, with chances in proportion to the weights."""
        point = f"{self.uniform(name)} * {sum(weights.values())}"
        edges = list(accumulate(weights.values()))[:-1]
        return pick(" + ".join(f"CAST({point} >= {edge} AS INT)" for edge in edges), weights)


def hex_id(number: Sql, salt: int) -> Sql:
    """Return ten hex digits, unique to the number. Some look numeric: 0012345678, 123e456789."""
    scrambled = f"(CAST({number} AS BIGINT) + {salt})"
    for factor in (6_700_417, 5_882_353, 7_368_787):  # odd, so each step is one to one
        scrambled = f"({scrambled} * {factor} % {_ID_SPACE})"
        scrambled = f"$xor({scrambled}, $shift({scrambled}, 20))"
    return f"lower(lpad(hex({scrambled}), 10, '0'))"
