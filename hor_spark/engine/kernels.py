"""Chooses the compiled kernels, or NumPy's on a machine that lacks Numba."""

from functools import cache
from types import ModuleType

import numpy as np

from hor_spark.model.router import Router
from hor_spark.progress import log
from hor_spark.stats.cells import Array

_MANY_KEYS = 10_000  # fewer are not worth compiling a kernel for


@cache
def kernels() -> ModuleType:
    """Return the module of kernels to use: Numba's if it can be imported, or else NumPy's."""
    try:
        from hor_spark.engine import numba_kernels
    except ImportError as error:
        from hor_spark.engine import numpy_kernels

        log.warning("Numba is not usable here (%s); the slower NumPy kernels run instead.", error)
        return numpy_kernels
    return numba_kernels


def leaves(router: Router, bins: Array, tree: int = 0, rows: Array | None = None) -> Array:
    """Return the leaf of each row of `bins` in one of the router's trees.

    With the indices `rows`, only those are routed, and the others get −1.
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
