"""Arithmetic on the rows of chunk buffers, in loops that are simple enough to vectorise."""

import numpy as np

from torchrestore._kernels.runtime import Array, bare


@bare
def dot(
    out: Array,
    left: Array,
    i: int,
    left_step: int,
    right: Array,
    k: int,
    right_step: int,
    terms: int,
) -> None:
    """``out = Σ left[i + t · left_step] · right[k + t · right_step]`` over t, three at a time."""
    if terms % 3 == 1:
        a, b = left[i], right[k]
        for j in range(len(out)):
            out[j] = a[j] * b[j]
    elif terms % 3 == 2:
        a, b, c, d = left[i], right[k], left[i + left_step], right[k + right_step]
        for j in range(len(out)):
            out[j] = a[j] * b[j] + c[j] * d[j]
    for t in range(terms % 3, terms, 3):
        p, q = i + t * left_step, k + t * right_step
        a, b, c, d = left[p], right[q], left[p + left_step], right[q + right_step]
        e, f = left[p + 2 * left_step], right[q + 2 * right_step]
        if t == 0:
            for j in range(len(out)):
                out[j] = a[j] * b[j] + c[j] * d[j] + e[j] * f[j]
        else:
            for j in range(len(out)):
                out[j] += a[j] * b[j] + c[j] * d[j] + e[j] * f[j]


@bare
def mix(out: Array, p: float, a: Array, q: float, b: Array, r: float, c: Array) -> None:
    """``out = p a + q b + r c``. Arrays of the last factors that are 0 are not read."""
    if q == 0 and r == 0:
        for j in range(len(out)):
            out[j] = p * a[j]
    elif r == 0:
        for j in range(len(out)):
            out[j] = p * a[j] + q * b[j]
    else:
        for j in range(len(out)):
            out[j] = p * a[j] + q * b[j] + r * c[j]


@bare
def mix_into(out: Array, p: float, a: Array, q: float, b: Array, r: float) -> None:
    """:func:`mix` with ``out`` for c. Passing it twice would leave the loop unvectorised."""
    if r == 0:
        mix(out, p, a, q, b, r, b)
    else:
        for j in range(len(out)):
            out[j] = p * a[j] + q * b[j] + r * out[j]


@bare
def load_level(level: Array, base: int, out: Array) -> None:
    """A chunk of a group's level, which is one number or a map."""
    if len(level) == 1:
        out[:] = level[0]
    else:
        source = level[base:]
        for j in range(len(out)):
            out[j] = source[j]


@bare
def add_level(values: Array, row: int, width: int, out: Array) -> None:
    """The adjoint of :func:`load_level`. For one number, ``out`` has a place for each image row."""
    if width == 0:
        total = values[0] * np.float32(0)
        for j in range(len(values)):
            total += values[j]
        out[row] += total
    else:
        target = out[row * width :]
        for j in range(len(values)):
            target[j] += values[j]
