"""Convert a grown tree and its estimates into the nodes that a model stores."""

from collections.abc import Mapping, Sequence

import numpy as np

from hor_spark.estimation.inference import Estimates
from hor_spark.model.bins import Feature
from hor_spark.model.tree import Node, Split, Stability, Verdict
from hor_spark.options import FitOptions
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Cells, finite
from hor_spark.stats.pvalues import log_chi2_tail
from hor_spark.tree.growing import GrowingNode, GrowingTrees


def export_nodes(
    growing: GrowingTrees,
    features: Sequence[Feature],
    estimates: Estimates,
    options: FitOptions,
    all_rows: Mapping[GrowingNode, Cells] | None = None,
    stabilities: Mapping[GrowingNode, Stability] | None = None,
) -> tuple[Node, ...]:
    """Return the first tree's nodes as `Node` records, with the root first.

    If the estimates come from a holdout, `all_rows` holds each node's table over all rows, and the
    nodes' `rows` and `bought` are taken from it.
    """
    index_of = {node: index for index, node in enumerate(growing.nodes(0))}
    nodes = []
    for node in index_of:
        estimate = estimates[node]
        counts = tables.counts(estimate.cells)
        all_counts = tables.counts(all_rows[node]) if all_rows else counts
        stability = (stabilities or {}).get(node)
        nodes.append(
            Node(
                rows=round(all_counts.sum()),
                bought=round(all_counts[:, 1].sum()),
                effects=estimate.effects,
                counts=tuple((float(unbought), float(bought)) for unbought, bought in counts),
                covariance=tuple(tuple(map(finite, row)) for row in estimate.covariance),
                split=_split(node, features, options, estimate.verdict, stability),
                children=node.children and (index_of[node.children[0]], index_of[node.children[1]]),
            )
        )
    return tuple(nodes)


def _split(
    node: GrowingNode,
    features: Sequence[Feature],
    options: FitOptions,
    verdict: Verdict | None,
    stability: Stability | None,
) -> Split | None:
    """Return the record of the node's split, or None if it has no split."""
    if (split := node.split) is None:
        return None
    feature = features[split.feature]
    q = split.q if split.clustered_q is None else split.clustered_q
    needs_adjusting = node.children and options.corrected and not (options.holdout or verdict)
    return Split(
        feature=feature.name,
        left_bins=tuple(np.flatnonzero(~split.goes_right[: feature.size]).tolist()),
        seen_bins=tuple(np.flatnonzero(split.rows).tolist()),
        q=q,
        p_value=float(np.exp(log_chi2_tail(q, split.correction.cut_df))),
        p_adjusted=float(np.exp(split.own_log_p)),
        q_unclustered=None if split.clustered_q is None else split.q,
        robust=verdict,
        undone_because=node.undone_because,
        stability=None if node.is_by_money else stability,
        by_money=node.is_by_money or None,
        selection=split.selection(options.p_max) if needs_adjusting else None,
    )
