"""The tree by brute force: every candidate is a mask over the rows. No bins, no histograms."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import special, stats


@dataclass
class Rows:
    features: dict
    weights: np.ndarray  # [row, arm]: how much of the row is in each arm
    y: np.ndarray

    @classmethod
    def of(cls, frame, names):
        t = frame.t.to_numpy(dtype=float)
        whole = (t == np.floor(t)).all()
        weights = np.eye(int(t.max()) + 1)[t.astype(int)] if whole else np.c_[1 - t, t]
        return cls({name: frame[name] for name in names}, weights, frame.y.to_numpy())

    def table(self, mask):
        return np.array([self.weights[mask & (self.y == y)].sum(axis=0) for y in (0, 1)]).T


def value(table, arms):
    """The best of these arms' log odds ratios, and its variance."""
    n = table + 0.5
    options = [
        (math.log(n[a, 1] * n[0, 0] / (n[a, 0] * n[0, 1])), (1 / n[[0, a]]).sum()) for a in arms
    ]
    theta, variance = max(options, key=lambda option: option[0])
    return (max(theta, 0) if len(table) > 2 else theta), variance


def compare(rows, left, right, min_cell=0, min_leaf=1, min_share=0, min_arm=1):
    """Q, the gap and u of two masks; None if the split is not admissible."""
    a, b = rows.table(left), rows.table(right)
    smaller = min(left.sum(), right.sum())
    sizes = np.minimum(a.sum(axis=1), b.sum(axis=1))
    fine = (np.minimum(a, b).min(axis=1) >= min_cell) & (sizes >= min_arm)
    arms = [arm for arm in range(1, len(a)) if fine[arm]]
    if smaller < max(min_leaf, min_share * (left | right).sum()) or not fine[0] or not arms:
        return None
    if min_arm > 1 and sizes.min() < min_arm:
        return None
    (theta_a, var_a), (theta_b, var_b) = value(a, arms), value(b, arms)
    return (theta_a - theta_b) ** 2 / (var_a + var_b), theta_a - theta_b, var_b / (var_a + var_b)


def numeric_scans(column, node):
    x = column.to_numpy(dtype=float)
    lefts = [node & (x <= cut) for cut in np.unique(x[node & ~np.isnan(x)])]
    missing = node & np.isnan(x)
    return [lefts, [left | missing for left in lefts]] if missing.any() else [lefts]


def category_scan(rows, column, node):
    """The cuts in the order of the shrunken effects, and Cochran's p over all categories."""
    labels = column.fillna("").to_numpy()
    groups = [node & (labels == label) for label in sorted(set(labels[node]))]
    tables = [rows.table(group) for group in groups]
    assert all(table.sum(axis=1).all() for table in tables), "the oracle needs every arm"
    theta, variance = np.array([value(table, range(1, len(table))) for table in tables]).T
    if len(groups) == 1:
        return [[]], 1.0
    w = 1 / variance
    mean = np.average(theta, weights=w)
    q = (w * (theta - mean) ** 2).sum()
    tau2 = max(1e-9, (q - len(groups) + 1) / (w.sum() - (w**2).sum() / w.sum()))
    order = np.argsort(tau2 / (tau2 + variance) * (theta - mean))
    lefts = [np.any([groups[g] for g in order[:k]], axis=0) for k in range(1, len(groups))]
    return [lefts], stats.chi2.sf(q, len(groups) - 1)


def hunter_worsley(q, us):
    b = math.sqrt(q)
    p = 2 * stats.norm.sf(b)
    for u, v in pairwise(us):
        rho = math.sqrt(min(u, v) * (1 - max(u, v)) / (max(u, v) * (1 - min(u, v))))
        p += 4 * special.owens_t(b, math.sqrt((1 - rho) / (1 + rho)))
    return p


def predicts_outcome(rows, column, node):
    """Whether scipy's χ² of the purchase rate passes 1%, over all categories or at the best cut."""

    def pearson(groups):
        table = [np.bincount(rows.y[group], minlength=2) for group in groups]
        return stats.chi2_contingency(table, correction=False)

    if len(set(rows.y[node])) == 1:
        return False
    if column.dtype.kind == "O":
        labels = column.fillna("").to_numpy()
        return pearson([node & (labels == label) for label in set(labels[node])]).pvalue <= 0.01
    lefts = [left for left in numeric_scans(column, node)[0] if (node & ~left).any()]
    q = max(pearson([left, node & ~left]).statistic for left in lefts)
    return hunter_worsley(q, [left.sum() / node.sum() for left in lefts]) <= 0.01


def best_split(rows, node, corrected, p_max=0.05, min_ratio=1.0, **limits):
    """(feature, left mask, Q, adjusted p), or None."""
    candidates, tested, favoured = [], [], []
    for name, column in rows.features.items():
        group_p = None
        if column.dtype.kind == "O":
            scans, group_p = category_scan(rows, column, node)
        else:
            scans = numeric_scans(column, node)
        scans = [
            [
                (*test, left)
                for left in scan
                if (test := compare(rows, left, node & ~left, **limits))
            ]
            for scan in scans
        ]
        if not any(scans):
            continue
        tested.append(name)
        favoured += [name] if corrected and predicts_outcome(rows, column, node) else []
        q, gap, _, left = max((cut for scan in scans for cut in scan), key=lambda cut: cut[0])
        p = stats.chi2.sf(q, 1)
        if corrected and group_p is None:
            p = sum(hunter_worsley(q, [cut[2] for cut in scan]) for scan in scans if scan)
        elif corrected:
            p = max(p, group_p)
        if abs(gap) >= math.log(min_ratio):
            candidates.append((p, name, left, q))
    if not candidates:
        return None
    favoured = favoured or tested
    share = {name: 0.5 / len(tested) + 0.5 * (name in favoured) / len(favoured) for name in tested}
    p, name, left, q = min(candidates, key=lambda candidate: candidate[0] / share[candidate[1]])
    if corrected:
        p, p_max = p / share[name] * (rows.weights.shape[1] - 1), p_max * node.mean()
    return (name, left, q, p) if p <= p_max else None


def grow(rows, max_depth=3, **rule):
    """The splits, as (depth, feature, Q, adjusted p), and the leaves' masks."""
    level, splits, leaves = [np.ones(len(rows.y), dtype=bool)], [], []
    for depth in range(max_depth):
        parents, level = level, []
        for node in parents:
            if split := best_split(rows, node, **rule):
                name, left, q, p = split
                splits.append((depth, name, q, p))
                level += [left, node & ~left]
            else:
                leaves.append(node)
    return splits, leaves + level


def partition(masks):
    return {frozenset(np.flatnonzero(mask)) for mask in masks}


def model_partition(model, frame):
    segments = model.transform(frame).hor_segment.to_numpy()
    return partition(segments == segment for segment in set(segments))
