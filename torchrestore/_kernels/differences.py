"""The gradient and the Hessian with their adjoints, each in one pass."""

from typing import Any

import numpy as np
from torch import Tensor

from torchrestore._kernels.runtime import Array, array, empty, kernel, over_rows


def derivative(x: Tensor, components: int) -> Tensor:
    """The gradient (2 components) or Hessian (3) of ``(B, C, H, W)``."""
    field = empty(x.unsqueeze(2).expand(-1, -1, components, -1, -1))
    _run(_derivative, x, x, field)
    return field


def derivative_adjoint(field: Tensor) -> Tensor:
    x = empty(field[:, :, 0])
    _run(_adjoint, x, field, x)
    return x


def _run(function: Any, image: Tensor, source: Tensor, target: Tensor) -> None:
    arrays = [array(tensor.flatten(0, 1)) for tensor in (source, target)]
    over_rows(function, image.shape[2], 2 * image.numel(), *arrays, arrays[0].dtype.type(2**0.5))


@kernel
def _derivative(x: Array, field: Array, root_two: float, start: int, stop: int) -> None:
    planes, height, width = x.shape
    for c in range(planes):
        for i in range(start, stop):
            up, down = max(i - 1, 0), min(i + 1, height - 1)
            if field.shape[1] == 2:
                for j in range(width - 1):
                    field[c, 0, i, j] = x[c, i, j + 1] - x[c, i, j]
                field[c, 0, i, width - 1] = 0
                for j in range(width):
                    field[c, 1, i, j] = x[c, down, j] - x[c, i, j]
                continue
            for j in range(width - 2):
                middle = x[c, i, j + 1]
                field[c, 0, i, j + 1] = (x[c, i, j + 2] - middle) - (middle - x[c, i, j])
            for j in range(width - 1):
                lower, upper = x[c, down, j + 1] - x[c, down, j], x[c, i, j + 1] - x[c, i, j]
                field[c, 1, i, j] = root_two * (lower - upper)
            field[c, 0, i, 0] = field[c, 0, i, width - 1] = field[c, 1, i, width - 1] = 0
            if up == i or down == i:
                up = down = i
            for j in range(width):
                field[c, 2, i, j] = (x[c, down, j] - x[c, i, j]) - (x[c, i, j] - x[c, up, j])


@kernel
def _adjoint(field: Array, x: Array, root_two: float, start: int, stop: int) -> None:
    planes, height, width = x.shape
    # The row's share of the adjoint is the adjoint difference of this, which has a 0 at each end.
    across = np.zeros(width + 1, x.dtype)
    inner = np.zeros(width + 1, x.dtype)
    for c in range(planes):
        for i in range(start, stop):
            if field.shape[1] == 2:
                for j in range(width - 1):
                    across[j + 1] = field[c, 0, i, j]
            else:
                for j in range(width - 2):
                    inner[j + 1] = field[c, 0, i, j + 1]
                for j in range(width - 1):
                    across[j + 1] = inner[j] - inner[j + 1]
                for row in range(max(i - 1, 0), min(i + 1, height - 1)):
                    sign = root_two if row < i else -root_two
                    for j in range(width - 1):
                        across[j + 1] += sign * field[c, 1, row, j]
            for j in range(width):
                x[c, i, j] = across[j] - across[j + 1]
            last = field.shape[1] - 1
            for row in range(max(i - 1, last - 1), min(i + last, height - 1)):
                tap = np.float32(-last if row == i else 1)
                for j in range(width):
                    x[c, i, j] += tap * field[c, last, row, j]
