"""A model as versioned JSON. Nothing is pickled."""

import hashlib
import json
from typing import Any

from pydantic import TypeAdapter, ValidationError
from pydantic_core import SchemaValidator

from hor_spark.errors import InputError
from hor_spark.model.bins import MOST_BINS
from hor_spark.model.forest import LEAF, Forest
from hor_spark.model.migrations import MODEL_VERSION, upgraded_model
from hor_spark.model.records import as_plain, stored_fields
from hor_spark.model.tree import FittedModel, Tree

# Within these three limits, reading a model takes under 2 GB, whatever the file holds.
MOST_BYTES = 128 << 20  # the size of the file
_MOST_VALUES = 8_000_000  # counted by their commas
_MOST_GROUPS = 2_000_000  # lists and objects, counted by their opening brackets
_DEEPEST = 30  # the largest `max_depth` that a fit accepts


def model_id(tree: FittedModel) -> str:
    """Return a digest of the nodes and features, so equal fits have equal ids on any engine."""
    content: list[Any] = [tree.features, tree.nodes]
    content += tree.trees if isinstance(tree, Forest) else ()
    return hashlib.sha256(
        json.dumps(content, sort_keys=True, default=stored_fields).encode()
    ).hexdigest()[:12]


def dumps(tree: FittedModel, identity: str) -> str:
    """Return a tree or a forest as the text of model.json. `identity` is its model id."""
    kind = "forest" if isinstance(tree, Forest) else "tree"
    content = {"format_version": MODEL_VERSION, "kind": kind, "model_id": identity}
    content |= stored_fields(tree)
    content["reports"] = as_plain(tree.reports)
    indent = 1 if kind == "tree" else None
    text = json.dumps(content, indent=indent, allow_nan=False, default=stored_fields) + "\n"
    _check_size(text.encode(), "This model")
    return text


def _check_size(text: bytes, source: str) -> None:
    """Raise an `InputError` if this JSON exceeds the limits of a model file."""
    groups = text.count(b"[") + text.count(b"{")
    if len(text) > MOST_BYTES or text.count(b",") > _MOST_VALUES or groups > _MOST_GROUPS:
        raise InputError(
            f"{source} is larger than a model file may be: {MOST_BYTES >> 20} MB, with "
            f"{_MOST_VALUES:,} values in {_MOST_GROUPS:,} lists."
        )


def _failing_fast(schema: Any) -> Any:
    """Return a copy of a pydantic core schema that stops at the first bad value of each list.

    Otherwise a damaged file could make pydantic describe millions of errors.
    """
    if isinstance(schema, dict):
        fast = {"fail_fast": True} if schema.get("type") in ("tuple", "list") else {}
        return {key: _failing_fast(part) for key, part in schema.items()} | fast
    return [_failing_fast(part) for part in schema] if isinstance(schema, list) else schema


def loads(text: bytes, source: str) -> tuple[FittedModel, str]:
    """Parse, upgrade and validate the JSON of a model. Return the tree or forest, and its id.

    `source` names the file in error messages.
    """
    _check_size(text, source)
    try:
        content = json.loads(text)
        version, identity = content["format_version"], str(content["model_id"])
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"{source} is not a hor-spark model, or it is damaged.") from None
    if version not in range(1, MODEL_VERSION + 1):
        raise InputError(
            f"{source} has format_version {version!r}, and this hor-spark reads up to "
            f"{MODEL_VERSION}. Upgrade hor-spark to open it."
        )
    try:
        content = upgraded_model(content)
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(f"{source} is damaged: its parts do not fit ({error!r}).") from None
    try:
        schema = TypeAdapter(Forest if content.get("kind") == "forest" else Tree).core_schema
        tree: FittedModel = SchemaValidator(_failing_fast(schema)).validate_python(content)
    except ValidationError as error:
        first_error = error.errors(include_input=False)[0]
        location = ".".join(map(str, first_error["loc"]))
        raise InputError(f"{source} is damaged at {location}: {first_error['msg']}.") from None
    if not _well_formed(tree) or (isinstance(tree, Forest) and not _has_valid_trees(tree)):
        raise InputError(f"{source} is damaged: its nodes do not form a tree on its features.")
    return tree, identity


def _well_formed(tree: FittedModel) -> bool:
    """Return whether the nodes form one tree, level by level, with valid bins and sorted cuts."""
    sizes = {feature.name: feature.size for feature in tree.features}
    children = [child for node in tree.nodes for child in node.children or ()]
    if not tree.nodes or children != list(range(1, len(tree.nodes))):
        return False
    depths = [0]
    if max(sizes.values(), default=0) > MOST_BINS + 2:
        return False
    for index, node in enumerate(tree.nodes):
        if node.children and (node.split is None or node.children[0] <= index):
            return False
        depths += [depths[index] + 1] * len(node.children or ()) if index < len(depths) else []
        if depths[-1] > _DEEPEST:
            return False
        if node.split:
            bins = {*node.split.left_bins, *node.split.seen_bins}
            if not node.split.left_bins or not bins <= set(range(sizes.get(node.split.feature, 0))):
                return False
    return all(list(feature.cuts) == sorted(feature.cuts) for feature in tree.features)


def _has_valid_trees(forest: Forest) -> bool:
    """Return whether all the forest's trees are complete, with every index in range.

    The compiled kernels follow those indexes without checking them.
    """
    for tree in forest.trees:
        splits = [node for node, feature in enumerate(tree.feature) if feature != LEAF]
        sizes = len(tree.feature), len(tree.goes_right), len(tree.shares)
        if sizes != (2 * len(splits) + 1, len(splits), len(splits) + 1):
            return False
        if any(node > 2 * k for k, node in enumerate(splits)):
            return False
        if not set(tree.feature) <= set(range(LEAF, len(forest.features))):
            return False
    try:
        forest.flat_money() if forest.money else forest.flat()
    except (ValueError, KeyError, TypeError):
        return False
    return forest.bagging.trees > 0
