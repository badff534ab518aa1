"""Any finite-difference operator and its adjoint, from a table of taps.

An image is ``(groups, channels, planes, H·W)``; the channels of a group share one magnitude. Work
goes in chunks of whole rows, each taken as one long line, so that narrow images vectorise as well
as wide ones. A chunk's field is a buffer with one row per channel and component.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchrestore._kernels import Stencil
from torchrestore._kernels.runtime import Array, aligned, array, bare, empty, over_groups, zeros

_CHUNK = 1024  # pixels: long enough to hide a loop's start, and short enough to stay in cache


class Table(NamedTuple):
    """A stencil laid out for one image size."""

    taps: Array
    """``(components, 4, 3)``: plane, offset along the line and whole factor; unused ones are 0."""
    margins: Array
    """``(components, 4)``: the lines in which each is 0, at the top, bottom, left and right."""
    scales: Array
    height: int
    width: int
    rows: int
    """In a chunk."""

    @property
    def reach(self) -> int:
        """The rows that an operator and its adjoint carry a change over."""
        return int(self.margins[:, 0].max() + self.margins[:, 1].max())

    @property
    def line(self) -> int:
        """Room for a chunk. An odd number of cache lines keeps a buffer's rows from colliding."""
        return 16 * ((self.rows * self.width + 15) // 16 | 1)

    def buffer(self, *shape: int) -> Array:
        return aligned((*shape, self.line), self.scales.dtype)


@functools.lru_cache(maxsize=256)
def table(stencil: Stencil, height: int, width: int, dtype: np.dtype[Any]) -> Table:
    taps, margins = np.zeros((len(stencil), 4, 3), np.int64), np.zeros((len(stencil), 4), np.int64)
    for k, (_, listed) in enumerate(stencil):
        plane, down, across, factor = np.array(listed).T
        taps[k] = plane[0], down[0] * width + across[0], 0
        taps[k, : len(listed)] = np.stack([plane, down * width + across, factor], 1)
        margins[k] = np.maximum([-down.min(), down.max(), -across.min(), across.max()], 0)
    scales = np.array([scale for scale, _ in stencil], dtype)
    return Table(taps, margins, scales, height, width, min(height, max(1, _CHUNK // width)))


def derivative(x: Tensor, stencil: Stencil) -> Tensor:
    """From ``(B, C, planes, H, W)`` to ``(B, C, components, H, W)``."""
    field = empty(x, (*x.shape[:2], len(stencil), *x.shape[3:]))
    _over_image(apply, x, field, stencil)
    return field


def derivative_adjoint(field: Tensor, stencil: Stencil) -> Tensor:
    x = zeros(field[:, :, 0])
    _over_image(add_adjoint, field, x[:, :, None], stencil)
    return x


def _over_image(function: Any, source: Tensor, target: Tensor, stencil: Stencil) -> None:
    arrays = [
        array(t).reshape(-1, 1, t.shape[2], t.shape[3] * t.shape[4]) for t in (source, target)
    ]
    op = table(stencil, source.shape[3], source.shape[4], arrays[0].dtype)

    def work(*part: int) -> None:
        function(op, *arrays, op.buffer(len(stencil)), *part)

    over_groups(work, len(arrays[0]), op.height, source.numel() + target.numel(), op.reach)


@bare
def _inside(op: Table, k: int, first: int, last: int) -> tuple[int, int]:
    """The stretch of a chunk, from row ``first`` to ``last``, in which all of k's taps exist."""
    top, bottom = max(first, op.margins[k, 0]), min(last, op.height - op.margins[k, 1])
    left, right = op.margins[k, 2], op.margins[k, 3]
    if bottom <= top or left + right >= op.width:
        return 0, 0
    return (top - first) * op.width + left, (bottom - first) * op.width - right


@bare
def _clear_seams(op: Table, k: int, line: Array, low: int, high: int) -> None:
    """Zero the columns whose taps wrap round to the next row."""
    for column in range(op.margins[k, 2] + op.margins[k, 3]):
        for j in range(low + op.width - 1 - column, high, op.width):
            line[j] = 0


@bare
def gather(op: Table, x: Array, first: int, last: int, field: Array) -> None:
    """The field of one group's image, in rows ``first:last``."""
    components, base = len(op.scales), first * op.width
    for k in range(components):
        low, high = _inside(op, k, first, last)
        taps, scale, start = op.taps[k], op.scales[k], base + low
        # Whole factors, and the scale last, keep the differences of a flat region exactly 0.
        p, q = np.float32(taps[0, 2]), np.float32(taps[1, 2])
        r, s = np.float32(taps[2, 2]), np.float32(taps[3, 2])
        for channel in range(len(x)):
            line = field[channel * components + k]
            line[:low] = 0
            line[high : (last - first) * op.width] = 0
            out, planes = line[low:high], x[channel]
            a, b = (
                planes[taps[0, 0], start + taps[0, 1] :],
                planes[taps[1, 0], start + taps[1, 1] :],
            )
            if r == 0 and s == 0:
                for j in range(len(out)):
                    out[j] = scale * (p * a[j] + q * b[j])
            else:
                c = planes[taps[2, 0], start + taps[2, 1] :]
                d = planes[taps[3, 0], start + taps[3, 1] :]
                for j in range(len(out)):
                    out[j] = scale * ((p * a[j] + q * b[j]) + (r * c[j] + s * d[j]))
            _clear_seams(op, k, line, low, high)


@bare
def scatter(op: Table, field: Array, factor: float, first: int, last: int, x: Array) -> None:
    """Add ``factor`` times the adjoint of a chunk's field to ``x``. It zeroes the field's seams."""
    components, base = len(op.scales), first * op.width
    for k in range(components):
        low, high = _inside(op, k, first, last)
        for channel in range(len(x)):
            line = field[channel * components + k]
            _clear_seams(op, k, line, low, high)
            values = line[low:high]
            for t in range(4):
                plane, offset, whole = op.taps[k, t, 0], op.taps[k, t, 1], op.taps[k, t, 2]
                out, gain = x[channel, plane, base + low + offset :], factor * op.scales[k]
                gain *= np.float32(whole)
                for j in range(len(values) if whole else 0):
                    out[j] += gain * values[j]


@bare
def copy_seams(op: Table, source: Array, first: int, last: int, target: Array) -> None:
    """Copy the values that :func:`scatter` would lose."""
    for row in range(len(source)):
        k = row % len(op.scales)
        low, high = _inside(op, k, first, last)
        for column in range(op.margins[k, 2] + op.margins[k, 3]):
            for j in range(low + op.width - 1 - column, high, op.width):
                target[row, j] = source[row, j]


@bare
def copy(source: Array, target: Array, count: int) -> None:
    for j in range(count):
        target[j] = source[j]


@bare
def apply(
    op: Table, x: Array, field: Array, chunk: Array, low: int, high: int, start: int, stop: int
) -> None:
    """Write the field of groups ``low:high`` and rows ``start:stop``."""
    for group in range(low, high):
        for channel in range(x.shape[1]):
            for first in range(start, stop, op.rows):
                last = min(first + op.rows, stop)
                gather(op, x[group, channel : channel + 1], first, last, chunk)
                for k in range(len(op.scales)):
                    target = field[group, channel, k, first * op.width :]
                    copy(chunk[k], target, (last - first) * op.width)


@bare
def add_adjoint(
    op: Table, field: Array, x: Array, chunk: Array, low: int, high: int, start: int, stop: int
) -> None:
    for group in range(low, high):
        for channel in range(x.shape[1]):
            for first in range(start, stop, op.rows):
                last = min(first + op.rows, stop)
                for k in range(len(op.scales)):
                    source = field[group, channel, k, first * op.width :]
                    copy(source, chunk[k], (last - first) * op.width)
                scatter(op, chunk, np.float32(1), first, last, x[group, channel : channel + 1])
