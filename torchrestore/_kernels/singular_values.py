"""Clipping the singular values of a tall matrix at each pixel of a chunk, as ``NuclearNorm`` does.

A field with n components is a matrix of n columns. An n×n matrix takes n² rows of ``work``.
"""

import numpy as np

from torchrestore._kernels.lines import dot
from torchrestore._kernels.runtime import Array, bare

_GRAM, _VECTORS, _CLIP, _FIRST, _SECOND = 0, 9, 18, 27, 36  # where the matrices start
_SHARE, _COS, _SIN, ROWS = 45, 48, 49, 50
_ONE, _FLOOR = np.float32(1), np.float32(1e-14)


@bare
def _turn(a: Array, b: Array, cos: Array, sin: Array) -> None:
    for j in range(len(cos)):
        a[j], b[j] = cos[j] * a[j] - sin[j] * b[j], sin[j] * a[j] + cos[j] * b[j]


@bare
def _rotate(work: Array, n: int, p: int, q: int, count: int) -> None:
    """The Jacobi rotation that clears entry (p, q) of the Gram matrix's upper triangle."""
    first, second, off = work[_GRAM + p * n + p], work[_GRAM + q * n + q], work[_GRAM + p * n + q]
    cos, sin = work[_COS, :count], work[_SIN, :count]
    for j in range(count):
        half = (second[j] - first[j]) * np.float32(0.5)
        # Dropping negligible entries also keeps slow subnormal numbers out.
        negligible = np.float32(1e-17) + np.float32(1e-17) * abs(half)
        entry = off[j] if abs(off[j]) > negligible else _ONE - _ONE
        length = np.sqrt(half * half + entry * entry + np.float32(1e-37))
        tangent = entry / (half + (length if half >= 0 else -length))
        first[j] -= tangent * entry
        second[j] += tangent * entry
        off[j] = 0
        cos[j] = _ONE / np.sqrt(_ONE + tangent * tangent)
        sin[j] = tangent * cos[j]
    for r in range(n):
        if r != p and r != q:
            a, b = min(r, p) * n + max(r, p), min(r, q) * n + max(r, q)
            _turn(work[_GRAM + a], work[_GRAM + b], cos, sin)
        _turn(work[_VECTORS + r * n + p], work[_VECTORS + r * n + q], cos, sin)


@bare
def _from_eigenbasis(work: Array, n: int, scaled: int, out: int, count: int) -> None:
    """``out = scaled · Vᵀ``, for the eigenvectors V."""
    for p in range(n):
        for q in range(n):
            dot(
                work[out + p * n + q, :count], work, scaled + p * n, 1, work, _VECTORS + q * n, 1, n
            )


@bare
def measure(v: Array, n: int, radius: Array, work: Array) -> None:
    """Find the matrix that clips: ``V · min(1, radius / √λ) · Vᵀ``, where ``vᵀv = V λ Vᵀ``."""
    count = len(radius)
    for p in range(n):
        for q in range(n):
            work[_VECTORS + p * n + q, :count] = p == q
            if p <= q:
                dot(work[_GRAM + p * n + q, :count], v, p, n, v, q, n, len(v) // n)
    for _ in range(1 if n == 2 else 3 if v.itemsize == 4 else 5):
        for p in range(n):
            for q in range(p + 1, n):
                _rotate(work, n, p, q, count)
    for d in range(n):
        share, value = work[_SHARE + d], work[_GRAM + d * n + d]
        for j in range(count):
            floor = max(radius[j] * radius[j], _FLOOR)
            share[j] = radius[j] / np.sqrt(floor if value[j] < floor else value[j])
        for p in range(n):
            dot(
                work[_FIRST + p * n + d, :count],
                work,
                _VECTORS + p * n + d,
                0,
                work,
                _SHARE + d,
                0,
                1,
            )
    _from_eigenbasis(work, n, _FIRST, _CLIP, count)


@bare
def project(v: Array, n: int, row: int, work: Array, out: Array) -> None:
    dot(out, v, row - row % n, 1, work, _CLIP + row % n, n, n)


@bare
def _product(
    work: Array, n: int, left: int, transposed: bool, right: int, out: int, count: int
) -> None:
    for p in range(n):
        start, step = (left + p, n) if transposed else (left + p * n, 1)
        for q in range(n):
            dot(work[out + p * n + q, :count], work, start, step, work, right + q, n, n)


@bare
def _times_slopes(work: Array, n: int, radius: Array, to_radius: Array) -> None:
    """Symmetrise the first matrix, and multiply it by the divided differences of the clipping."""
    to_radius[: len(radius)] = 0
    for p in range(n):
        first, own = work[_GRAM + p * n + p], work[_FIRST + p * n + p]
        for j in range(len(radius)):
            outside = first[j] > max(radius[j] * radius[j], _FLOOR)
            to_radius[j] += own[j] / np.sqrt(max(first[j], _FLOOR)) if outside else _ONE - _ONE
        for q in range(p, n):
            second = work[_GRAM + q * n + q]
            upper, lower, slope = work[_FIRST + p * n + q], work[_FIRST + q * n + p], work[_COS]
            for j in range(len(radius)):
                floor = max(radius[j] * radius[j], _FLOOR)
                a, b, gap = max(first[j], floor), max(second[j], floor), first[j] - second[j]
                share = (a - b) / gap if gap != 0 else np.float32(first[j] > floor)
                a, b = np.sqrt(a), np.sqrt(b)
                slope[j] = -share * radius[j] / (a * b * (a + b)) * (upper[j] + lower[j])
            for j in range(len(radius)):
                upper[j] = slope[j]
            for j in range(len(radius)):
                lower[j] = slope[j]


@bare
def pull_back(
    v: Array, n: int, radius: Array, work: Array, gradient: Array, to_radius: Array
) -> None:
    """The derivative of a function of a symmetric matrix (Daleckii and Krein 1965)."""
    count = len(radius)
    for p in range(n):
        for q in range(n):
            dot(work[_FIRST + p * n + q, :count], v, p, n, gradient, q, n, len(v) // n)
    _product(work, n, _FIRST, False, _VECTORS, _SECOND, count)
    _product(work, n, _VECTORS, True, _SECOND, _FIRST, count)
    _times_slopes(work, n, radius, to_radius)
    _product(work, n, _VECTORS, False, _FIRST, _SECOND, count)
    _from_eigenbasis(work, n, _SECOND, _FIRST, count)
    for start in range(0, len(v), n):
        for q in range(n):
            dot(work[_SECOND + q, :count], gradient, start, 1, work, _CLIP + q, n, n)
        for q in range(n):
            line, direct = gradient[start + q, :count], work[_SECOND + q]
            dot(line, v, start, 1, work, _FIRST + q, n, n)
            for j in range(count):
                line[j] += direct[j]
