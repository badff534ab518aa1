"""Differentiable multilevel solvers for graph Laplacians (Krishnan 2013, ch. 7)."""

from torchrestore.laplacian.graph import Graph
from torchrestore.laplacian.grid import solve_grid
from torchrestore.laplacian.hierarchy import ABF, HSC, Eigenpairs, Report, solve

__all__ = ["ABF", "HSC", "Eigenpairs", "Graph", "Report", "solve", "solve_grid"]
