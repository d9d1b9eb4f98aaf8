"""A model as versioned JSON. Nothing is pickled."""

import hashlib
import json
from dataclasses import asdict

from pydantic import TypeAdapter, ValidationError

from hor_spark.errors import InputError
from hor_spark.model.tree import Tree

FORMAT_VERSION = 1


def model_id(tree: Tree) -> str:
    """A digest of the nodes and features, so equal fits have equal ids on any engine."""
    content = [[asdict(part) for part in parts] for parts in (tree.features, tree.nodes)]
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:12]


def dumps(tree: Tree, identity: str) -> str:
    head = {"format_version": FORMAT_VERSION, "kind": "tree", "model_id": identity}
    return json.dumps(head | asdict(tree), indent=1, allow_nan=False) + "\n"


def loads(text: bytes, source: str) -> tuple[Tree, str]:
    """The tree in `text`, and its id."""
    try:
        content = json.loads(text)
        version, identity = content["format_version"], str(content["model_id"])
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"{source} is not a hor-spark model, or it is damaged.") from None
    if version != FORMAT_VERSION:
        raise InputError(
            f"{source} has format_version {version!r}, and this hor-spark reads "
            f"{FORMAT_VERSION}. Upgrade hor-spark to open it."
        )
    try:
        tree = TypeAdapter(Tree).validate_python(content)
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"]))
        raise InputError(f"{source} is damaged at {place}: {first['msg']}.") from None
    if not _well_formed(tree):
        raise InputError(f"{source} is damaged: its nodes do not form a tree on its features.")
    return tree, identity


def _well_formed(tree: Tree) -> bool:
    sizes = {feature.name: feature.size for feature in tree.features}
    children = [child for node in tree.nodes for child in node.children or ()]
    if not tree.nodes or children != list(range(1, len(tree.nodes))):
        return False
    for index, node in enumerate(tree.nodes):
        if node.children and (node.split is None or node.children[0] <= index):
            return False
        if node.split:
            bins = {*node.split.left_bins, *node.split.seen_bins}
            if not node.split.left_bins or not bins <= set(range(sizes.get(node.split.feature, 0))):
                return False
    return all(list(feature.cuts) == sorted(feature.cuts) for feature in tree.features)
