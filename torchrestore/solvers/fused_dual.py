"""Hands FISTA's dual iteration to the compiled kernels, for TV and the structure-tensor priors."""

from collections.abc import Sequence

from torch import Tensor

from torchrestore import _kernels
from torchrestore.operators.patches import PatchOperator
from torchrestore.priors import STV, TV, HessianSTV
from torchrestore.solvers.fused_splitting import on_plain_gradient
from torchrestore.solvers.implicit import State
from torchrestore.solvers.problem import Term


def _is_tv(term: Term) -> bool:
    return type(term.function) is TV and on_plain_gradient(term)


def _is_stv(term: Term) -> bool:
    return type(term.function) in (STV, HessianSTV)


def knows(term: Term) -> bool:
    return _is_tv(term) or _is_stv(term)


def fits(terms: Sequence[Term], y: Tensor, tensors: Sequence[Tensor]) -> bool:
    known = all([_is_stv(term) for term in terms]) or (len(terms) == 1 and _is_tv(terms[0]))
    plain = all([term.centre is None and term.weight.shape[1] == 1 for term in terms])
    return known and plain and _kernels.usable(y, *tensors)


def fits_gap(terms: Sequence[Term], y: Tensor, tensors: Sequence[Tensor]) -> bool:
    return _is_tv(terms[0]) and fits(terms, y, tensors)


def _rows(radius: Tensor, y: Tensor) -> Tensor:
    """The radius as ``(B, 1 or H, W)``."""
    return radius[:, 0, 0].expand(len(y), -1, y.shape[-1])


def _grouping(term: Term, y: Tensor) -> tuple[bool, int]:
    prior = term.function
    assert isinstance(prior, TV)
    return prior.isotropic, y.shape[1] if prior.couple_channels else 1


def primal(terms: Sequence[Term], y: Tensor, duals: State) -> Tensor:
    """``y - Σ Bᵀp``."""
    from torchrestore._kernels import structure_tensor, tv_dual

    if _is_tv(terms[0]):
        return tv_dual.primal(y, duals[0])
    for term, dual in zip(terms, duals, strict=True):
        assert isinstance(term.operator, PatchOperator)
        y = y - term.operator.derivative.adjoint(structure_tensor.gather(dual, term.operator.taps))
    return y


def advance(
    terms: Sequence[Term],
    y: Tensor,
    state: State,
    radii: Sequence[Tensor],
    steps: Sequence[Tensor],
    momenta: list[float],
) -> State:
    """The same as ``FISTA._dual_steps``."""
    from torchrestore._kernels import runtime, structure_tensor, tv_dual

    if _is_tv(terms[0]):
        radius, grouping = _rows(radii[0], y), _grouping(terms[0], y)
        return tv_dual.advance(y, state[0], state[1], radius, float(steps[0]), momenta, *grouping)
    state = tuple(runtime.empty(tensor).copy_(tensor) for tensor in state)
    duals, ahead = state[: len(terms)], state[len(terms) :]
    for momentum in momenta:
        x = primal(terms, y, ahead)
        for i, term in enumerate(terms):
            assert isinstance(term.operator, PatchOperator)
            field, taps = term.operator.derivative(x), term.operator.taps
            radius, step = _rows(radii[i], y), float(steps[i])
            structure_tensor.ascend(field, duals[i], ahead[i], taps, radius, step, momentum)
    return state


def gap_sums(term: Term, y: Tensor, dual: Tensor, radius: Tensor) -> tuple[Tensor, ...]:
    """Per image: ``½‖x - y‖²``, the TV energy of x, and ``⟨p, Dx⟩``."""
    from torchrestore._kernels import tv_dual

    return tv_dual.gap_sums(y, dual, _rows(radius, y), *_grouping(term, y)).unbind(1)
