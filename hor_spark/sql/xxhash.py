"""Spark's `xxhash64` for Arrow arrays, so that a seed draws the same numbers on both engines.

It is XXH64, by Yann Collet's specification. Each column's hash is the seed of the next.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_P1, _P2, _P3, _P4, _P5 = np.array(
    [
        *(0x9E3779B185EBCA87, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9),
        *(0x85EBCA77C2B2AE63, 0x27D4EB2F165667C5),
    ],
    np.uint64,
)
_SPARKS_SEED = 42


def xxhash64(*columns: pa.ChunkedArray) -> pa.Array:
    """Return each row's hash. Columns hold integers or text, and no nulls."""
    rows, state = len(columns[0]), np.array([_SPARKS_SEED], np.uint64)
    for column in (own.combine_chunks() for own in columns):
        if len(state) == 1 and not pc.not_equal(column, column[0]).true_count:
            column = column[:1]  # such as a draw's name, which need be hashed only once
        if pa.types.is_integer(column.type):
            state = _of_bytes(column.to_numpy()[:, None].view(np.uint8), state)
        else:
            state = _of_text(column, np.broadcast_to(state, max(len(state), len(column))))
    return pa.array(np.broadcast_to(state, rows).astype(np.int64))


def _of_text(column: pa.Array, seeds: np.ndarray) -> np.ndarray:
    lengths, hashes = pc.binary_length(column).to_numpy(), np.empty_like(seeds)
    for length in np.unique(lengths):
        own = lengths == length
        joined = "".join(column.filter(own).to_pylist()).encode()
        data = np.frombuffer(joined, np.uint8).reshape(own.sum(), length)
        hashes[own] = _of_bytes(data, seeds[own])
    return hashes


def _of_bytes(data: np.ndarray, seed: np.ndarray) -> np.ndarray:
    """Return the hash of each row of bytes."""
    length = data.shape[1]

    def lane(start: int, size: int) -> np.ndarray:
        piece = np.ascontiguousarray(data[:, start : start + size])
        return piece.view(f"<u{size}")[:, 0].astype(np.uint64)

    state, done = seed + _P5, length - length % 32
    if done:
        sums = [seed + _P1 + _P2, seed + _P2, seed, seed - _P1]
        for place in range(0, done, 8):
            sums[place // 8 % 4] = _round(sums[place // 8 % 4], lane(place, 8))
        state = np.add.reduce([_turn(*own) for own in zip(sums, (1, 7, 12, 18), strict=True)])
        for own in sums:
            state = (state ^ _round(np.uint64(0), own)) * _P1 + _P4
    state = state + np.uint64(length)
    while length - done >= 8:
        state, done = _turn(state ^ _round(np.uint64(0), lane(done, 8)), 27) * _P1 + _P4, done + 8
    if length - done >= 4:
        state, done = _turn(state ^ lane(done, 4) * _P1, 23) * _P2 + _P3, done + 4
    for place in range(done, length):
        state = _turn(state ^ lane(place, 1) * _P5, 11) * _P1
    state = (state ^ state >> np.uint64(33)) * _P2
    state = (state ^ state >> np.uint64(29)) * _P3
    return state ^ state >> np.uint64(32)


def _round(state: np.ndarray | np.uint64, lane: np.ndarray) -> np.ndarray:
    return _turn(state + lane * _P2, 31) * _P1


def _turn(bits: np.ndarray, places: int) -> np.ndarray:
    return bits << np.uint64(places) | bits >> np.uint64(64 - places)
