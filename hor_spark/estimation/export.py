"""From the grown tree to the fitted one's records."""

from collections.abc import Mapping, Sequence

import numpy as np

from hor_spark.estimation.estimates import Findings
from hor_spark.model.bins import Feature
from hor_spark.model.tree import Node, Split, Stability
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Cells
from hor_spark.stats.pvalues import log_chi2_tail
from hor_spark.tree.growing import GrowingNode, GrowingTrees


def export_nodes(
    growing: GrowingTrees,
    features: Sequence[Feature],
    findings: Findings,
    all_rows: Mapping[GrowingNode, Cells] | None = None,
    stabilities: Mapping[GrowingNode, Stability] | None = None,
) -> tuple[Node, ...]:
    """Return the first tree. `all_rows` holds the nodes' tables if the findings saw only a part."""
    grown = growing.nodes(0)
    index = {node: place for place, node in enumerate(grown)}
    frozen = []
    for node in grown:
        counts = tables.counts(findings.cells(node))
        everybody = tables.counts(all_rows[node]) if all_rows else counts
        frozen.append(
            Node(
                rows=round(everybody.sum()),
                bought=round(everybody[:, 1].sum()),
                effects=findings.effects(node),
                counts=tuple((float(unbought), float(bought)) for unbought, bought in counts),
                split=_split(node, features, findings, (stabilities or {}).get(node)),
                children=node.children and (index[node.children[0]], index[node.children[1]]),
            )
        )
    return tuple(frozen)


def _split(
    node: GrowingNode, features: Sequence[Feature], findings: Findings, stable: Stability | None
) -> Split | None:
    if (split := node.split) is None:
        return None
    feature = features[split.feature]
    q = split.q if split.clustered_q is None else split.clustered_q
    return Split(
        feature=feature.name,
        left_bins=tuple(np.flatnonzero(~split.goes_right[: feature.size]).tolist()),
        seen_bins=tuple(np.flatnonzero(split.rows).tolist()),
        q=q,
        p_value=float(np.exp(log_chi2_tail(q, split.correction.cut_df))),
        p_adjusted=float(np.exp(split.log_p(split.q))),
        q_unclustered=None if split.clustered_q is None else split.q,
        robust=findings.verdict(node),
        undone_because=node.undone_because,
        stability=stable,
    )
