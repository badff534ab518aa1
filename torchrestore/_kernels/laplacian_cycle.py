"""The multilevel cycle and the steps of conjugate gradients, on the arrays of ``laplacian_setup``.

With each edge stored once, a sweep gathers from a vertex's earlier neighbours and scatters to them
in the same visit.
"""

from torchrestore._kernels.runtime import Array, kernel


@kernel
def sweep_forward(
    start: Array, earlier: Array, weight: Array, inverse: Array, rhs: Array, x: Array,
    residual: Array,
) -> None:  # fmt: skip
    """One Gauss-Seidel sweep from x = 0, and the residual that it leaves."""
    for i in range(len(x)):
        total = rhs[i]
        for e in range(start[i], start[i + 1]):
            total += weight[e] * x[earlier[e]]
        total *= inverse[i]
        x[i], residual[i] = total, 0.0
        for e in range(start[i], start[i + 1]):
            residual[earlier[e]] += weight[e] * total


@kernel
def sweep_backward(
    start: Array, earlier: Array, weight: Array, inverse: Array, rhs: Array, x: Array, work: Array
) -> None:
    """One Gauss-Seidel sweep from the last vertex to the first."""
    for i in range(len(x)):
        work[i] = rhs[i]
    for i in range(len(x) - 1, -1, -1):
        total = 0.0
        for e in range(start[i], start[i + 1]):
            total += weight[e] * x[earlier[e]]
        total = (total + work[i]) * inverse[i]
        x[i] = total
        for e in range(start[i], start[i + 1]):
            work[earlier[e]] += weight[e] * total


@kernel
def restrict(
    fine: Array, coarse: Array, start: Array, parent: Array, strength: Array, inverse: Array,
    residual: Array, x: Array, coarse_rhs: Array,
) -> None:  # fmt: skip
    """Solve for the fine vertices, adding to ``x``, and set ``coarse_rhs`` to Pᵀ · residual."""
    for c in range(len(coarse)):
        coarse_rhs[c] = residual[coarse[c]]
    for f in range(len(fine)):
        step = residual[fine[f]] * inverse[f]
        x[fine[f]] += step
        for a in range(start[f], start[f + 1]):
            coarse_rhs[parent[a]] += strength[a] * step


@kernel
def prolong(
    fine: Array, coarse: Array, start: Array, parent: Array, strength: Array, inverse: Array,
    coarse_x: Array, x: Array,
) -> None:  # fmt: skip
    """Add P · coarse_x to ``x``."""
    for c in range(len(coarse)):
        x[coarse[c]] += coarse_x[c]
    for f in range(len(fine)):
        total = 0.0
        for a in range(start[f], start[f + 1]):
            total += strength[a] * coarse_x[parent[a]]
        x[fine[f]] += total * inverse[f]


@kernel
def substitute(weights: Array, inverse: Array, rhs: Array, x: Array) -> None:
    """Solve with the factors that ``factorise`` left."""
    for i in range(len(x)):
        x[i] = rhs[i]
    for i in range(len(x) - 1, -1, -1):
        step = x[i] * inverse[i]
        for j in range(i):
            x[j] += weights[i, j] * step
    for i in range(len(x)):
        total = x[i]
        for j in range(i):
            total += weights[i, j] * x[j]
        x[i] = total * inverse[i]


@kernel
def multiply(
    start: Array, earlier: Array, weight: Array, excess: Array, x: Array, product: Array
) -> float:
    """Set ``product`` to L x and return xᵀ L x, from differences, which do not cancel."""
    energy = 0.0
    for i in range(len(x)):
        here = x[i]
        total = excess[i] * here
        part = total * here
        for e in range(start[i], start[i + 1]):
            step = here - x[earlier[e]]
            flow = weight[e] * step
            total += flow
            part += flow * step
            product[earlier[e]] -= flow
        product[i] = total
        energy += part
    return energy


@kernel
def dot(a: Array, b: Array) -> float:
    """The inner product, without the thread pool of a BLAS."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@kernel
def turn(direction: Array, keep: float, towards: Array) -> None:
    for i in range(len(direction)):
        direction[i] = towards[i] + keep * direction[i]


@kernel
def advance(step: float, direction: Array, product: Array, x: Array, residual: Array) -> float:
    """Move along ``direction``, and return the new residual's squared norm."""
    total = 0.0
    for i in range(len(x)):
        x[i] += step * direction[i]
        residual[i] -= step * product[i]
        total += residual[i] * residual[i]
    return total


@kernel
def remove_means(label: Array, share: Array, sums: Array, x: Array) -> None:
    """Subtract from each component ``share`` times its sum."""
    for c in range(len(sums)):
        sums[c] = 0.0
    for i in range(len(x)):
        sums[label[i]] += x[i]
    for i in range(len(x)):
        x[i] -= sums[label[i]] * share[label[i]]
