"""Hands a splitting step on a gradient prior to its compiled kernel."""

import torch
from torch import Tensor

from torchrestore import _kernels
from torchrestore.operators import Gradient
from torchrestore.priors import L0, TV
from torchrestore.solvers.problem import Term


def on_plain_gradient(term: Term) -> bool:
    return type(term.operator) is Gradient and not term.operator.periodic


def fits(term: Term, x: Tensor, level: Tensor, carry: Tensor | None) -> bool:
    if type(term.function) not in (TV, L0) or not on_plain_gradient(term):
        return False
    tensors = [x, level, *term.tensors()] + ([] if carry is None else [carry])
    return level.shape[1] == 1 and _kernels.usable(*tensors)


def split(
    term: Term,
    x: Tensor,
    carry: Tensor | None,
    level: Tensor,
    penalty: Tensor,
    rescale: Tensor,
    relaxation: float,
) -> tuple[Tensor, Tensor | None]:
    """The same as ``splitting._split``, in one pass over the image."""
    from torchrestore._kernels.gradient_prox import gradient_prox
    from torchrestore._kernels.runtime import array, empty, over_rows

    prior = term.function
    assert isinstance(prior, TV | L0)
    batch, channels, height, width = x.shape
    absent = x.new_empty(0, 0, 0, 0, 0)
    pull = empty(x)
    new_carry = absent if carry is None else empty(carry)
    centre = absent if term.centre is None else term.centre.expand(batch, channels, 2, -1, -1)
    scalars = [penalty.flatten(), rescale.flatten(), x.new_tensor([relaxation])]
    over_rows(
        gradient_prox,
        height,
        x.numel(),
        *map(array, (x, absent if carry is None else carry, centre)),
        array(level[:, 0, 0].expand(batch, -1, width)),
        array(torch.stack([value.expand(batch) for value in scalars], 1)),
        isinstance(prior, L0),
        prior.isotropic,
        channels if prior.couple_channels else 1,
        array(pull),
        array(new_carry),
    )
    return pull, None if carry is None else new_carry
