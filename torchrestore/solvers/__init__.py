"""Solvers of ``argmin_x fidelity(A x, y) + Σ weight_i · prior_i(B_i x)``."""

from torchrestore.solvers.base import Solution, Solver
from torchrestore.solvers.cg import conjugate_gradient
from torchrestore.solvers.fista import FISTA
from torchrestore.solvers.laplacian_hqs import LaplacianHQS
from torchrestore.solvers.splitting import ADMM, HQS

__all__ = ["ADMM", "FISTA", "HQS", "LaplacianHQS", "Solution", "Solver", "conjugate_gradient"]
