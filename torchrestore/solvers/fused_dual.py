"""Hands FISTA's dual iteration to the CPU kernels."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchrestore import _kernels
from torchrestore._kernels import BALL, NUCLEAR
from torchrestore._kernels.reverse import Fused
from torchrestore.operators import Gradient
from torchrestore.priors import TV
from torchrestore.solvers.fusable import patch_stencils, prox_of, stencil_of
from torchrestore.solvers.implicit import State
from torchrestore.solvers.problem import Term

Iterate = Callable[..., tuple[Tensor, Tensor]]
"""From y and the radii to the image and each image's number of steps, by the solver's own loop."""


def knows(terms: Sequence[Term]) -> bool:
    """Whether all are norms of stencils, with no centre, that group the channels alike."""
    proxes = [prox_of(term.function) for term in terms]
    for term, prox in zip(terms, proxes, strict=True):
        stencils = patch_stencils if prox and prox.kind == NUCLEAR else stencil_of
        if prox is None or prox.kind not in (BALL, NUCLEAR) or term.centre is not None:
            return False
        if stencils(term.operator) is None or term.operator.planes > 1:
            return False
    return len({prox.coupled for prox in proxes if prox}) == 1


class WholeSolve(Fused):
    """Denoising from start to end as one operation on y and the radii, which is all that it saves.

    Args:
        steps: The step length for each term.
        momentum: The extrapolation after step k.
        iterations: The number of steps, or ``None`` to leave the forward pass to ``iterate``.
    """

    counts: Tensor

    def __init__(
        self,
        terms: Sequence[Term],
        steps: Sequence[Tensor],
        momentum: Callable[[int], float],
        iterate: Iterate,
        iterations: int | None,
        implicit: bool,
    ) -> None:
        self.terms, self.steps, self.momentum = terms, steps, momentum
        self.iterate, self.iterations, self.implicit = iterate, iterations, implicit
        self.proxes: Any = [prox_of(term.function) for term in terms]

    def plain(self, *inputs: Tensor) -> list[Tensor]:
        return [self.iterate(*inputs)[0]]

    def forward(self, *inputs: Tensor) -> list[Tensor]:
        from torchrestore._kernels import dual, tv_dual

        y = inputs[0]
        if self.iterations is None:
            x, self.counts = self.iterate(*inputs)
            return [x]
        self.counts = torch.full((len(y),), self.iterations)
        if is_tv(self.terms):
            return [tv_dual.solve(*self._tv_arguments(inputs)).reshape(y.shape)]
        return [torch.from_numpy(dual.solve(*self._arguments(inputs)).reshape(y.shape))]

    def backward(
        self, inputs: Sequence[Tensor], gradients: Sequence[Tensor], needed: Sequence[bool]
    ) -> list[Tensor]:
        from torchrestore._kernels import dual, tv_dual

        y, *radii = inputs
        prox, longest = self.proxes[0], 1 if self.implicit else int(self.counts.max())
        groups = prox.groups(*y.shape[:2])
        of_x = gradients[0].reshape(groups, -1, *y.shape[2:])
        if is_tv(self.terms) and 2 * longest * y.nbytes // groups <= dual.TAPE:
            arguments = (*self._tv_arguments(inputs), self._counts(groups))
            to_y, *others = tv_dual.gradients(*arguments, of_x, self.implicit)
        else:
            found = dual.gradients(*self._arguments(inputs), of_x.numpy(), self.implicit)
            to_y, *others = map(torch.from_numpy, found)
        triples = zip(self.proxes, others, radii, strict=True)
        return [to_y.reshape(y.shape), *[p.from_groups(g, r, len(y)) for p, g, r in triples]]

    def _arguments(self, inputs: Sequence[Tensor]) -> tuple[Any, Any, list[float], Any]:
        from torchrestore._kernels import dual, runtime

        y, *radii = inputs
        norms = []
        for term, prox, step, radius in zip(
            self.terms, self.proxes, self.steps, radii, strict=True
        ):
            first, taps = patch_stencils(term.operator) or (None, stencil_of(term.operator) or ())
            level = runtime.array(prox.per_group(radius, *y.shape[:2]))
            norms.append(dual.Norm(first, taps, prox.shape(len(first or taps)), float(step), level))
        groups = len(norms[0].radius)
        images = runtime.array(y).reshape(groups, -1, *y.shape[2:])
        return images, norms, self._momenta(), self._counts(groups)

    def _tv_arguments(self, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor, bool, float, Any]:
        y, radius, isotropic = _by_group(self.terms[0], *inputs)
        return y, radius, isotropic, float(self.steps[0]), self._momenta()

    def _momenta(self) -> list[float]:
        return [self.momentum(k) for k in range(int(self.counts.max()))]

    def _counts(self, groups: int) -> Any:
        return self.counts.repeat_interleave(groups // len(self.counts)).numpy()


def is_tv(terms: Sequence[Term]) -> bool:
    """Whether it is plain total variation, which has a faster kernel of its own."""
    (term, *others), operator = terms, terms[0].operator
    on_gradient = type(operator) is Gradient and not operator.periodic
    return not others and type(term.function) is TV and on_gradient and term.centre is None


def fits_tv(terms: Sequence[Term], *tensors: Tensor) -> bool:
    return is_tv(terms) and _kernels.usable(*tensors)


def _by_group(term: Term, y: Tensor, radius: Tensor, *duals: Tensor) -> tuple[Any, ...]:
    """Each group of channels as an image, with its radius as ``(groups, 1 or H, W)``."""
    prox = prox_of(term.function)
    assert prox is not None
    rows = prox.per_group(radius, *y.shape[:2]).expand(-1, -1, y.shape[3])
    return *[t.reshape(len(rows), -1, *t.shape[2:]) for t in (y, *duals)], rows, prox.isotropic


def primal(y: Tensor, dual: Tensor) -> Tensor:
    """``y - Dᵀp``."""
    from torchrestore._kernels import tv_dual

    return tv_dual.primal(y, dual)


def advance(
    term: Term, y: Tensor, state: State, radius: Tensor, step: Tensor, momenta: list[float]
) -> State:
    """The same as ``FISTA._dual_steps``."""
    from torchrestore._kernels import tv_dual

    arguments: tuple[Any, ...] = (*_by_group(term, y, radius, *state), float(step), momenta)
    new = tv_dual.advance(*arguments)
    return tuple(dual.reshape(state[0].shape) for dual in new)


def gap_sums(term: Term, y: Tensor, dual: Tensor, radius: Tensor) -> tuple[Tensor, ...]:
    """Per image: ``½‖x - y‖²``, the TV energy of x, and ``⟨p, Dx⟩``."""
    from torchrestore._kernels import tv_dual

    sums = tv_dual.gap_sums(*_by_group(term, y, radius, dual))
    return sums.reshape(len(y), -1, 3).sum(1).unbind(1)
