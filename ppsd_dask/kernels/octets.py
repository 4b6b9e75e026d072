"""Transforms and memory moves on octets: tuples of eight registers, which hold an 8x8 block, or two side by side."""

import math
from typing import Any

import numpy as np

from .jit import inlined
from .simd import (
    HALF,
    REGISTER,
    Vector,
    add_halves,
    high_quads,
    load_register,
    load_register_halves,
    low_quads,
    store,
    store_halves,
    zip_high,
    zip_low,
)

Octet = Any
BLOCKS = REGISTER // HALF  # in an octet

C1, C2, C3, C4, C5, C6, C7 = (math.cos(k * math.pi / 16) / 2 for k in range(1, 8))


@inlined
def dct(v: Octet) -> Octet:
    """The orthonormal DCT-II across the eight vectors."""
    s0, s1, s2, s3 = v[0] + v[7], v[1] + v[6], v[2] + v[5], v[3] + v[4]
    d0, d1, d2, d3 = v[0] - v[7], v[1] - v[6], v[2] - v[5], v[3] - v[4]
    outer, inner, e0, e1 = (s0 + s3) * C4, (s1 + s2) * C4, s0 - s3, s1 - s2
    return (
        outer + inner,
        d0 * C1 + d1 * C3 + d2 * C5 + d3 * C7,
        e0 * C2 + e1 * C6,
        d0 * C3 - d1 * C7 - d2 * C1 - d3 * C5,
        outer - inner,
        d0 * C5 - d1 * C1 + d2 * C7 + d3 * C3,
        e0 * C6 - e1 * C2,
        d0 * C7 - d1 * C5 + d2 * C3 - d3 * C1,
    )


@inlined
def inverse_dct(c: Octet) -> Octet:
    outer, inner = (c[0] + c[4]) * C4, (c[0] - c[4]) * C4
    e0, e1 = c[2] * C2 + c[6] * C6, c[2] * C6 - c[6] * C2
    s0, s1, s2, s3 = outer + e0, inner + e1, inner - e1, outer - e0
    d0 = c[1] * C1 + c[3] * C3 + c[5] * C5 + c[7] * C7
    d1 = c[1] * C3 - c[3] * C7 - c[5] * C1 - c[7] * C5
    d2 = c[1] * C5 - c[3] * C1 + c[5] * C7 + c[7] * C3
    d3 = c[1] * C7 - c[3] * C5 + c[5] * C3 - c[7] * C1
    return s0 + d0, s1 + d1, s2 + d2, s3 + d3, s3 - d3, s2 - d2, s1 - d1, s0 - d0


@inlined
def _dot(matrix: np.ndarray, row: int, v: Octet) -> Vector:
    low = v[0] * matrix[row, 0] + v[1] * matrix[row, 1] + v[2] * matrix[row, 2] + v[3] * matrix[row, 3]
    return low + v[4] * matrix[row, 4] + v[5] * matrix[row, 5] + v[6] * matrix[row, 6] + v[7] * matrix[row, 7]


@inlined
def multiply(matrix: np.ndarray, v: Octet) -> Octet:
    """Any 8x8 transform across the eight vectors."""
    low = _dot(matrix, 0, v), _dot(matrix, 1, v), _dot(matrix, 2, v), _dot(matrix, 3, v)
    return (*low, _dot(matrix, 4, v), _dot(matrix, 5, v), _dot(matrix, 6, v), _dot(matrix, 7, v))


@inlined
def _transpose_quads(a: Vector, b: Vector, c: Vector, d: Vector) -> tuple[Vector, ...]:
    a, b, c, d = zip_low(a, c), zip_high(a, c), zip_low(b, d), zip_high(b, d)
    return zip_low(a, c), zip_high(a, c), zip_low(b, d), zip_high(b, d)


@inlined
def transpose(v: Octet) -> Octet:
    """Transpose each block."""
    (a, b, c, d), (e, f, g, h) = _transpose_quads(*v[:4]), _transpose_quads(*v[4:])
    low = low_quads(a, e), low_quads(b, f), low_quads(c, g), low_quads(d, h)
    return (*low, high_quads(a, e), high_quads(b, f), high_quads(c, g), high_quads(d, h))


@inlined
def load_octet(array: np.ndarray, at: int, stride: int) -> Octet:
    return (
        load_register(array, at),
        load_register(array, at + stride),
        load_register(array, at + 2 * stride),
        load_register(array, at + 3 * stride),
        load_register(array, at + 4 * stride),
        load_register(array, at + 5 * stride),
        load_register(array, at + 6 * stride),
        load_register(array, at + 7 * stride),
    )


@inlined
def store_octet(array: np.ndarray, at: int, stride: int, v: Octet) -> None:
    for i in range(8):
        store(array, at + i * stride, v[i])


@inlined
def load_blocks(array: np.ndarray, first: int, second: int, stride: int) -> Octet:
    """From separate places, of which `second` counts only if there are two `BLOCKS`. `stride` separates the rows."""
    return (
        load_register_halves(array, first, second),
        load_register_halves(array, first + stride, second + stride),
        load_register_halves(array, first + 2 * stride, second + 2 * stride),
        load_register_halves(array, first + 3 * stride, second + 3 * stride),
        load_register_halves(array, first + 4 * stride, second + 4 * stride),
        load_register_halves(array, first + 5 * stride, second + 5 * stride),
        load_register_halves(array, first + 6 * stride, second + 6 * stride),
        load_register_halves(array, first + 7 * stride, second + 7 * stride),
    )


@inlined
def store_blocks(array: np.ndarray, first: int, second: int, stride: int, v: Octet) -> None:
    for i in range(8):
        store_halves(array, first + i * stride, second + i * stride, v[i])


@inlined
def add_blocks(array: np.ndarray, first: int, second: int, v: Octet, scales: np.ndarray) -> None:
    """Add row i of packed blocks, times ``scales[i]``."""
    for i in range(8):
        add_halves(array, first + 8 * i, second + 8 * i, v[i] * scales[i])
