"""A policy's columns as SQL. Spark, the in-process engine and `to_sql` all run these."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from hor_spark.errors import InputError
from hor_spark.model.amounts import Single
from hor_spark.policy.offer_rule import (
    CONTROL_DIGITS,
    LOT_DIGITS,
    ORDER_DIGITS,
    WHOLE_FLOATS,
    OfferRule,
)
from hor_spark.report.sql import Dialect, literals
from hor_spark.stats.cells import Array

OFFER, RANK, CONTROL = "hor_offer", "hor_rank", "hor_control"
DISCOUNT, PRICE = "hor_discount", "hor_price"


def offer_names(rule: OfferRule) -> list[str]:
    """Return the names of the columns that a policy adds, in order."""
    by_arm = [f"{OFFER}_{arm}" for arm in rule.actions]
    return [OFFER, RANK, CONTROL, *(by_arm if rule.depths is None else [DISCOUNT, PRICE])]


@dataclass(frozen=True)
class OfferSql:
    """Writes the expressions of one rule."""

    rule: OfferRule
    dialect: Dialect
    segment: str  # gives a row's segment or band, and null where its offer is withheld

    def columns(self) -> dict[str, str]:
        """Return each column's expression, by name."""
        rule = self.rule
        offer = self._unless_control(np.array([*rule.actions, None], dtype=object))
        is_chosen = self._by_action(["TRUE"] * len(rule.actions) + ["FALSE"])
        order = f"ORDER BY {self.priority()} NULLS LAST, {self.order()}"
        expressions = [
            offer,
            f"CASE WHEN {self.priority()} IS NOT NULL THEN rank() OVER ({order}) END",
            f"({self._is_control()} AND {is_chosen})" if rule.draws.control_share else "FALSE",
        ]
        if rule.depths is None:
            expressions += map(self._unless_control, np.eye(len(rule.actions) + 1)[:-1])
        else:
            discount = self._unless_control(np.r_[rule.depths, 0.0])
            expressions += [discount, f"{self._amount(rule.price)} * (1 - {discount})"]
        return dict(zip(offer_names(rule), expressions, strict=True))

    def priority(self) -> str:
        """Return the number by which groups are ranked. It is null for a withheld row."""
        last = self.rule.priority.max(initial=0) + 1
        return self._by_group(
            list(map(str, self.rule.priority)), str(last), "CAST(NULL AS INTEGER)"
        )

    def order(self) -> str:
        """Return the text by which a group's rows are ranked."""
        return self._digits(0, ORDER_DIGITS)

    def _digits(self, start: int, length: int) -> str:
        draws, texts = self.rule.draws, []
        for name in draws.ids:
            column = self.dialect.name(name)
            if name in draws.floating:
                whole = f"CAST(floor({column}) AS BIGINT)"
                column = f"CASE WHEN abs({column}) < {WHOLE_FLOATS:.0e} THEN {whole} END"
            texts.append(f"coalesce(CAST({column} AS {self.dialect.string_type}), '')")
        joined = " || '|' || ".join([f"'{draws.seed}'", *texts])
        return f"substr(md5({joined}), {start + 1}, {length})"

    def _is_control(self) -> str:
        cut = f"{self.rule.draws.control_cut:0{CONTROL_DIGITS}x}"
        return f"{self._digits(ORDER_DIGITS, CONTROL_DIGITS)} < '{cut}'"

    def _unless_control(self, values: Array) -> str:
        """Return the value of a row's action. The last of the `values` is for no offer."""
        texts = literals(values, self.dialect)
        if not self.rule.draws.control_share:
            return self._by_action(texts)
        return f"CASE WHEN {self._is_control()} THEN {texts[-1]} ELSE {self._by_action(texts)} END"

    def _by_action(self, texts: Sequence[str]) -> str:
        by_group = [texts[action] for action in self.rule.action]
        if split := self.rule.split:
            is_drawn = f"{self._digits(0, LOT_DIGITS)} < '{split.cut:0{LOT_DIGITS}x}'"
            by_group[split.group] = (
                f"CASE WHEN {is_drawn} THEN {texts[split.action]} ELSE {by_group[split.group]} END"
            )
        return self._by_group(by_group, texts[-1], texts[-1])

    def _by_group(self, texts: Sequence[str], in_no_group: str, withheld: str) -> str:
        cases = [
            f"  WHEN {segment} THEN {self._by_margin(list(groups), texts, in_no_group)}\n"
            for segment, groups in groupby(range(len(texts)), self.rule.segment.__getitem__)
        ]
        return f"CASE {self.segment}\n{''.join(cases)}  ELSE {withheld}\nEND"

    def _by_margin(self, groups: list[int], texts: Sequence[str], thinner: str) -> str:
        """Return the text of the first of a segment's groups that allows the row's cost share."""
        if not (margins := self.rule.margins):
            return texts[groups[0]]
        if self.rule.price is None:
            raise InputError(
                "A row's discount depends on its margin, and so on its regular price. Name that "
                "column under price, or make a price list."
            )
        price = self._amount(self.rule.price)
        share = f"{self._amount(margins.unit_cost)} / nullif({price}, 0)"
        share = f"CASE WHEN {price} > 0 AND {share} >= 0 THEN {share} END"
        cases = [
            f"    WHEN {share} <= {self._amount(margins.highest[max(run)])} THEN {text}\n"
            for text, run in groupby(groups, texts.__getitem__)
        ]
        return f"CASE\n{''.join(cases)}    ELSE {thinner}\n  END"

    def _amount(self, amount: Single | None) -> str:
        if isinstance(amount, str):
            return self.dialect.double.format(self.dialect.name(amount))
        return literals(np.array([amount], dtype=float), self.dialect)[0]
