"""Which actions a bias could change, and the model with its withheld actions marked."""

from dataclasses import replace

import numpy as np

from hor_spark.model.diagnostics import WITHHELD
from hor_spark.model.forest import Forest, RowBand
from hor_spark.model.tree import FittedModel, Node
from hor_spark.policy.decisions import decision_for
from hor_spark.policy.grouping import ForestBands, grouping_of

_MOVES_ROWS = 0.05  # a larger shift changes the action of many of a forest's rows


def shown_nodes(model: FittedModel) -> list[int]:
    """Return the nodes that have a decision: the root and the leaves."""
    return sorted({0, *model.segment_ids()})


def at_risk(model: FittedModel, shift: float | None) -> dict[str, list[int] | None]:
    """Return the values of a diagnostic that withholds the actions which a bias could change.

    The true effect may lie `shift` above the estimate, on the scale of comparison. None is a bias
    of unknown size. The result is empty if no action is at risk.
    """
    has_bands = isinstance(grouping_of(model), ForestBands)
    if shift is None or (has_bands and abs(shift) > _MOVES_ROWS):
        return {"nodes": None}
    nodes = [i for i in shown_nodes(model) if _could_change(model, model.nodes[i], shift)]
    return {"nodes": nodes} if nodes else {}


def _could_change(model: FittedModel, node: Node, shift: float) -> bool:
    """Return whether the shift takes the estimate, or an end of its interval, past break-even."""
    decision, effect = decision_for(model, node), model.effect
    if decision.break_even is None:
        return True
    figure = node.effects[0].interval if effect.dose else decision.risk_ratio
    beyond = effect.compared(figure.values) - effect.compared(decision.break_even)
    return bool(((beyond > 0) != (beyond + shift > 0)).any())


def with_actions_withheld(model: FittedModel) -> FittedModel:
    """Return the model with a reason on each node and band that a diagnostic withholds."""
    withholding = [d for d in model.diagnostics if d.outcome == WITHHELD]

    def reason(kind: str, index: int) -> str | None:
        for diagnostic in withholding:
            if diagnostic.values.get("nodes") is None or index in diagnostic.values.get(kind, ()):
                return diagnostic.code
        return None

    if not withholding:
        return model
    nodes = (replace(node, withheld=reason("nodes", i)) for i, node in enumerate(model.nodes))
    model = replace(model, nodes=tuple(nodes))
    if isinstance(model, Forest) and model.money:
        bands = (_withheld(band, reason("bands", i)) for i, band in enumerate(model.money.bands))
        model = replace(model, money=replace(model.money, bands=tuple(bands)))
    return model


def _withheld(band: RowBand, reason: str | None) -> RowBand:
    """Return the band with all its rows at "cannot tell", if there is a reason."""
    if reason is None:
        return band
    by_arm = np.sum(band.verdicts, axis=0)
    none = (0.0,) * len(by_arm)
    return replace(band, withheld=reason, verdicts=(none, tuple(by_arm.tolist()), none))
