"""Chooses between the compiled kernels and NumPy's.

A process starts with NumPy's, since a small fit takes less time than loading Numba, let alone
compiling. It changes to the compiled ones for good once it has real work. No result depends on
when it does.
"""

from functools import cache, partial
from types import ModuleType
from typing import Any

import numpy as np

from hor_spark.engine import numpy_kernels
from hor_spark.model.router import Router
from hor_spark.progress import log
from hor_spark.stats.cells import Array

_MANY_KEYS = 10_000  # fewer are not worth compiling a kernel for
MANY_ROWS = 50_000  # an array this long is a block of a large table
_LITTLE_WORK = 10_000_000  # the array entries that NumPy's kernels read in the time Numba loads
_ROUND_DIFFERENTLY = ("cluster_products", "dot_rows")  # so these two never change


@cache
def _compiled() -> ModuleType:
    """Return Numba's kernels, or NumPy's on a machine that lacks it."""
    try:
        from hor_spark.engine import numba_kernels
    except ImportError as error:
        log.warning("Numba is not usable here (%s); the slower NumPy kernels run instead.", error)
        return numpy_kernels
    return numba_kernels


class _AtFirst:
    """Runs NumPy's kernels, and counts their work."""

    work = 0

    def __getattr__(self, name: str) -> Any:
        return partial(self._call, name)

    def _call(self, name: str, *arguments: Any) -> Any:
        for array in (own for own in arguments if isinstance(own, np.ndarray)):
            self.work += _LITTLE_WORK if max(array.shape) >= MANY_ROWS else array.size
        is_little = self.work < _LITTLE_WORK and name not in _ROUND_DIFFERENTLY
        return getattr(numpy_kernels if is_little else _compiled(), name)(*arguments)


_at_first = _AtFirst()


def kernels() -> Any:
    """Return the kernels to use now. `numpy_kernels` documents them."""
    return _at_first if _at_first.work < _LITTLE_WORK else _compiled()


def leaves(router: Router, bins: Array, tree: int = 0, rows: Array | None = None) -> Array:
    """Return the leaf of each row of `bins` in one of the router's trees.

    With the indices `rows`, return only the leaves of those.
    """
    splits = int(router.roots[tree]), router.depth, router.feature, router.child, router.goes_right
    if rows is None:
        return kernels().route(bins, *splits)
    return kernels().route_some(bins, rows, *splits)


def keys_below(keys: Array, wanted: Array) -> Array:
    """Return `keys.searchsorted(wanted)`, which for many 64-bit integers takes a tenth as long."""
    is_key = keys.dtype == wanted.dtype and keys.dtype.kind in "iu" and keys.itemsize == 8
    if is_key and wanted.ndim == 1 and len(wanted) >= _MANY_KEYS:
        return kernels().search_keys(np.ascontiguousarray(keys), np.ascontiguousarray(wanted))
    return keys.searchsorted(wanted)
