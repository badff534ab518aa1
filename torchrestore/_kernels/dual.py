"""FISTA's whole dual iteration for denoising with norms, and its reverse.

Both have one form: mix the last two fields with B of an image, map the result at each pixel, and
take Bᵀ of that. Forwards the map is the projection, and backwards it is its derivative.

The work is cut into independent pieces, a few images or a band of rows with a margin. Nothing is
kept between the passes: the reverse pass solves each piece again, while it is in cache.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchrestore._kernels import Stencil
from torchrestore._kernels.lines import add_level, load_level, mix, mix_into
from torchrestore._kernels.projection import Shape, measure, project, pull_back, work_rows
from torchrestore._kernels.runtime import Array, aligned, bare, row_bands, run_parallel
from torchrestore._kernels.stencil import (
    Table,
    add_adjoint,
    apply,
    copy_seams,
    gather,
    scatter,
    table,
)

_PIECE = 50_000  # values of an image, below which a call costs more than its work
TAPE = 256 << 20  # bytes for a piece's history; a longer one is replayed in segments


class Norm(NamedTuple):
    """One prior. Its operator is ``stencil`` after ``derivative``, which may be absent."""

    derivative: Stencil | None
    stencil: Stencil
    shape: Shape
    step: float
    radius: Array
    """``(groups, 1, 1)`` or ``(groups, H, W)``."""


class Piece(NamedTuple):
    groups: Array
    rows: slice
    """With the margin, beyond which a cut's error does not travel."""
    kept: slice
    """The band itself, counted from the margin's top."""
    steps: int


def solve(y: Array, norms: Sequence[Norm], momenta: list[float], counts: Array) -> Array:
    """Denoise ``(groups, channels, H, W)``, taking ``counts`` steps for each group."""
    x = np.empty_like(y)

    def work(piece: Piece, iteration: _Iteration) -> None:
        iteration.replay(0, piece.steps)
        result = (iteration.y - iteration.sums[piece.steps % 2]).reshape(iteration.size)
        rows = slice(piece.rows.start + piece.kept.start, piece.rows.start + piece.kept.stop)
        x[piece.groups, :, rows] = result[:, :, piece.kept]

    _each_piece(work, y, norms, momenta, counts)
    return x


def gradients(
    y: Array,
    norms: Sequence[Norm],
    momenta: list[float],
    counts: Array,
    of_x: Array,
    implicit: bool,
) -> list[Array]:
    """The gradients of ``y`` and of each radius: through the steps, or at their fixed point."""
    parts = []

    def work(piece: Piece, iteration: _Iteration) -> None:
        seed = np.zeros(iteration.size, y.dtype)
        seed[:, :, piece.kept] = of_x[piece.groups, :, piece.rows][:, :, piece.kept]
        reverse = iteration.at_optimum if implicit else iteration.unroll
        parts.append((piece, reverse(seed.reshape(iteration.y.shape), piece.steps)))

    _each_piece(work, y, norms, momenta, counts)
    totals = [np.zeros_like(y), *[np.zeros_like(norm.radius) for norm in norms]]
    for piece, (to_y, *to_radii) in sorted(parts, key=lambda part: part[0].rows.start):
        totals[0][piece.groups, :, piece.rows] += to_y.reshape(*to_y.shape[:2], -1, y.shape[3])
        for total, part in zip(totals[1:], to_radii, strict=True):
            if total[0].size == 1:
                total[piece.groups, 0, 0] += part.sum(1)
            else:
                total[piece.groups, piece.rows] += part.reshape(len(part), -1, y.shape[3])
    return totals


def _each_piece(
    work: Callable[[Piece, "_Iteration"], None],
    y: Array,
    norms: Sequence[Norm],
    momenta: list[float],
    counts: Array,
) -> None:
    height, width = y.shape[2:]
    stencils = [[s for s in (norm.derivative, norm.stencil) if s] for norm in norms]
    reach = max(sum(table(s, height, width, y.dtype).reach for s in each) for each in stencils)
    threads = len(row_bands(y.size, y.size * int(counts.max()) * len(norms[0].stencil)))
    pieces = []
    for steps in map(int, np.unique(counts)):
        groups, margin = np.flatnonzero(counts == steps), reach * (steps + 1)
        size = max(1, min(_PIECE // y[0].size, len(groups) // threads))
        bands = max(1, min(threads // len(y), height // (2 * margin + 1)))
        for block in np.array_split(groups, math.ceil(len(groups) / size)):
            for band in range(bands):
                start, stop = height * band // bands, height * (band + 1) // bands
                top = max(start - margin, 0)
                rows = slice(top, min(stop + margin, height))
                pieces.append(Piece(block, rows, slice(start - top, stop - top), steps))

    def run(share: list[Piece]) -> None:
        memory: dict[Any, Array] = {}  # new memory costs more than a pass over it
        for piece in share:
            work(piece, _Iteration(y, norms, momenta, piece, memory))

    run_parallel(run, [(pieces[i::threads],) for i in range(min(threads, len(pieces)))])


class _Iteration:
    """The buffers of one piece. Step k reads slot ``k % 2``, and writes the other."""

    def __init__(
        self, y: Array, norms: Sequence[Norm], momenta: list[float], piece: Piece, memory: Any
    ) -> None:
        part = np.ascontiguousarray(y[piece.groups, :, piece.rows])
        self.size, self.memory, self.norms = part.shape, memory, norms
        self.momenta = np.array(momenta, y.dtype)
        groups, channels, height, width = part.shape
        self.y = part.reshape(groups, channels, 1, -1)
        self.image, *self.sums = self.take("images", 3, *self.y.shape)
        self.nothing = np.empty((0, 0, 0, 0), y.dtype)
        self.terms = []
        for i, norm in enumerate(norms):
            op = table(norm.stencil, height, width, y.dtype)
            first = norm.derivative and table(norm.derivative, height, width, y.dtype)
            radius = norm.radius[piece.groups, piece.rows if norm.radius[0].size > 1 else slice(1)]
            rows, planes = channels * len(norm.stencil), len(norm.derivative or ())
            self.terms.append(
                (
                    (op, norm.shape, np.ascontiguousarray(radius).reshape(groups, -1)),
                    (*op.buffer(2, rows), op.buffer(work_rows(norm.shape)), op.buffer(2)),
                    self.take(("fields", i), 2, groups, -(-height // op.rows), rows, op.line),
                    first,
                    self.take(("derivatives", i), 2, groups, channels, planes, height * width),
                )
            )

    def take(self, name: Any, *shape: int) -> Array:
        if name not in self.memory or self.memory[name].shape != shape:
            self.memory[name] = aligned(shape, self.y.dtype)
        return self.memory[name]

    def step(
        self, k: int, base: Array, a: Any, b: Any, tape: Any = None, to_radii: Any = None
    ) -> None:
        """Mix ``a`` of the newer slot and ``b`` of the older. With ``to_radii``, in reverse."""
        new, old, one = k % 2, 1 - k % 2, self.y.dtype.type(1)
        scale = one if to_radii is None else -one
        flat = [array.reshape(-1) for array in (self.image, base, self.sums[new], self.sums[old])]
        mix(flat[0], scale, flat[1], -one * a, flat[2], -one * b, flat[3])
        self.sums[old].fill(0)
        whole = (0, len(self.y), 0, self.size[2])
        for i, (settings, buffers, fields, first, derivatives) in enumerate(self.terms):
            source, target = (self.image, self.sums[old]) if first is None else derivatives
            if first is not None:
                apply(first, self.image, source, buffers[0], *whole)
                target.fill(0)
            length = one * self.norms[i].step
            factors = (length, one) if to_radii is None else (one, length)
            _step(
                *settings,
                source,
                (one * a, one * b, *factors),
                fields[new],
                fields[old],
                self.nothing if tape is None else tape[i],
                self.nothing.reshape(0, 0) if to_radii is None else to_radii[i],
                target,
                *buffers,
            )
            if first is not None:
                add_adjoint(first, target, self.sums[old], buffers[0], *whole)

    def replay(self, first: int, last: int, tapes: list[Array] | None = None) -> None:
        """Steps ``first`` to ``last - 1``. ``tapes`` record what each one projects."""
        for k in range(first, last):
            momentum = self.momenta[k - 1] if k > 1 else 0
            tape = tapes and [tape[k - first] for tape in tapes]
            self.step(k, self.y, (k > 0) + momentum, -momentum, tape)

    def _tapes(self, steps: int) -> list[Array]:
        return [self.take(("tape", i), steps, *t[2].shape[1:]) for i, t in enumerate(self.terms)]

    def _radius_gradients(self) -> list[Array]:
        shapes = [term[0][2].shape for term in self.terms]
        return [np.zeros((g, n if n > 1 else self.size[2]), self.y.dtype) for g, n in shapes]

    def _state(self) -> list[Array]:
        return [*self.sums, *[term[2] for term in self.terms]]

    def _save(self) -> list[Array]:
        return [array.copy() for array in self._state()]

    def _load(self, saved: list[Array]) -> None:
        for array, values in zip(self._state(), saved, strict=True):
            array[...] = values

    def unroll(self, of_x: Array, steps: int) -> list[Array]:
        """The gradients through the steps that were taken."""
        fitting = TAPE // sum(term[2][0].nbytes for term in self.terms)
        length = min(steps, max(fitting, math.isqrt(2 * steps)))
        starts, tapes = range(0, steps, length), self._tapes(length)
        checkpoints = {}
        for start in starts[1:]:
            self.replay(start - length, start)
            checkpoints[start] = self._save() if start < starts[-1] else []
        to_y, to_radii, pending = of_x.copy(), self._radius_gradients(), None
        for start in reversed(starts):
            stop = min(start + length, steps)
            if checkpoints.get(start):
                self._load(checkpoints.pop(start))
            self.replay(start, stop, tapes)
            if pending:
                self._load(pending)
            for k in reversed(range(start, stop)):
                done, tape = steps - 1 - k, [tape[k - start] for tape in tapes]
                a, b = 1 + self.momenta[k] if done else 0, -self.momenta[k + 1] if done > 1 else 0
                self.step(done, of_x * (done == 0), a, b, tape, to_radii)
                to_y += self.sums[1 - done % 2]
            pending = self._save() if start else None
        return [to_y, *to_radii]

    def at_optimum(self, of_x: Array, steps: int) -> list[Array]:
        """The gradients of the fixed point, found as ``solvers.implicit`` finds them."""
        tapes = self._tapes(1)
        tape, to_radii = [tape[0] for tape in tapes], self._radius_gradients()
        self.replay(0, steps)
        self.step(steps, self.y, 1 + self.momenta[steps - 1], -self.momenta[steps - 1], tape)
        for k in range(steps + 1):
            if k == steps:
                to_radii = self._radius_gradients()
            momentum = self.momenta[k - 1] if 1 < k < steps else 0
            self.step(k, of_x, (k > 0) + momentum, -momentum, tape, to_radii)
        return [of_x + self.sums[1 - steps % 2], *to_radii]


@bare
def _step(
    op: Table,
    shape: Shape,
    radius: Array,
    source: Array,
    factors: tuple[float, float, float, float],
    newer: Array,
    older: Array,
    tape: Array,
    to_radius: Array,
    target: Array,
    spare: Array,
    mixed: Array,
    work: Array,
    lines: Array,
) -> None:
    """Overwrite ``older`` with the mapped mix, and add its adjoint to ``target``.

    Fields are ``(groups, chunks, rows, line)``, so that each chunk is a buffer as it lies.
    """
    a, b, inward, outward = factors
    for group in range(len(source)):
        for chunk in range(older.shape[1]):
            first = chunk * op.rows
            last = min(first + op.rows, op.height)
            count, result = (last - first) * op.width, older[group, chunk]
            level, to_level = lines[0, :count], lines[1, :count]
            load_level(radius[group], first * op.width, level)
            gather(op, source[group], first, last, spare)
            v = tape[group, chunk] if tape.size else mixed
            for row in range(len(v)):
                if to_radius.size:
                    mix_into(
                        result[row, :count], inward, spare[row], a, newer[group, chunk, row], b
                    )
                else:
                    mix(
                        v[row, :count],
                        inward,
                        spare[row],
                        a,
                        newer[group, chunk, row],
                        b,
                        result[row],
                    )
            measure(shape, v, level, work)
            if to_radius.size:
                pull_back(shape, v, level, work, result, to_level)
                add_level(to_level, first, op.width * (radius.shape[1] > 1), to_radius[group])
            else:
                for row in range(len(v)):
                    project(shape, v, row, work, result[row, :count])
            copy_seams(op, result, first, last, spare)
            scatter(op, result, outward, first, last, target[group])
            copy_seams(op, spare, first, last, result)
