"""Spark's `xxhash64` for Arrow arrays, so that a seed draws the same numbers on both engines.

It is XXH64, by Yann Collet's specification. Each column's hash is the seed of the next.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

# The five primes of XXH64.
_P1, _P2, _P3, _P4, _P5 = np.array(
    [
        *(0x9E3779B185EBCA87, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9),
        *(0x85EBCA77C2B2AE63, 0x27D4EB2F165667C5),
    ],
    np.uint64,
)
_P5_AND_8 = _P5 + np.uint64(8)  # added to the seed for an input of 8 bytes
_SPARKS_SEED = 42  # the fixed seed of Spark's `xxhash64`


def xxhash64(*columns: pa.ChunkedArray) -> pa.Array:
    """Return each row's hash. Columns hold integers or text, and no nulls."""
    state = np.full(len(columns[0]), _SPARKS_SEED, np.uint64)
    for column in (chunked.combine_chunks() for chunked in columns):
        if pa.types.is_integer(column.type):
            state = _hash_bytes(column.to_numpy()[:, None].view(np.uint8), state)
        else:
            state = _hash_text(column, state)
    return pa.array(state.view(np.int64))


def xxhash64_after(*columns: pa.ChunkedArray) -> pa.Array:
    """Continue the hashes in the first column over the 64-bit integers in the other columns.

    This is a fast path of `xxhash64` for the keys that most random draws hash.
    """
    state, *keys = (column.to_numpy().view(np.uint64) for column in columns)
    for key in keys:
        state = _avalanche(_with_lane(state + _P5_AND_8, key))
    return pa.array(state.view(np.int64))


def _hash_text(column: pa.Array, seeds: np.ndarray) -> np.ndarray:
    lengths, hashes = pc.binary_length(column).to_numpy(), np.empty_like(seeds)
    for length in np.unique(lengths):
        has_length = lengths == length
        joined = "".join(column.filter(has_length).to_pylist()).encode()
        data = np.frombuffer(joined, np.uint8).reshape(has_length.sum(), length)
        hashes[has_length] = _hash_bytes(data, seeds[has_length])
    return hashes


def _hash_bytes(data: np.ndarray, seed: np.ndarray) -> np.ndarray:
    """Return the hash of each row of bytes."""
    length = data.shape[1]

    def lane(start: int, size: int) -> np.ndarray:
        piece = np.ascontiguousarray(data[:, start : start + size])
        return piece.view(f"<u{size}")[:, 0].astype(np.uint64)

    state, done = seed + _P5, length - length % 32
    if done:
        accumulators = [seed + _P1 + _P2, seed + _P2, seed, seed - _P1]
        for offset in range(0, done, 8):
            accumulators[offset // 8 % 4] = _round(accumulators[offset // 8 % 4], lane(offset, 8))
        state = np.add.reduce(
            [_rotate_left(*pair) for pair in zip(accumulators, (1, 7, 12, 18), strict=True)]
        )
        for accumulator in accumulators:
            state = (state ^ _round(np.uint64(0), accumulator)) * _P1 + _P4
    state = state + np.uint64(length)
    while length - done >= 8:
        state, done = _with_lane(state, lane(done, 8)), done + 8
    if length - done >= 4:
        state, done = _rotate_left(state ^ lane(done, 4) * _P1, 23) * _P2 + _P3, done + 4
    for offset in range(done, length):
        state = _rotate_left(state ^ lane(offset, 1) * _P5, 11) * _P1
    return _avalanche(state)


def _with_lane(state: np.ndarray, lane: np.ndarray) -> np.ndarray:
    return _rotate_left(state ^ _rotate_left(lane * _P2, 31) * _P1, 27) * _P1 + _P4


def _avalanche(state: np.ndarray) -> np.ndarray:
    state = (state ^ state >> 33) * _P2
    state = (state ^ state >> 29) * _P3
    return state ^ state >> 32


def _round(state: np.ndarray | np.uint64, lane: np.ndarray) -> np.ndarray:
    return _rotate_left(state + lane * _P2, 31) * _P1


def _rotate_left(bits: np.ndarray, count: int) -> np.ndarray:
    return bits << count | bits >> (64 - count)
