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
_P5_AND_8, _SPARKS_SEED = _P5 + np.uint64(8), 42


def xxhash64(*columns: pa.ChunkedArray) -> pa.Array:
    """Return each row's hash. Columns hold integers or text, and no nulls."""
    state = np.full(len(columns[0]), _SPARKS_SEED, np.uint64)
    for column in (own.combine_chunks() for own in columns):
        if pa.types.is_integer(column.type):
            state = _of_bytes(column.to_numpy()[:, None].view(np.uint8), state)
        else:
            state = _of_text(column, state)
    return pa.array(state.view(np.int64))


def xxhash64_after(*columns: pa.ChunkedArray) -> pa.Array:
    """Return the hashes of the first column, continued over the others' 64-bit integers.

    It is the short way of `xxhash64` for what most draws hash.
    """
    state, *keys = (own.to_numpy().view(np.uint64) for own in columns)
    for key in keys:
        state = _mixed(_with_lane(state + _P5_AND_8, key))
    return pa.array(state.view(np.int64))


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
        state, done = _with_lane(state, lane(done, 8)), done + 8
    if length - done >= 4:
        state, done = _turn(state ^ lane(done, 4) * _P1, 23) * _P2 + _P3, done + 4
    for place in range(done, length):
        state = _turn(state ^ lane(place, 1) * _P5, 11) * _P1
    return _mixed(state)


def _with_lane(state: np.ndarray, lane: np.ndarray) -> np.ndarray:
    return _turn(state ^ _turn(lane * _P2, 31) * _P1, 27) * _P1 + _P4


def _mixed(state: np.ndarray) -> np.ndarray:
    state = (state ^ state >> 33) * _P2
    state = (state ^ state >> 29) * _P3
    return state ^ state >> 32


def _round(state: np.ndarray | np.uint64, lane: np.ndarray) -> np.ndarray:
    return _turn(state + lane * _P2, 31) * _P1


def _turn(bits: np.ndarray, places: int) -> np.ndarray:
    return bits << places | bits >> (64 - places)
