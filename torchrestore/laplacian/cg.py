"""Conjugate gradients, preconditioned by the multilevel cycle."""

import math

import numpy as np

from torchrestore.laplacian.levels import Array, Cycle, Level, NullSpace


def solve_all(
    levels: list[Level], null: NullSpace | None, sides: Array, tol: Array, limit: int
) -> tuple[Array, Array, Array]:
    """The solution, iteration count and relative residual for each row of ``sides``."""
    from torchrestore._kernels.runtime import row_bands, run_parallel

    x = np.zeros(sides.shape)
    iterations, residuals = np.zeros(len(sides), np.int64), np.zeros(len(sides))

    def run(start: int, stop: int) -> None:
        cycle = Cycle(levels)
        for k in range(start, stop):
            iterations[k], residuals[k] = _solve(cycle, null, sides[k], x[k], tol[k], limit)

    run_parallel(run, row_bands(len(sides), 20 * sides.size))
    return x, iterations, residuals


def _solve(
    cycle: Cycle, null: NullSpace | None, side: Array, x: Array, tol: float, limit: int
) -> tuple[int, float]:
    from torchrestore._kernels import laplacian_cycle as loops

    scale = float(max(side.max(), -side.min()))
    if not math.isfinite(scale):
        x[:] = np.nan
        return 0, math.nan
    if scale == 0:
        return 0, 0.0
    rhs = np.divide(side, scale, dtype=np.float64)  # so that no square overflows or vanishes
    norm = math.sqrt(loops.dot(rhs, rhs))
    if null is not None:
        null.remove(rhs)
    top = cycle.levels[0]
    residual, direction, work = rhs.copy(), np.zeros(len(x)), np.empty(len(x))
    done, error, before = 0, math.sqrt(loops.dot(rhs, rhs)) / norm, math.inf
    # The updated residual drifts from the true one, so start again while that still helps.
    while tol < error < before / 2 and done < limit:
        before, previous = error, math.inf
        while error > max(tol, 1e-15 * before) and done < limit:
            cycle.projected(residual, work, null)
            alignment = loops.dot(residual, work)
            loops.turn(direction, alignment / previous, work)
            energy = loops.multiply(*top.shape.rows, top.excess, direction, work)
            if not (alignment > 0 and energy > 0):
                break
            error = (
                math.sqrt(loops.advance(alignment / energy, direction, work, x, residual)) / norm
            )
            previous, done = alignment, done + 1
        loops.multiply(*top.shape.rows, top.excess, x, work)
        np.subtract(rhs, work, out=residual)
        if null is not None:
            null.remove(residual)
        error = math.sqrt(loops.dot(residual, residual)) / norm
    x *= scale
    return done, error
