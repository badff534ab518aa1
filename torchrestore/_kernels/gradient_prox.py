"""The gradient-prox-divergence pass of ADMM and HQS, for TV and L0."""

import numpy as np

from torchrestore._kernels.runtime import Array, inline, kernel


@inline
def differences(row: Array, below: Array, across: Array, down: Array) -> None:
    width = row.shape[0]
    for j in range(width - 1):
        across[j] = row[j + 1] - row[j]
    across[width - 1] = 0
    for j in range(width):
        down[j] = below[j] - row[j]


@inline
def _kept_share(square: Array, level: Array, hard: bool) -> None:
    """Turn squared magnitudes into the share of each vector that the prox keeps."""
    one = np.float32(1)
    if hard:
        for j in range(square.shape[0]):
            square[j] = one if square[j] > level[j] + level[j] else one - one
    else:
        for j in range(square.shape[0]):
            floor = max(level[j] * level[j], np.float32(1e-20))
            square[j] = one - level[j] / np.sqrt(floor if square[j] < floor else square[j])


@kernel
def gradient_prox(
    x: Array,
    carry: Array,
    centre: Array,
    level: Array,
    scalars: Array,
    hard: bool,
    isotropic: bool,
    group: int,
    pull: Array,
    new_carry: Array,
    start: int,
    stop: int,
) -> None:
    """Write ``penalty · Dᵀ(z - u - field)`` to rows ``start:stop`` of ``pull``.

    ``carry`` and ``centre`` may be empty. ``group`` channels share one magnitude, and ``scalars``
    holds each image's penalty, multiplier rescaling and relaxation.
    """
    batch, channels, height, width = x.shape
    field = np.empty((group, 2, width), x.dtype)
    target = np.empty((group, 2, width), x.dtype)
    share = np.empty((2, width), x.dtype)
    above = np.empty((group, width), x.dtype)
    spare = np.empty(width, x.dtype)
    for b in range(batch):
        penalty, rescale, relaxation = scalars[b, 0], scalars[b, 1], scalars[b, 2]
        inertia = np.float32(1) - relaxation
        for first in range(0, channels, group):
            above[:] = 0
            # The divergence needs the row above the band, which is computed but not stored.
            for i in range(max(start - 1, 0), stop):
                share[:] = 0
                for c in range(group):
                    plane = x[b, first + c]
                    differences(plane[i], plane[min(i + 1, height - 1)], field[c, 0], field[c, 1])
                    for d in range(2):
                        f, t, square = field[c, d], target[c, d], share[0 if isotropic else d]
                        if centre.size:
                            g = centre[b, first + c, d, i]
                            for j in range(width):
                                f[j] -= g[j]
                        if carry.size:
                            old = carry[b, first + c, d, i]
                            for j in range(width):
                                t[j] = old[j] + relaxation * f[j]
                                square[j] += t[j] * t[j]
                        else:
                            for j in range(width):
                                square[j] += f[j] * f[j]
                for d in range(1 if isotropic else 2):
                    _kept_share(share[d], level[b, min(i, level.shape[1] - 1)], hard)
                for c in range(group):
                    for d in range(2):
                        f, t, kept = field[c, d], target[c, d], share[0 if isotropic else d]
                        if carry.size:
                            new = new_carry[b, first + c, d, i] if i >= start else spare
                            for j in range(width):
                                z = t[j] * kept[j]
                                multiplier = (t[j] - z) * rescale
                                new[j] = multiplier + inertia * z
                                f[j] = z - multiplier - f[j]
                        else:
                            for j in range(width):
                                f[j] = f[j] * kept[j] - f[j]
                    across, down, previous = field[c, 0], field[c, 1], above[c]
                    across[width - 1] = 0
                    if i == height - 1:
                        down[:] = 0
                    out = pull[b, first + c, i] if i >= start else spare
                    out[0] = penalty * (previous[0] - down[0] - across[0])
                    for j in range(width - 1):
                        step = across[j] - across[j + 1]
                        out[j + 1] = penalty * (step + previous[j + 1] - down[j + 1])
                    for j in range(width):
                        previous[j] = down[j]
