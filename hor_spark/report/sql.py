"""The tree as a Spark SQL expression. It routes every value as `Tree.assign` does."""

from hor_spark.model.bins import Feature
from hor_spark.model.tree import Tree
from hor_spark.report.conditions import Condition, value_text

_TIME_TYPES = {"date": "DATE", "timestamp": "TIMESTAMP", "local-timestamp": "TIMESTAMP_NTZ"}


def segment_sql(tree: Tree) -> str:
    ids = tree.segment_ids()

    def expression(index: int, indent: str) -> str:
        node = tree.nodes[index]
        if not (node.split and node.children):
            return str(ids[index])
        left, right = (expression(child, indent + "  ") for child in node.children)
        goes_left = _predicate(Condition.of(tree, node.split, left=True))
        return f"CASE\n{indent}  WHEN {goes_left} THEN {left}\n{indent}  ELSE {right}\n{indent}END"

    return expression(0, "") if len(ids) > 1 else "CASE WHEN TRUE THEN 0 END"


def _predicate(left: Condition) -> str:
    """True for the left child's rows. A null, like false, falls to the ELSE."""
    feature = left.feature
    column = "`" + feature.name.replace("`", "``") + "`"
    missing = f"{column} IS NULL"
    if feature.kind == "number":
        missing += f" OR isnan({column})"
    terms = [missing] if left.takes_missing else []
    if not feature.ordered:
        if names := left.categories(left.bins):
            text = f"CAST({column} AS STRING)"
            text = f"lower({text})" if feature.is_flag else text
            terms.append(f"{text} IN ({', '.join(map(_text, names))})")
    elif (high := left.bounds()[1]) is None:
        terms.append(f"NOT ({missing})")
    else:
        # NaN is above every number in SQL, so it never passes this test.
        terms.append(f"{column} <= {_literal(feature, high)}")
    return " OR ".join(terms)


def _literal(feature: Feature, cut: int | float) -> str:
    text = value_text(feature, cut)
    if feature.kind in _TIME_TYPES:
        return f"{_TIME_TYPES[feature.kind]} '{text}'"
    # Without an exponent, a fraction would be a decimal and not a double.
    return text if isinstance(cut, int) or "e" in text else f"{text}e0"


def _text(value: str) -> str:
    # Spark replaces ${...} by a setting's value before it parses, even within quotes.
    return "'" + value.replace("\\", "\\\\").replace("'", "\\'").replace("${", "$\\{") + "'"
