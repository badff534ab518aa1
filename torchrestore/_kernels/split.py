"""One term's part in a step of ADMM or HQS, in one pass over the image, and its reverse.

With ``f = B x - centre``, ``t = carry + relaxation · f`` and P for what the prox removes from t,

    pull += penalty · Bᵀ(t - f - (1 + rescale) P)
    new carry = (1 - relaxation) t + (rescale + relaxation - 1) P

HQS has no carry, a relaxation of 1 and a rescale of 0. Absent arrays are empty.
"""

from typing import Any, NamedTuple

import numpy as np

from torchrestore._kernels import EVERYTHING
from torchrestore._kernels.lines import add_level, load_level, mix
from torchrestore._kernels.projection import Shape, measure, project, pull_back, work_rows
from torchrestore._kernels.runtime import Array, bare, over_groups
from torchrestore._kernels.stencil import Table, copy, gather, scatter

_ONE = np.float32(1)


class Split(NamedTuple):
    """A term's inputs, or their gradients. Fields are ``(groups, rows, H·W)``."""

    x: Array
    carry: Array
    centre: Array
    level: Array
    """``(groups, 1 or H·W)``; the gradient of one number has a place for each image row."""
    scalars: Array
    """``(groups, 3)``: penalty, rescale and relaxation; their gradients are ``(groups, 2 · H)``."""


def forward(op: Table, shape: Shape, given: Split, pull: Array, new_carry: Array) -> None:
    _run(_forward, op, shape, given, pull, new_carry)


def backward(
    op: Table, shape: Shape, given: Split, of_pull: Array, of_carry: Array, found: Split
) -> None:
    """Add the gradients to ``found``, whose fields may be empty. Its carry is written over."""
    _run(_backward, op, shape, given, of_pull, of_carry, found)


def _run(function: Any, op: Table, shape: Shape, given: Split, *arrays: Any) -> None:
    rows = given.x.shape[1] * len(op.scales)

    def work(*part: int) -> None:
        buffers = op.buffer(4, rows), op.buffer(work_rows(shape))
        function(op, shape, given, *arrays, *buffers, *part)

    size = len(given.x) * rows * op.height * op.width
    over_groups(work, len(given.x), op.height, 2 * size, op.reach)


@bare
def _prepare(
    op: Table, given: Split, group: int, first: int, last: int, fields: Array, work: Array
) -> int:
    """Put f in the first of ``fields``, and return the place of t."""
    base, count, relaxation = first * op.width, (last - first) * op.width, given.scalars[group, 2]
    f, t = fields[0], fields[1]
    load_level(given.level[group], base, work, count)
    gather(op, given.x[group], first, last, f)
    for row in range(len(f)):
        line = f[row, :count]
        if given.centre.size:
            centre = given.centre[group, row, base:]
            for j in range(count):
                line[j] -= centre[j]
        if given.carry.size:
            carry, out = given.carry[group, row, base:], t[row]
            for j in range(count):
                out[j] = carry[j] + relaxation * line[j]
    return 1 if given.carry.size else 0


@bare
def _forward(
    op: Table,
    shape: Shape,
    given: Split,
    pull: Array,
    new_carry: Array,
    fields: Array,
    work: Array,
    low: int,
    high: int,
    start: int,
    stop: int,
) -> None:
    for group in range(low, high):
        penalty, rescale, relaxation = given.scalars[group]
        for first in range(start, stop, op.rows):
            last = min(first + op.rows, stop)
            base, count = first * op.width, (last - first) * op.width
            removed = fields[2]
            t = fields[_prepare(op, given, group, first, last, fields, work)]
            if shape[0] == EVERYTHING:
                scatter(op, t, -penalty, first, last, pull[group])
                continue
            measure(shape, t, work, count)
            project(shape, t, work, removed, count)
            for row in range(len(t) if given.carry.size else 0):
                f, target, new = fields[0, row], t[row], new_carry[group, row, base:]
                out = removed[row]
                for j in range(count):
                    z, multiplier = target[j] - out[j], rescale * out[j]
                    new[j] = multiplier + (_ONE - relaxation) * z
                    out[j] = multiplier - z + f[j]
            scatter(op, removed, -penalty, first, last, pull[group])


@bare
def _quadratic(
    op: Table, given: Split, found: Split, group: int, first: int, last: int, f: Array, h: Array
) -> None:
    """The reverse of ``pull -= penalty · Bᵀf``, where h is B of the pull's gradient."""
    penalty, count = given.scalars[group, 0], (last - first) * op.width
    total = penalty - penalty
    for row in range(len(f)):
        field, pulled = f[row], h[row]
        for j in range(count):
            total -= field[j] * pulled[j]
        if found.centre.size:
            to_centre = found.centre[group, row, first * op.width :]
            for j in range(count):
                to_centre[j] += penalty * pulled[j]
    found.scalars[group, 2 * first] += total
    scatter(op, h, -penalty, first, last, found.x[group])


@bare
def _backward(
    op: Table,
    shape: Shape,
    given: Split,
    of_pull: Array,
    of_carry: Array,
    found: Split,
    fields: Array,
    work: Array,
    low: int,
    high: int,
    start: int,
    stop: int,
) -> None:
    for group in range(low, high):
        penalty, rescale, relaxation = given.scalars[group]
        carried = _ONE if of_carry.size else _ONE - _ONE
        for first in range(start, stop, op.rows):
            last = min(first + op.rows, stop)
            base, count = first * op.width, (last - first) * op.width
            pulled, gradient = fields[2], fields[3]
            t = fields[_prepare(op, given, group, first, last, fields, work)]
            gather(op, of_pull[group], first, last, pulled)
            if shape[0] == EVERYTHING:
                _quadratic(op, given, found, group, first, last, t, pulled)
                continue
            measure(shape, t, work, count)
            project(shape, t, work, gradient, count)
            to_penalty = to_rescale = penalty - penalty
            for row in range(len(t)):
                f, target, h, out = fields[0, row], t[row], pulled[row], gradient[row]
                later = of_carry[group, row, base:] if of_carry.size else h
                for j in range(count):
                    to_penalty += h[j] * (target[j] - f[j] - (_ONE + rescale) * out[j])
                    change = carried * later[j] - penalty * h[j]
                    to_rescale += out[j] * change
                    out[j] = rescale * change + carried * (relaxation - _ONE) * later[j]
                    out[j] -= penalty * h[j]
            found.scalars[group, 2 * first] += to_penalty
            found.scalars[group, 2 * first + 1] += to_rescale
            pull_back(shape, t, work, gradient, count)
            add_level(work, count, first, op.width * (given.level.shape[1] > 1), found.level[group])
            for row in range(len(t)):
                h, to_t, to_f = pulled[row], fields[1, row, :count], fields[0, row, :count]
                later = of_carry[group, row, base:] if of_carry.size else h
                mix(to_t, _ONE, gradient[row], penalty, h, carried * (_ONE - relaxation), later)
                mix(to_f, relaxation, to_t, -penalty, h, penalty - penalty, h)
                if found.carry.size:
                    copy(to_t, found.carry[group, row, base:], count)
                if found.centre.size:
                    to_centre = found.centre[group, row, base:]
                    for j in range(count):
                        to_centre[j] -= to_f[j]
            scatter(op, fields[0], _ONE, first, last, found.x[group])
