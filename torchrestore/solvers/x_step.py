"""The quadratic step of the splitting solvers: ``(Σ penalty_i · B_iᵀ B_i) Δx = residual``."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchrestore.operators import Basis
from torchrestore.reductions import safe_divide
from torchrestore.solvers.cg import conjugate_gradient
from torchrestore.solvers.problem import Term, is_uniform


def shared_basis(terms: Sequence[Term], x: Tensor) -> Basis | None:
    """The basis in which the most operators know their spectrum."""
    operators = [term.operator for term in terms]
    cosine, fourier = (
        sum([kind in op.bases for op in operators]) for kind in ("cosine", "fourier")
    )
    if max(cosine, fourier) == 0:
        return None
    if cosine >= fourier:
        return Basis.cosine(x)
    return Basis.fourier(x, pad=not any([op.periodic for op in operators]))


class XStep:
    """Chooses, from what the operators declare, how to solve for the correction to x.

    - Every spectrum exact in one basis: one spectral solve.
    - Some only upper bounds, and ``bound_suffices``: the same solve with the bounds. It falls short
      near the borders, which acts as a proximal term that ADMM tolerates (Eckstein 1994).
    - Otherwise: conjugate gradients, preconditioned by the spectra.

    Solving for a correction, not for x, keeps rounding noise small at large penalties.
    """

    def __init__(
        self, terms: Sequence[Term], x: Tensor, cg_iterations: int | None, bound_suffices: bool
    ) -> None:
        self.terms = terms
        self.basis = basis = shared_basis(terms, x)
        kind = "" if basis is None else basis.kind
        self.spectra = [
            term.operator.spectrum(basis)
            if basis is not None and kind in term.operator.bases
            else term.operator.squared_norm(x)
            for term in terms
        ]
        unpadded = basis is not None and basis.size == tuple(x.shape[-2:])
        self.exact = unpadded and all([kind in term.operator.exact_in for term in terms])
        bounded = bound_suffices and all([kind in term.operator.bases for term in terms])
        self.direct = bounded and cg_iterations is None
        self.cg_iterations = cg_iterations or 6

    def gain(self, penalties: Sequence[Tensor]) -> Tensor:
        """The inverse of the system's spectrum; a penalty that is a map counts as its mean."""
        parts = [
            penalty.mean((1, 2, 3), keepdim=True) * spectrum
            for penalty, spectrum in zip(penalties, self.spectra, strict=True)
        ]
        total = sum(parts[1:], parts[0])
        return safe_divide(torch.ones_like(total), total)

    def solve(self, residual: Tensor, penalties: Sequence[Tensor], gain: Tensor) -> Tensor:
        def precondition(r: Tensor) -> Tensor:
            if self.basis is None or gain.shape[-2:] == (1, 1):
                return gain * r
            return self.basis.filter(r, gain)

        def system(x: Tensor) -> Tensor:
            parts = [
                scaled_adjoint(term, term.apply(x), penalty)
                for term, penalty in zip(self.terms, penalties, strict=True)
            ]
            return sum(parts[1:], parts[0])

        if (self.exact or self.direct) and all([is_uniform(penalty) for penalty in penalties]):
            return precondition(residual)
        return conjugate_gradient(system, residual, self.cg_iterations, precondition)


def scaled_adjoint(term: Term, v: Tensor, penalty: Tensor) -> Tensor:
    """``Bᵀ(penalty · v)``. Only the data term, whose field is an image, has a map as penalty."""
    return term.adjoint(penalty * v) if v.ndim == 4 else penalty * term.adjoint(v)
