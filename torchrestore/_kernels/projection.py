"""What a prox removes from a chunk's field, ``v - prox(v)``, and the derivative of that.

For a norm it is the projection on a ball. :func:`measure` looks at the field first, and leaves in
the rows of ``work`` what :func:`project` and :func:`pull_back` need.
"""

import numpy as np

from torchrestore._kernels import HARD, NUCLEAR, QUADRATIC, singular_values
from torchrestore._kernels.lines import dot
from torchrestore._kernels.runtime import Array, bare

Shape = tuple[int, int, int]
"""The kind of prox, the field's components, and into how many separate vectors they fall."""

_ONE, _TINY = np.float32(1), np.float32(1e-20)


def work_rows(shape: Shape) -> int:
    return singular_values.ROWS if shape[0] == NUCLEAR else 2 * shape[2] + 1


@bare
def measure(shape: Shape, v: Array, level: Array, work: Array) -> None:
    kind, components, vectors = shape
    if kind == NUCLEAR:
        singular_values.measure(v, components, level, work)
        return
    for d in range(vectors):
        share, square = work[2 * d, : len(level)], work[2 * d + 1, : len(level)]
        if kind == QUADRATIC:
            for j in range(len(level)):
                share[j] = _ONE - _ONE / (_ONE + level[j])
            continue
        dot(square, v, d, vectors, v, d, vectors, len(v) // vectors)
        if kind == HARD:
            for j in range(len(level)):
                share[j] = np.float32(square[j] <= level[j] + level[j])
        else:
            for j in range(len(level)):
                floor = max(level[j] * level[j], _TINY)
                share[j] = level[j] / np.sqrt(floor if square[j] < floor else square[j])


@bare
def project(shape: Shape, v: Array, row: int, work: Array, out: Array) -> None:
    """Write one row of the result."""
    kind, components, vectors = shape
    if kind == NUCLEAR:
        singular_values.project(v, components, row, work, out)
    else:
        dot(out, v, row, 0, work, 2 * (row % vectors), 0, 1)


@bare
def pull_back(
    shape: Shape, v: Array, level: Array, work: Array, gradient: Array, to_level: Array
) -> None:
    """Turn the result's ``gradient`` into the field's, in place, and write the level's."""
    kind, components, vectors = shape
    if kind == NUCLEAR:
        singular_values.pull_back(v, components, level, work, gradient, to_level)
        return
    count = len(level)
    along = work[2 * vectors, :count]
    to_level[:count] = 0
    for d in range(vectors):
        share, square = work[2 * d], work[2 * d + 1]
        dot(along, v, d, vectors, gradient, d, vectors, len(v) // vectors)
        # The result is share · v. Here ``along`` becomes the gradient's factor on v.
        if kind == QUADRATIC:
            for j in range(count):
                to_level[j] += along[j] * (_ONE - share[j]) * (_ONE - share[j])
            along[:] = 0
        elif kind == HARD:  # the stand-in of priors.base.straight_through_step
            for j in range(count):
                inverse = _ONE / max(square[j] + level[j] + level[j], np.float32(1e-15))
                share[j] = (level[j] + level[j]) * inverse
                slope = (along[j] + along[j]) * inverse
                to_level[j] += slope * (_ONE - share[j])
                along[j] = -slope * share[j]
        else:
            for j in range(count):
                outside = square[j] > max(level[j] * level[j], _TINY)
                inverse = _ONE / np.sqrt(max(square[j], _TINY))
                slope = along[j] * inverse if outside else _ONE - _ONE
                to_level[j] += slope
                along[j] = -slope * inverse * share[j]
        for row in range(d, len(v), vectors):
            line, values = gradient[row], v[row]
            for j in range(count):
                line[j] = share[j] * line[j] + along[j] * values[j]
