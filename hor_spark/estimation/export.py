"""From a grown tree and its estimates to the nodes that a model stores."""

from collections.abc import Mapping, Sequence

import numpy as np

from hor_spark.estimation.inference import Estimates
from hor_spark.model.bins import Feature
from hor_spark.model.tree import Node, Split, Stability, Verdict
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Cells, finite
from hor_spark.stats.pvalues import log_chi2_tail
from hor_spark.tree.growing import GrowingNode, GrowingTrees


def export_nodes(
    growing: GrowingTrees,
    features: Sequence[Feature],
    estimates: Estimates,
    all_rows: Mapping[GrowingNode, Cells] | None = None,
    stabilities: Mapping[GrowingNode, Stability] | None = None,
) -> tuple[Node, ...]:
    """Return the first tree. `all_rows` holds the nodes' tables if estimates saw only a part."""
    places = {node: place for place, node in enumerate(growing.nodes(0))}
    nodes = []
    for node in places:
        estimate = estimates[node]
        counts = tables.counts(estimate.cells)
        everybody = tables.counts(all_rows[node]) if all_rows else counts
        nodes.append(
            Node(
                rows=round(everybody.sum()),
                bought=round(everybody[:, 1].sum()),
                effects=estimate.effects,
                counts=tuple((float(unbought), float(bought)) for unbought, bought in counts),
                covariance=tuple(tuple(map(finite, row)) for row in estimate.covariance),
                split=_split(node, features, estimate.verdict, (stabilities or {}).get(node)),
                children=node.children and (places[node.children[0]], places[node.children[1]]),
            )
        )
    return tuple(nodes)


def _split(
    node: GrowingNode,
    features: Sequence[Feature],
    verdict: Verdict | None,
    stable: Stability | None,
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
        robust=verdict,
        undone_because=node.undone_because,
        stability=stable,
    )
