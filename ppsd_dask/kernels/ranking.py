"""Keep the sixteen lowest keys of each lane, by sorting networks. Keys are floats that are not negative."""

import numpy as np

from .jit import inlined
from .octets import Octet, load_octet
from .simd import LANES, Vector, higher_key, lower_key, splat_register

FAR = 3e38  # above every key


@inlined
def _ordered(a: Vector, b: Vector) -> tuple[Vector, Vector]:
    return lower_key(a, b), higher_key(a, b)


@inlined
def _sorted_four(a: Vector, b: Vector, c: Vector, d: Vector) -> tuple[Vector, ...]:
    (a, b), (c, d) = _ordered(a, b), _ordered(c, d)
    (a, c), (b, d) = _ordered(a, c), _ordered(b, d)
    return (a, *_ordered(b, c), d)


@inlined
def _sorted(v: Octet) -> Octet:
    """Batcher's odd-even merge, in 19 comparisons."""
    (a, b, c, d), (e, f, g, h) = _sorted_four(*v[:4]), _sorted_four(*v[4:])
    (a, e), (c, g) = _ordered(a, e), _ordered(c, g)
    c, e = _ordered(c, e)
    (b, f), (d, h) = _ordered(b, f), _ordered(d, h)
    d, f = _ordered(d, f)
    return (a, *_ordered(b, c), *_ordered(d, e), *_ordered(f, g), h)


@inlined
def _straightened_four(a: Vector, b: Vector, c: Vector, d: Vector) -> tuple[Vector, ...]:
    (a, c), (b, d) = _ordered(a, c), _ordered(b, d)
    return (*_ordered(a, b), *_ordered(c, d))


@inlined
def _straightened(v: Octet) -> Octet:
    """Sort keys that rise and then fall, or the other way round."""
    (a, e), (b, f) = _ordered(v[0], v[4]), _ordered(v[1], v[5])
    (c, g), (d, h) = _ordered(v[2], v[6]), _ordered(v[3], v[7])
    return (*_straightened_four(a, b, c, d), *_straightened_four(e, f, g, h))


@inlined
def _merged(first: Octet, second: Octet, new: Octet) -> tuple[Octet, Octet]:
    a, i = _ordered(first[0], lower_key(second[0], new[7]))
    b, j = _ordered(first[1], lower_key(second[1], new[6]))
    c, k = _ordered(first[2], lower_key(second[2], new[5]))
    d, m = _ordered(first[3], lower_key(second[3], new[4]))
    e, n = _ordered(first[4], lower_key(second[4], new[3]))
    f, p = _ordered(first[5], lower_key(second[5], new[2]))
    g, q = _ordered(first[6], lower_key(second[6], new[1]))
    h, r = _ordered(first[7], lower_key(second[7], new[0]))
    return _straightened((a, b, c, d, e, f, g, h)), _straightened((i, j, k, m, n, p, q, r))


@inlined
def lowest_sixteen(keys: np.ndarray, start: int, count: int) -> tuple[Octet, Octet]:
    """In rising order, of one register of `count` vectors. Those that follow, up to a multiple of 8, must be FAR."""
    far = splat_register(FAR)
    first = second = (far, far, far, far, far, far, far, far)
    for at in range(start, start + count * LANES, 8 * LANES):
        first, second = _merged(first, second, _sorted(load_octet(keys, at, LANES)))
    return first, second
