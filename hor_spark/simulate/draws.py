"""Random columns that hash their keys, so a store depends on neither the engine nor its tasks."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

from hor_spark.backends.text import Sql, listed, literal

_ID_SPACE = 16**10


def floor(number: Sql) -> Sql:
    return f"CAST(floor({number}) AS BIGINT)"


def pick(place: Sql, values: Iterable[str | float]) -> Sql:
    """Return the value at this place, counted from 0."""
    return f"$pick({place}, {listed(map(literal, values))})"


@dataclass(frozen=True)
class Dice:
    """The draws that belong to one thing, which `keys` identify. Each draw has a name."""

    seed: int
    keys: tuple[Sql, ...]

    def uniform(self, name: str) -> Sql:
        keys = listed(f"CAST({key} AS BIGINT)" for key in self.keys)
        bits = f"$salted($listed({literal(self.seed)}, {literal(name)}), {keys})"
        return f"(CAST($shift({bits}, 11) & {2**53 - 1} AS DOUBLE) / {literal(2.0**53)})"

    def chance(self, name: str, probability: float | Sql) -> Sql:
        limit = probability if isinstance(probability, str) else literal(float(probability))
        return f"({self.uniform(name)} < {limit})"

    def below(self, name: str, limit: int | Sql) -> Sql:
        return floor(f"{self.uniform(name)} * ({limit})")

    def choice(self, name: str, weights: Mapping[Any, int]) -> Sql:
        point = f"{self.uniform(name)} * {sum(weights.values())}"
        edges = list(accumulate(weights.values()))[:-1]
        return pick(" + ".join(f"CAST({point} >= {edge} AS INT)" for edge in edges), weights)


def hex_id(number: Sql, salt: int) -> Sql:
    """Return ten hex digits, different for each number. Some read as 0012345678 or 123e456789."""
    scrambled = f"(CAST({number} AS BIGINT) + {salt})"
    for factor in (6_700_417, 5_882_353, 7_368_787):  # odd, so each step is one to one
        scrambled = f"({scrambled} * {factor} % {_ID_SPACE})"
        scrambled = f"$xor({scrambled}, $shift({scrambled}, 20))"
    return f"lower(lpad(hex({scrambled}), 10, '0'))"
